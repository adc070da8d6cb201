// A block's answer, taken back to the user's units and to its place in a matrix.
#pragma once

#include <numeric>

#include "block.h"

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

template <class U, class T>
void write_covariance(Place place, Rows<T> covariance, Rows<U> out, int workers) {
  std::vector<double> units(place.size);
  for (int j = 0; j < place.size; ++j) units[j] = 1 / place.scale[j];
  for_each_row(place.size, workers, [&](int i) {
    U* __restrict const row = out[place.variables[i]];
    auto copy = [&, from = covariance[i], unit = units.data(), size = place.size](auto column) {
      for (int j = 0; j < size; ++j) row[column(j)] = from[j] * (unit[i] * unit[j]);
    };
    if (place.is_leading) {
      copy([](int j) { return j; });
    } else {
      copy([index = place.variables](int j) { return index[j]; });
    }
  });
}

// Returns tr(SΘ) + ΣΛ∘|Θ| from the user's own S, which the sweeps may have seen rounded.
template <class U, class T>
double linear_terms(const Source<U>& from, const SparseMatrix<T>& precision, int workers) {
  std::vector<double> totals(from.size);
  auto add = [&](int i, int j, T value) {
    if (j < i) return;
    const int64_t row = from.variables[i], column = from.variables[j];
    const double penalty = from.penalty[row][from.penalty.stride ? column : 0];
    const double face = from.S[row][column] + std::copysign(penalty, value);
    if (value != 0) totals[i] += value * (i == j ? 1 : 2 * face * from.scale[i] * from.scale[j]);
  };
  for_each_row(from.size, workers, [&](int i) { precision.for_each_in_row(i, add); });
  return std::accumulate(totals.begin(), totals.end(), 0.0);
}

}  // namespace torchglasso
