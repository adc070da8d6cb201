// Proofs that a sparse precision is positive definite, the cheapest first.
#pragma once

#include "cholesky.h"

namespace torchglasso {

// Looks for weights v > 0 under which each diagonal entry, less a margin, dominates its row:
// θᵢᵢvᵢ > Σ|θᵢⱼ|vⱼ. Then Gershgorin's discs put every eigenvalue above that margin. Gauss–Seidel
// on θᵢᵢvᵢ − Σ|θᵢⱼ|vⱼ = 1 finds them if they exist. Only the given variables take part.
template <class T>
bool is_dominant(const SparseMatrix<T>& matrix, const std::vector<int>& variables, double margin,
                 int max_passes) {
  std::vector<double> weights(matrix.size(), 0.0);
  for (int i : variables) weights[i] = 1;
  double last_growth = 0;
  for (int pass = 0; pass < max_passes; ++pass) {
    bool dominant = true;
    double growth = 0, surplus = 0;
    for (int i : variables) {
      const double own = matrix.diagonal[i] - margin;
      if (!(own > 0)) return false;
      double others = 0;
      for (auto [j, value] : matrix.rows[i]) others += std::abs(value) * weights[j];
      dominant &= own * weights[i] > (1 + 1e-6) * others;
      surplus += weights[i] * (own * weights[i] - others);
      // Passes alternate: one improves the weights, and the next tests them unchanged.
      if (pass % 2 == 0) continue;
      growth += (1 + others) / own - weights[i];
      weights[i] = (1 + others) / own;
    }
    // The surplus is a quadratic form, which is positive if any weights will do.
    if (pass % 2 == 0 && (dominant || !(surplus > 0))) return dominant;
    if (pass % 2 == 1 && pass > 3 && growth > 0.9 * last_growth) return false;
    if (pass % 2 == 1) last_growth = growth;
  }
  return false;
}

// A matrix is definite if it is so on some variables, and its inverse is so on the rest, which is
// the inverse of a Schur complement. So only the hubs need a factorisation, and that is of W.
//
// With ‖ΘW − I‖₂ ≤ e < 1, W⁻¹ is within ‖Θ‖₂·e / (1 − e) of Θ, and that margin proves W⁻¹ definite.
// No matrix on the line from there to Θ is singular, so Θ is definite too.
template <class T>
bool is_definite_by_parts(const SparseMatrix<T>& precision, Rows<T> dual, double e, int workers) {
  const int size = precision.size();
  std::vector<double> loads(size);
  double norm = 0;
  for (int i = 0; i < size; ++i) {
    for (auto [j, value] : precision.rows[i]) loads[i] += std::abs(value);
    norm = std::max(norm, loads[i] + std::abs(precision.diagonal[i]));
  }
  if (!(e < 1 && std::isfinite(norm))) return false;
  std::vector<int> order = all_of(size);
  for (int count : {size / 8, size / 2}) {
    const auto end = order.begin() + count;
    std::nth_element(order.begin(), end, order.end(),
                     [&](int i, int j) { return loads[i] > loads[j]; });
    if (!is_dominant(precision, {end, order.end()}, norm * e / (1 - e), 7)) continue;
    std::sort(order.begin(), end);
    return Cholesky<T>(dual, {order.begin(), end}, count < 256 ? 1 : workers).succeeds();
  }
  return false;
}

template <class T>
double logdet_of(const SparseMatrix<T>& matrix, int workers) {
  return Cholesky<T>(matrix, workers).logdet();
}

// Tries the proofs that need no factorisation of Θ.
// `residual` is at least ‖ΘW − I‖₂, for the symmetric W in `dual`.
template <class T>
bool is_plainly_definite(const SparseMatrix<T>& precision, Rows<T> dual, double residual,
                         int workers) {
  const int size = precision.size();
  if (size > 256 && is_definite_by_parts(precision, dual, residual, workers)) return true;
  return size > 64 && is_dominant(precision, all_of(size), 0, 30);
}

}  // namespace torchglasso
