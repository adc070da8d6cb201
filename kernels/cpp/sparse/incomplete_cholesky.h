// Cholesky's method on a sparse symmetric matrix, without the small entries of its fill.
#pragma once

#include <cmath>

#include "../foundations/matrix.h"
#include "accumulator.h"

namespace torchglasso {

// Returns the log-determinant of the factors' product. That is NaN if a pivot is not positive, or
// if a row takes more than `effort` multiplications on average.
//
// If `as_proof`, an entry d that is dropped takes |d| off both of its diagonal entries. What was
// dropped is then a sum of semidefinite 2 × 2 blocks, so success proves the matrix positive
// definite.
inline double incomplete_logdet(const SparseMatrix<double>& matrix, double drop, double effort,
                                bool as_proof) {
  constexpr double kRounding = 1e-10;  // Far more than the sums can lose.
  const int size = matrix.size();
  std::vector<double> units(size), debts(size, as_proof ? kRounding : 0);
  double logdet = 0, work = 0;
  for (int j = 0; j < size; ++j) {
    units[j] = 1 / std::sqrt(matrix.diagonal[j]), logdet += std::log(matrix.diagonal[j]);
  }
  // The finished rows, from their last column back. Each waits in the list of its next column.
  std::vector<SparseVector<double>> rows(size);
  std::vector<int> heads(size, -1), links(size);
  auto enlist = [&](int k) {
    if (rows[k].empty()) return rows[k].shrink_to_fit();
    links[k] = std::exchange(heads[rows[k].back().index], k);
  };
  Accumulator row(size);
  for (int j = 0; j < size; ++j) {
    double pivot = 1 - debts[j];
    for (auto [i, value] : matrix.rows[j]) {
      if (i > j) row.add(i, value * units[i] * units[j]);
    }
    for (int k = heads[j], next; k >= 0; k = next) {
      const double factor = rows[k].back().value;
      rows[k].pop_back();
      pivot -= factor * factor;
      for (auto [i, value] : rows[k]) row.add(i, -factor * value);
      work += rows[k].size(), next = links[k];
      enlist(k);
    }
    for (int i : row) {
      if (std::abs(row[i]) > drop) {
        rows[j].push_back({i, row[i]});
      } else if (as_proof) {
        pivot -= std::abs(row[i]), debts[i] += std::abs(row[i]);
      }
    }
    row.clear();
    if (!(pivot > 0) || work > effort * size) return std::nan("");
    std::sort(rows[j].begin(), rows[j].end(), [](auto a, auto b) { return a.index > b.index; });
    for (auto& entry : rows[j]) entry.value /= std::sqrt(pivot);
    logdet += std::log(pivot);
    enlist(j);
  }
  return logdet;
}

inline bool is_proved_definite(const SparseMatrix<double>& matrix) {
  for (double drop : {3e-2, 3e-3, 3e-4, 3e-5}) {
    if (std::isfinite(incomplete_logdet(matrix, drop, 1e6, true))) return true;
  }
  return false;
}

}  // namespace torchglasso
