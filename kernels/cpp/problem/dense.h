// What a task asks of a precision, for one that is stored whole. The sparse forms say what each
// function is for.
#pragma once

#include "../foundations/product.h"
#include "cholesky.h"
#include "residual.h"

namespace torchglasso {

template <class T>
struct DenseMatrix {
  Square<T> entries;
  std::vector<T> diagonal;  // Again.

  DenseMatrix() = default;
  explicit DenseMatrix(int size) : entries(size), diagonal(size, T(1)) {}

  int size() const { return entries.size; }

  void copy_row(int i, T* out) const { std::copy_n(entries[i], size(), out); }
};

template <class T>
void pin_support(const Block<T>& block, const DenseMatrix<T>& precision, Rows<T> dual) {
  for (int j = 0; j < block.size; ++j) {
    const Box<T> box = block.box(j);
    for (int at = 0; at < precision.entries.width; at += kLanes<T>) {
      const Vec<T> value = load(precision.entries[j] + at);
      store(dual[j] + at, value != 0 ? box.faces(at, value) : load(dual[j] + at));
    }
    dual[j][j] = 1;
  }
}

// Measures a residual that is stored whole, and was formed from terms of at most `largest`.
template <class T>
Residual measure(const Square<T>& E, double largest) {
  Vec<T> crossed{}, squares{};
  for_each_mirrored<T>(E, E.width, [&](int i, int at, Vec<T> mirror) {
    const Vec<T> entry = load(E[i] + at);
    const T weight = at > i ? 1 : T(0.5);  // A square on the diagonal is its own mirror image.
    crossed += weight * entry * mirror;
    squares += weight * (entry * entry + mirror * mirror);
  });
  return Residual::of<T>(2.0 * sum<T>(crossed), sum<T>(squares), largest);
}

template <class T>
Residual residual_of(const Block<T>& block, const DenseMatrix<T>& precision, Rows<T> dual) {
  Square<T> E(block.size);
  E.set_product(precision.entries, dual, block.workers);
  for (int i = 0; i < block.size; ++i) E[i][i] -= 1;
  return measure(E, *std::max_element(precision.diagonal.begin(), precision.diagonal.end()));
}

template <class T>
double logdet_of(const DenseMatrix<T>& matrix, int workers) {
  const int size = matrix.size(), width = matrix.entries.width;
  if (size > 4 * kPadding) return Cholesky<T>(matrix.entries, all_of(size), workers).logdet();
  // Gaussian elimination, which has less to set up.
  Square<T> A(size);
  for (int i = 0; i < size; ++i) std::copy_n(matrix.entries[i], width, A[i]);
  double logdet = 0, product = 1;
  for (int k = 0; k < size; ++k) {
    const T pivot = A[k][k], scale = 1 / pivot;
    if (!(pivot > 0)) return -std::numeric_limits<double>::infinity();
    product *= pivot;
    if (k % 8 == 7) logdet += std::log(std::exchange(product, 1.0));
    for (int at = (k + 1) & -kLanes<T>; at < width; at += kLanes<T>) {
      const Vec<T> row = scale * load(A[k] + at);
      for (int i = k + 1, end = std::min(at + kLanes<T>, size); i < end; ++i)
        store(A[i] + at, load(A[i] + at) - A[k][i] * row);
    }
  }
  return logdet + std::log(product);
}

template <class T>
T support_margin(const Block<T>& block, const DenseMatrix<T>& precision, Rows<T> dual) {
  Vec<T> margin = splat(std::numeric_limits<T>::max());
  precision.entries.for_each_vector([&](int j, int at) {
    const Box<T> box = block.box(j);
    const Vec<T> value = magnitude(load(precision.entries[j] + at)) * (1 / precision.diagonal[j]);
    const Vec<T> room = box.radii(at) - magnitude(load(dual[j] + at) - load(box.centre + at));
    margin = box.radii(at) > 0 ? smaller(margin, value > 0 ? value : room) : margin;
  });
  return least<T>(margin);
}

}  // namespace torchglasso
