// One pass over S that measures its asymmetry and finds the connected components of |S| > Λ.
#pragma once

#include <cmath>
#include <limits>
#include <numeric>

#include "../foundations/matrix.h"
#include "../foundations/parallel.h"

namespace torchglasso {

// Union–find. Parents are stored in the matrix's type, so that a vector of them can be compared
// at once: an edge between variables with the same parent needs no further look.
template <class U>
class Forest {
 public:
  explicit Forest(int size) : parents_(padded(size)) {
    std::iota(parents_.begin(), parents_.end(), 0);
  }

  const U* parents() const { return parents_.data(); }

  int root(int i) {
    int top = i;
    while (parent(top) != top) top = parent(top);
    while (i != top) i = static_cast<int>(std::exchange(parents_[i], top));
    return top;
  }

  void join(int i, int j) {
    const int one = root(i), other = root(j);
    parents_[i] = parents_[j] = parents_[std::max(one, other)] = std::min(one, other);
  }

 private:
  int parent(int i) const { return static_cast<int>(parents_[i]); }

  std::vector<U> parents_;
};

template <class U>
class Survey {
 public:
  // The penalty has a stride of 0 if it is a scalar.
  Survey(Rows<const U> S, Rows<const U> penalty, int size)
      : S_(S), penalty_(penalty), size_(size), weights_(padded(size), U(0)) {
    U largest = std::numeric_limits<U>::min();
    for (int i = 0; i < size; ++i) largest = std::max(largest, std::abs(S[i][i]));
    for (int i = 0; i < size; ++i) {
      const U variance = S[i][i] != 0 ? std::abs(S[i][i]) : largest;
      weights_[i] = 1 / std::sqrt(std::max(variance, std::numeric_limits<U>::min()));
    }
  }

  // Labels each variable with its component's first. Returns the largest |Sᵢⱼ − Sⱼᵢ| / √(SᵢᵢSⱼⱼ),
  // or NaN if S is not finite.
  double run(int threads, int64_t* labels) const {
    const int workers = std::clamp(size_ / 256, 1, threads);
    const int bands = (size_ + kTile - 1) / kTile;
    Forest<U> forest(size_);
    std::vector<Forest<U>> others(workers - 1, workers > 1 ? forest : Forest<U>(0));
    std::vector<U> asymmetry(bands);
    auto scan = [&](int64_t item, int worker) {
      const int top = (bands - 1 - static_cast<int>(item)) * kTile;
      asymmetry[item] = scan_band(top, worker ? others[worker - 1] : forest);
    };
    bands == 1 ? scan(0, 0) : share_out(bands, workers, scan);
    for (Forest<U>& other : others) {
      for (int i = 0; i < size_; ++i) forest.join(i, other.root(i));
    }
    for (int i = 0; i < size_; ++i) labels[i] = forest.root(i);
    U worst = 0;
    for (U value : asymmetry) worst = value > worst || std::isnan(value) ? value : worst;
    return worst;
  }

 private:
  static constexpr int kTile = 512 / sizeof(U);

  // Copies a tile, with zeros where it overhangs the matrix by less than a vector.
  void read_tile(Rows<const U> matrix, int top, int left, U* tile) const {
    const int rows = std::min(kTile, size_ - top), columns = std::min(kTile, size_ - left);
    for (int r = 0; r < padded(rows); ++r) {
      U* end = r < rows ? std::copy_n(matrix[top + r] + left, columns, tile + r * kTile)
                        : tile + r * kTile;
      std::fill(end, tile + r * kTile + padded(columns), U(0));
    }
  }

  // Compares the tiles of a band, up to the diagonal, with their mirror images.
  U scan_band(int top, Forest<U>& forest) const {
    const int area = kTile * std::min(kTile, padded(size_));
    // A large allocation for a tiny problem would cost more than its survey.
    alignas(64) U small[3 * kTile * kPadding];
    Buffer<U> large(size_ > kPadding ? 3 * area : 0);
    U* const scratch = size_ > kPadding ? large.data() : small;
    U *tile = scratch, *mirror = tile + area, *penalties = mirror + area;
    const int rows = std::min(kTile, size_ - top);
    Vec<U> worst{}, poison{};
    for (int left = 0; left <= top; left += kTile) {
      const int columns = padded(std::min(kTile, size_ - left));
      read_tile(S_, left, top, tile);
      transpose<U>(tile, kTile, columns, padded(rows), mirror, kTile);
      const bool whole = left + kTile <= size_;
      if (!whole) read_tile(S_, top, left, tile);
      if (penalty_.stride) read_tile(penalty_, top, left, penalties);
      for (int r = 0; r < rows; ++r) {
        const int i = top + r;
        const U* row = whole ? S_[i] + left : tile + r * kTile;
        auto is_new_edge = [&](int at) {
          const Vec<U> value = load(row + at), other = load(mirror + r * kTile + at);
          const Vec<U> difference = value - other;
          poison += difference * 0;  // NaN unless both are finite.
          worst = larger(worst, magnitude(difference) * weights_[i] * load(&weights_[left + at]));
          const Vec<U> penalty =
              penalty_.stride ? load(penalties + r * kTile + at) : splat(*penalty_.data);
          const auto apart = load(forest.parents() + left + at) != forest.parents()[i];
          return (larger(magnitude(value), magnitude(other)) > penalty) & apart;
        };
        for_each_where<U>(columns, is_new_edge, [&](int c) { forest.join(i, left + c); });
      }
    }
    return greatest<U>(worst) + sum<U>(poison);
  }

  Rows<const U> S_, penalty_;
  int size_;
  std::vector<U> weights_;
};

}  // namespace torchglasso
