// The precision and the covariance that a block starts from, rescaled as the block is.
#pragma once

#include "block.h"

namespace torchglasso {

template <class T>
class Start {
 public:
  SparseMatrix<T> precision;
  bool bold = true;  // May GLASSO clip its start into the box, and sweep on several threads?

  // The cold start, from the identity.
  explicit Start(int size) : precision(size) {}

  // Cuts the block out of two matrices. A precision that is not a number makes a cold start, and
  // entries that the block forces to zero are left out.
  template <class U>
  Start(const Block<T>& block, Place place, Rows<const U> theta, Rows<const U> W)
      : precision(block.size) {
    for (int i = 0; i < place.size; ++i) {
      if (!(theta[place.variables[i]][place.variables[i]] > 0)) return;
    }
    covariance_ = Matrix<T>(block.size, block.size);
    block.for_each_row([&](int i) {
      T* const row = covariance_[i];
      read_precision(block.box(i), place, theta[place.variables[i]], i);
      place.read_row(W, i, row, [](double value) { return value == value ? value : 0; });
      std::fill(row + block.size, row + block.width, T(0));
    });
  }

  bool warm() const { return covariance_.data != nullptr; }

  // Copies row i of the covariance, with its padding.
  void copy_covariance(int i, T* out) const {
    const int width = padded(precision.size());
    if (warm()) {
      std::copy_n(covariance_[i], width, out);
    } else {
      std::fill_n(out, width, T(0));
      out[i] = 1;
    }
  }

 private:
  template <class U>
  void read_precision(Box<T> box, Place place, const U* row, int i) {
    for (int j = 0; j < place.size; ++j) {
      const U entry = row[place.variables[j]];
      if (entry == 0 || box.radius(j) >= T(kForcedZero)) continue;
      const T value = static_cast<T>(entry / (place.scale[i] * place.scale[j]));
      if (j == i) {
        precision.diagonal[i] = value;
      } else if (value != 0) {
        precision.rows[i].push_back({j, value});
      }
    }
  }

  Matrix<T> covariance_;
};

}  // namespace torchglasso
