// Square matrices of one size, with one in each SIMD lane. An entry is a vector, so scalar code
// serves them all at once, and a tiny matrix has no padding to pay for.
#pragma once

#include "product.h"

namespace torchglasso {

template <class T>
class Pack : public Rows<T> {
 public:
  using Entry = T;
  using Number = Vec<T>;  // One for each matrix.
  int size;

  explicit Pack(int size)
      : size(size), storage_(round_up(size, kTileRows) * size * kLanes<T> + 64) {
    this->stride = size * kLanes<T>;
    this->data = storage_;
    std::fill_n(this->data, round_up(size, kTileRows) * this->stride + 64, T(0));
  }

  Vec<T>* row(int i) const { return reinterpret_cast<Vec<T>*>((*this)[i]); }
  Vec<T>& operator()(int i, int j) const { return row(i)[j]; }

  static Number total(Vec<T> partial_sums) { return partial_sums; }

  template <class Visit>
  void for_each_vector(Visit visit) const {
    for (int i = 0, count = size; i < count; ++i) {
      for (int j = 0; j < count; ++j) visit(i, j * kLanes<T>);
    }
  }

  // Calls visit(i, j) for each entry below the diagonal.
  template <class Visit>
  void for_each_pair(Visit visit) const {
    for (int i = 1, count = size; i < count; ++i) {
      for (int j = 0; j < i; ++j) visit(i, j);
    }
  }

  T& at(int lane, int i, int j) const { return (*this)[i][j * kLanes<T> + lane]; }

  // Becomes AB. If that is known to be symmetric, it is formed only below the diagonal.
  void set_product(const Pack& A, const Pack& B, int /*workers*/, bool is_symmetric = false) {
    for (int top = 0; top < size; top += kTileRows) {
      for (int left = 0; left < (is_symmetric ? top + 1 : size); left += kTileRows)
        set_tile(A, B, top, left);
    }
    if (is_symmetric) mirror_lower_triangle(*this);
  }

 private:
  // A tile may overhang the matrix. It then reads spare entries, and writes only its own.
  void set_tile(const Pack& A, const Pack& B, int top, int left) {
    Vec<T> tile[kTileRows][kTileRows] = {};
    for (int k = 0; k < size; ++k) {
#pragma GCC unroll 4
      for (int r = 0; r < kTileRows; ++r) {
#pragma GCC unroll 4
        for (int c = 0; c < kTileRows; ++c) tile[r][c] += A(top + r, k) * B(k, left + c);
      }
    }
#pragma GCC unroll 4
    for (int r = 0; r < kTileRows; ++r) {
#pragma GCC unroll 4
      for (int c = 0; c < kTileRows; ++c) {
        if (top + r < size && left + c < size) (*this)(top + r, left + c) = tile[r][c];
      }
    }
  }

  Buffer<T> storage_;
};

template <class T>
void take_symmetric_part(Pack<T>& A) {
  A.for_each_pair([&](int i, int j) { A(i, j) = A(j, i) = (A(i, j) + A(j, i)) / 2; });
}

template <class T>
void mirror_lower_triangle(Pack<T>& A) {
  A.for_each_pair([&](int i, int j) { A(j, i) = A(i, j); });
}

}  // namespace torchglasso
