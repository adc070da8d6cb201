// The precision and the covariance that a block starts from, rescaled as the block is.
#pragma once

#include "cholesky.h"

namespace torchglasso {

template <class T>
class Start {
 public:
  bool fast = true;  // May GLASSO clip its start into the box, and sweep on several threads?

  // The cold start, from the identity.
  explicit Start(int size) : size_(size) {}

  // Reads two matrices in the user's units, which must outlive this. Either may be absent, and a
  // precision that is not a number makes a cold start.
  template <class U>
  Start(Place place, Rows<const U> theta, Rows<const U> W) : size_(place.size) {
    for (int i = 0; i < size_; ++i) {
      if (!theta.data || !(theta[place.variables[i]][place.variables[i]] > 0)) return;
    }
    read_precision_ = [theta, place, units = place.units()](int i, T* out) {
      Place inverse = place;
      inverse.scale = units.data();
      inverse.read_row(theta, i, out, [](double value) { return value; });
    };
    if (!W.data) return;
    read_covariance_ = [W, place](int i, T* out) {
      place.read_row(W, i, out, [](double value) { return value == value ? value : 0; });
    };
  }

  // Goes on from what other sweeps have reached, in any type.
  template <class Precision, class V>
  Start(std::shared_ptr<Precision> theta, std::shared_ptr<Matrix<V>> W) : size_(theta->size()) {
    read_precision_ = [theta](int i, T* out) {
      std::vector<V> row(theta->size());
      theta->copy_row(i, row.data());
      std::copy(row.begin(), row.end(), out);
    };
    use_covariance(std::move(W));
  }

  bool warm() const { return static_cast<bool>(read_precision_); }

  // These copy row i, with its padding.
  void copy_precision(int i, T* out) const { copy_row(read_precision_, i, out); }
  void copy_covariance(int i, T* out) const { copy_row(read_covariance_, i, out); }

  // The same, without what the box forces to zero.
  void copy_precision(const Box<T> box, int i, T* out) const {
    copy_precision(i, out);
    const T own = out[i];
    for (int at = 0; at < padded(size_); at += kLanes<T>)
      store(out + at, box.radii(at) < T(kForcedZero) ? load(out + at) : Vec<T>{});
    out[i] = own;
  }

  SparseMatrix<T> sparse_precision(const Block<T>& block) const {
    SparseMatrix<T> precision(size_);
    if (!warm()) return precision;
    on_workers(block.workers, [&](int worker) {
      Buffer<T> row(block.width);
      SparseVector<T> edges(size_);
      for (int i = worker; i < size_; i += block.workers) {
        copy_precision(block.box(i), i, row);
        precision.diagonal[i] = std::exchange(row[i], 0);
        int count = 0;
        for_each_where<T>(
            size_, [&](int at) { return load(row + at) != 0; },
            [&](int j) { edges[count++] = {j, row[j]}; });
        precision.rows[i].assign(edges.begin(), edges.begin() + count);
      }
    });
    return precision;
  }

  // Says whether GLASSO does better from this than from the identity. On a sample of rows, its W
  // must have less than half as far to go: into the box, and to its faces on the edges.
  bool helps_dual(const Block<T>& block) {
    if (!read_covariance_ && !std::isfinite(factorise(sparse_precision(block), block, true)))
      return false;
    Buffer<T> edges(block.width), row(block.width);
    Vec<T> warm{}, cold{};
    for (int i = 0; i < size_; i += sample_step(size_)) {
      const Box<T> box = block.box(i);
      copy_precision(box, i, edges);
      copy_covariance(i, row);
      edges[i] = row[i] = 0;
      for (int at = 0; at < block.width; at += kLanes<T>) {
        const Vec<T> value = load(row + at), sign = load(edges + at);
        warm += magnitude((sign != 0 ? box.faces(at, sign) : box.project(at, value)) - value);
        cold += magnitude(box.project(at, Vec<T>{}));
      }
    }
    return 2 * sum<T>(warm) <= sum<T>(cold);
  }

  // Says the same for a primal method: Θ must be definite, with a lower objective than I has.
  bool helps_primal(const Block<T>& block, bool needs_inverse) {
    const SparseMatrix<T> precision = sparse_precision(block);
    double objective = -factorise(precision, block, needs_inverse || !read_covariance_);
    for (int i = 0; i < size_; ++i) {
      objective += precision.diagonal[i];
      for (auto [j, value] : precision.rows[i]) objective += value * block.box(i).face(j, value);
    }
    return objective <= size_;
  }

 private:
  using Reader = std::function<void(int, T*)>;

  void copy_row(const Reader& read, int i, T* out) const {
    for (int at = read ? size_ & -kLanes<T> : 0; at < padded(size_); at += kLanes<T>)
      store(out + at, Vec<T>{});
    if (read) {
      read(i, out);
    } else {
      out[i] = 1;
    }
  }

  // Returns logdet Θ, or −inf. If asked to, and if there is one, it makes Θ⁻¹ the covariance.
  double factorise(const SparseMatrix<T>& precision, const Block<T>& block, bool invert) {
    Cholesky<T> cholesky(precision, block.workers);
    const double logdet = cholesky.logdet();
    if (invert && std::isfinite(logdet)) {
      auto inverse = std::make_shared<Matrix<T>>(size_, size_);
      cholesky.invert(*inverse);
      use_covariance(std::move(inverse));
    }
    return logdet;
  }

  template <class V>
  void use_covariance(std::shared_ptr<Matrix<V>> W) {
    read_covariance_ = [W, size = size_](int i, T* out) { std::copy_n((*W)[i], size, out); };
  }

  int size_;
  Reader read_precision_, read_covariance_;
};

}  // namespace torchglasso
