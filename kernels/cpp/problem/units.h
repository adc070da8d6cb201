// A block's answer, taken back to the user's units and to its place in a matrix.
#pragma once

#include <numeric>

#include "dense.h"

namespace torchglasso {

template <class U>
void clear_block(Place place, Rows<U> out) {
  for (int i = 0; i < place.size; ++i) {
    for (int j = 0; j < place.size; ++j) out[place.variables[i]][place.variables[j]] = 0;
  }
}

// Writes only the non-zeros.
template <class U, class T>
void write_precision(Place place, const SparseMatrix<T>& precision, Rows<U> out, int workers) {
  auto write = [&](int i, int j, T value) {
    out[place.variables[i]][place.variables[j]] = value * (place.scale[i] * place.scale[j]);
  };
  for_each_row(place.size, workers, [&](int i) { precision.for_each_in_row(i, write); });
}

// Writes DMD, for a dense M and the diagonal D of some units.
template <class U, class T>
void write_scaled(Place place, Rows<T> matrix, const double* unit, Rows<U> out, int workers) {
  for_each_row(place.size, workers, [&](int i) {
    U* __restrict const row = out[place.variables[i]];
    auto copy = [&, from = matrix[i], size = place.size](auto column) {
      for (int j = 0; j < size; ++j) row[column(j)] = from[j] * (unit[i] * unit[j]);
    };
    if (place.is_leading) {
      copy([](int j) { return j; });
    } else {
      copy([index = place.variables](int j) { return index[j]; });
    }
  });
}

template <class U, class T>
void write_precision(Place place, const DenseMatrix<T>& precision, Rows<U> out, int workers) {
  write_scaled<U, T>(place, precision.entries, place.scale, out, workers);
}

template <class U, class T>
void write_covariance(Place place, Rows<T> covariance, Rows<U> out, int workers) {
  write_scaled(place, covariance, place.units().data(), out, workers);
}

// Returns tr(SΘ) + ΣΛ∘|Θ| from the user's own S, which the sweeps may have seen rounded.
template <class U, class T>
double linear_terms(const Source<U>& from, const SparseMatrix<T>& precision, int workers) {
  std::vector<double> totals(from.size);
  auto add = [&](int i, int j, T value) {
    if (j < i) return;
    const int64_t row = from.variables[i], column = from.variables[j];
    const double penalty = from.penalty_at(row, column);
    const double face = from.S[row][column] + std::copysign(penalty, value);
    if (value != 0) totals[i] += value * (i == j ? 1 : 2 * face * from.scale[i] * from.scale[j]);
  };
  for_each_row(from.size, workers, [&](int i) { precision.for_each_in_row(i, add); });
  return std::accumulate(totals.begin(), totals.end(), 0.0);
}

template <class U, class T>
double linear_terms(const Source<U>& from, const DenseMatrix<T>& precision, int) {
  double total = 0;
  for (int i = 0; i < from.size; ++i) {
    double edges = 0;
    for (int j = 0; j < i; ++j) {
      const int64_t row = from.variables[i], column = from.variables[j];
      const double value = precision.entries[i][j] * from.scale[j];
      const double penalty =
          smaller<double>(from.penalty_at(row, column), std::numeric_limits<U>::max());
      edges += value * from.S[row][column] + std::abs(value) * penalty;
    }
    total += precision.diagonal[i] + 2 * edges * from.scale[i];
  }
  return total;
}

}  // namespace torchglasso
