// The duality gap of a sparse precision, from δ² = tr((ΘW − I)²). certificate.py has the theory.
#pragma once

#include <limits>

#include "block.h"
#include "residual.h"

namespace torchglasso {

// Puts the dual exactly on the boundary wherever Θ is not zero, so that the slack term vanishes.
template <class T>
void pin_support(const Block<T>& block, const SparseMatrix<T>& precision, Rows<T> dual) {
  block.for_each_row([&](int j) {
    const Box<T> box = block.box(j);
    for (auto [i, value] : precision.rows[j]) dual[j][i] = box.face(i, value);
  });
}

// Writes a part of row i of E = ΘW − I.
template <class T>
void residual_row(const SparseMatrix<T>& precision, Rows<T> dual, int i, int begin, int end,
                  T* out) {
  const Entry<T>* edges = precision.rows[i].data();
  auto term = [&, edges](size_t k) {
    if (k == 0) return Term<T>(dual[i], precision.diagonal[i]);
    return Term<T>(dual[edges[k - 1].index], edges[k - 1].value);
  };
  combine_rows<T>(precision.rows[i].size() + 1, term, begin, end, out);
  if (begin <= i && i < end) out[i - begin] -= 1;
}

template <class T>
Residual residual_of(const Block<T>& block, const SparseMatrix<T>& precision, Rows<T> dual) {
  const double largest = *std::max_element(precision.diagonal.begin(), precision.diagonal.end());
  return measure<T>(block.size, block.workers, largest, [&](int i, int begin, int end, T* out) {
    residual_row(precision, dual, i, begin, end, out);
  });
}

// Far from the optimum a large block has δ > 1, and yet each eigenvalue of E may be small. If ρ < 1
// bounds those, the gap is at most ‖E‖²_F / 2(1 − ρ). Returns that, from E's largest sum of a row.
template <class T>
double gap_from_rows(const Block<T>& block, const SparseMatrix<T>& precision, Rows<T> dual,
                     double eps) {
  std::vector<double> sums(block.size), squares(block.size);
  on_workers(block.workers, [&](int worker) {
    Buffer<T> row(block.width);
    for (int i = worker; i < block.size; i += block.workers) {
      residual_row(precision, dual, i, 0, block.width, row.data());
      Vec<T> total{};
      for (int at = 0; at < block.width; at += kLanes<T>) total += magnitude(load(row + at));
      const double rounding = 4 * eps * std::abs(precision.diagonal[i]);
      sums[i] = sum<T>(total) + rounding * block.size;
      squares[i] =
          std::pow(std::sqrt(dot<T>(row, row, block.width)) + rounding * std::sqrt(block.size), 2);
    }
  });
  const double rho = *std::max_element(sums.begin(), sums.end());
  const double gap = std::accumulate(squares.begin(), squares.end(), 0.0) / (2 * (1 - rho));
  return rho < 1 && gap >= 0 ? gap : std::numeric_limits<double>::infinity();
}

// Returns the allowance for rounding, in δ and in an objective, from tr Θ.
inline double rounding_allowance(double eps, double trace) { return 4 * eps * std::abs(trace); }

// Returns −δ − log(1 − δ) from above, or inf. It bounds the gap if Θ is positive definite.
inline double gap_from_residual(double delta) {
  if (!(delta < 1)) return std::numeric_limits<double>::infinity();
  if (delta < 0.01) return delta * delta * (0.5 + delta / (3 * (1 - delta)));
  return -delta - std::log1p(-delta);
}

}  // namespace torchglasso
