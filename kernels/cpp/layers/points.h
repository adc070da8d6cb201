// A batch's points, and their differences from one mean, a tile at a time.
#pragma once

#include "../foundations/product.h"

namespace torchglasso {

constexpr int kTile = 64;  // Points.

struct Shape {
  int components, points, features;
  bool shared;  // Do all the components have the same points, or has each its own?

  int64_t area() const { return int64_t{features} * features; }
  int64_t first_entry(int k) const { return shared ? 0 : int64_t{k} * points * features; }

  // Less work than this is done sooner than a thread wakes.
  int workers() const {
    const double work = double(components) * points * padded(features) * (features + 16);
    return static_cast<int>(
        std::clamp<double>(work / 1e6, 1, std::min(components, torch_threads())));
  }
};

// Calls work(k, worker) for each component. A worker's share is fixed, so that sums are repeatable.
template <class Work>
void for_each_component(const Shape& shape, int workers, Work work) {
  on_workers(workers, [&](int worker) {
    for (int k = worker; k < shape.components; k += workers) work(k, worker);
  });
}

template <class T>
Square<T> square_of(const T* entries, int size) {
  Square<T> matrix(size);
  for (int i = 0; i < size; ++i) std::copy_n(entries + int64_t{i} * size, size, matrix[i]);
  return matrix;
}

// The differences d = x − μ of some points. T may be wider than the points' type.
template <class T>
class Differences {
 public:
  int count = 0;
  int index[kTile];  // Of each row's point.
  Matrix<T> rows, products;

  explicit Differences(int features)
      : rows(kTile, features),
        products(kTile, features),
        features_(features),
        width_(round_up(features, kLanes<T>)) {
    for (int r = 0; r < kTile; ++r) std::fill_n(rows[r], padded(features), T(0));
  }

  // Calls visit() for each tile of the points that are wanted.
  template <class U, class Wanted, class Visit>
  void for_each_tile(const U* points, int total, const U* mean, Wanted wanted, Visit visit) {
    count = 0;
    for (int n = 0; n < total; ++n) {
      if (!wanted(n)) continue;
      const U* point = points + int64_t{n} * features_;
      T* __restrict const row = rows[count];
      for (int j = 0, size = features_; j < size; ++j) row[j] = T(point[j]) - T(mean[j]);
      index[count++] = n;
      if (count == kTile) visit(), count = 0;
    }
    if (count) visit();
  }

  // Makes each row of `products` Md, for a symmetric M.
  void transform(const Square<T>& M) {
    auto keep = [out = Rows<T>(products)](int r, int at, Vec<T> x) { store(out[r] + at, x); };
    multiply<T>(Rows<T>(rows), M, features_, {0, round_up(count, kTileRows)}, {0, width_}, keep);
  }

  // Returns dᵀMd, once transformed.
  T form(int r) const { return dot(rows[r], products[r], width_); }

  // Adds Σ w·ddᵀ to the lower triangle of a sum. This overwrites `products`.
  template <class Weight>
  void scatter(Weight weight, Square<T>& total) {
    for (int r = 0; r < count; ++r) {
      const T w = weight(index[r]);
      for (int at = 0; at < padded(features_); at += kLanes<T>)
        store(products[r] + at, w * load(rows[r] + at));
    }
    auto add = [out = Rows<T>(total)](int i, int at, Vec<T> x) {
      store(out[i] + at, load(out[i] + at) + x);
    };
    for (int top = 0; top < total.height; top += kPadding) {
      const Span band{top, std::min(top + kPadding, total.height)};
      const Span columns{0, std::min(top + kPadding, width_)};
      multiply<T>(Transposed<T>{products}, rows, count, band, columns, add);
    }
  }

 private:
  const int features_, width_;
};

// The gradient for the points. Where components share them, each worker has a sum of its own.
template <class T>
class PointGradient {
 public:
  PointGradient(const Shape& shape, int workers, T* out)
      : shape_(shape),
        entries_(int64_t{shape.points} * shape.features),
        out_(out),
        others_(shape.shared ? (workers - 1) * entries_ : 0) {
    std::fill_n(out, entries_ * (shape.shared ? 1 : shape.components), T(0));
  }

  T* row(int k, int worker, int n) {
    T* own = shape_.shared && worker ? &others_[(worker - 1) * entries_] : out_;
    return own + shape_.first_entry(k) + int64_t{n} * shape_.features;
  }

  void finish() {
    for (size_t first = 0; first < others_.size(); first += entries_) {
      for (int64_t at = 0; at < entries_; ++at) out_[at] += others_[first + at];
    }
  }

 private:
  const Shape shape_;
  const int64_t entries_;
  T* const out_;
  std::vector<T> others_;
};

}  // namespace torchglasso
