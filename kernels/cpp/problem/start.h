// The precision and the covariance that a block starts from, rescaled as the block is.
#pragma once

#include "cholesky.h"

namespace torchglasso {

template <class T>
class Start {
 public:
  SparseMatrix<T> precision;
  bool fast = true;  // May GLASSO clip its start into the box, and sweep on several threads?

  // The cold start, from the identity.
  explicit Start(int size) : precision(size) {}

  // Cuts the block out of two matrices in the user's units. Either may be absent, and W must
  // outlive this. A precision that is not a number makes a cold start, and entries that the block
  // forces to zero are left out.
  template <class U>
  Start(const Block<T>& block, Place place, Rows<const U> theta, Rows<const U> W)
      : precision(block.size) {
    for (int i = 0; i < place.size; ++i) {
      if (!theta.data || !(theta[place.variables[i]][place.variables[i]] > 0)) return;
    }
    on_workers(block.workers, [&](int worker) {
      SparseVector<T> row(block.size);
      for (int i = worker; i < block.size; i += block.workers) {
        read_precision(block.box(i), place, theta[place.variables[i]], i, row.data());
      }
    });
    warm_ = true;
    if (!W.data) return;
    read_covariance_ = [W, place](int i, T* out) {
      place.read_row(W, i, out, [](double value) { return value == value ? value : 0; });
    };
  }

  // Goes on from what sweeps in another type have reached.
  template <class V>
  Start(const Block<T>& block, const SparseMatrix<V>& theta, std::shared_ptr<Matrix<V>> W)
      : precision(block.size), warm_(true) {
    for (int i = 0; i < block.size; ++i) {
      precision.diagonal[i] = theta.diagonal[i];
      for (auto [j, value] : theta.rows[i]) precision.rows[i].push_back({j, value});
    }
    use_covariance(std::move(W));
  }

  bool warm() const { return warm_; }

  // Says whether GLASSO does better from this than from the identity. On a sample of rows, its W
  // must have less than half as far to go: into the box, and to its faces on the edges.
  bool helps_dual(const Block<T>& block) {
    if (!read_covariance_ && !std::isfinite(factorise(block, true))) return false;
    constexpr int kRows = 12;
    Buffer<T> edges(block.width), row(block.width);
    Vec<T> warm{}, cold{};
    for (int i = 0; i < block.size; i += (block.size + kRows - 1) / kRows) {
      std::fill_n(edges.data(), block.width, T(0));
      for (auto [j, value] : precision.rows[i]) edges[j] = value > 0 ? 1 : -1;
      copy_covariance(i, row);
      row[i] = 0;
      const Box<T> box = block.box(i);
      for (int at = 0; at < block.width; at += kLanes<T>) {
        const Vec<T> value = load(row + at), sign = load(edges + at);
        const Vec<T> face = load(box.centre + at) + sign * box.radii(at);
        warm += magnitude((sign != 0 ? face : box.project(at, value)) - value);
        cold += magnitude(box.project(at, Vec<T>{}));
      }
    }
    return 2 * sum<T>(warm) <= sum<T>(cold);
  }

  // Says the same for a primal method: Θ must be definite, with a lower objective than I has.
  bool helps_primal(const Block<T>& block, bool needs_inverse) {
    double objective = -factorise(block, needs_inverse || !read_covariance_);
    for (int i = 0; i < block.size; ++i) {
      objective += precision.diagonal[i];
      for (auto [j, value] : precision.rows[i]) objective += value * block.box(i).face(j, value);
    }
    return objective <= block.size;
  }

  // Copies row i of the covariance, with its padding.
  void copy_covariance(int i, T* out) const {
    const int size = precision.size();
    std::fill(out + (warm() ? size : 0), out + padded(size), T(0));
    if (warm()) {
      read_covariance_(i, out);
    } else {
      out[i] = 1;
    }
  }

 private:
  // Returns logdet Θ, or −inf. If asked to, and if there is one, it makes Θ⁻¹ the covariance.
  double factorise(const Block<T>& block, bool invert) {
    Cholesky<T> cholesky(precision, block.workers);
    const double logdet = cholesky.logdet();
    if (invert && std::isfinite(logdet)) {
      auto inverse = std::make_shared<Matrix<T>>(block.size, block.size);
      cholesky.invert(*inverse);
      use_covariance(std::move(inverse));
    }
    return logdet;
  }

  template <class V>
  void use_covariance(std::shared_ptr<Matrix<V>> W) {
    read_covariance_ = [W, size = precision.size()](int i, T* out) {
      std::copy_n((*W)[i], size, out);
    };
  }

  template <class U>
  void read_precision(Box<T> box, Place place, const U* row, int i, Entry<T>* found) {
    int count = 0, j = 0;
    if (place.is_leading) {
      j = place.size & -kLanes<U>;
      for_each_where<U>(
          j, [row](int at) { return load(row + at) != 0; },
          [&](int k) { found[count++].index = k; });
    }
    for (; j < place.size; ++j) found[count].index = j, count += row[place.variables[j]] != 0;
    int kept = 0;
    for (int c = 0; c < count; ++c) {
      const int k = found[c].index;
      const T value = static_cast<T>(row[place.variables[k]] / (place.scale[i] * place.scale[k]));
      if (k == i) precision.diagonal[i] = value;
      found[kept] = {k, value};
      kept += k != i && value != 0 && box.radius(k) < T(kForcedZero);
    }
    precision.rows[i].assign(found, found + kept);
  }

  bool warm_ = false;
  std::function<void(int, T*)> read_covariance_;
};

}  // namespace torchglasso
