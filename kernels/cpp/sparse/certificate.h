// The duality gap of a sparse precision against a sparse dual point.
//
// With W on the box's faces wherever Θ is not zero, the gap is Σ eₖ − log(1 + eₖ) over the
// eigenvalues of E = ΘW − I. They are real if Θ is positive definite. If also ρ < 1 bounds their
// size, W is positive definite, and the gap is at most ‖E‖²_F / 2(1 − ρ). E is formed whole, row by
// row, from the very W that is stored, so what was dropped from W is all accounted for.
#pragma once

#include <cmath>
#include <limits>
#include <numeric>

#include "accumulator.h"
#include "dual.h"

namespace torchglasso {

struct SparseCertificate {
  double gap;     // If Θ is positive definite. It may be inf.
  double linear;  // tr(SΘ) + ΣΛ∘|Θ|
};

// `eps` is the relative rounding of S. Θ must be zero wherever W stores nothing.
inline SparseCertificate certify(const Entries& entries, const SparseMatrix<double>& theta,
                                 std::vector<DualRow>& W, double eps, int workers) {
  const int size = entries.size;
  std::vector<double> linear(size), squares(size), sums(size);
  share_rows(0, size, workers, [&](int j, int) {
    linear[j] = theta.diagonal[j];
    for (auto [i, value] : theta.rows[j]) {
      DualEntry& entry = *find_entry(W[j], i);
      entry.value = entry.centre + std::copysign(entries.radius(i, j), value);
      linear[j] += entry.value * value;
    }
  });
  std::vector<Accumulator> rows(workers, Accumulator(size));
  share_rows(0, size, workers, [&](int j, int worker) {
    Accumulator& row = rows[worker];
    double rounding = 0;
    auto add = [&](int k, double weight) {
      row.add(k, weight);
      for (const DualEntry& entry : W[k]) row.add(entry.index, weight * entry.value);
      rounding += 4 * eps * std::abs(weight);
    };
    row.add(j, -1);
    add(j, theta.diagonal[j]);
    for (auto [k, value] : theta.rows[j]) add(k, value);
    for (int i : row) {
      const double most = std::abs(row[i]) + rounding;
      squares[j] += most * most, sums[j] += most;
    }
    row.clear();
  });
  auto total = [](const std::vector<double>& terms) {
    return static_cast<double>(std::accumulate(terms.begin(), terms.end(), 0.0L));
  };
  const double frobenius = total(squares);
  const double rho = std::min(std::sqrt(frobenius), *std::max_element(sums.begin(), sums.end()));
  return {rho < 1 ? frobenius / (2 * (1 - rho)) : std::numeric_limits<double>::infinity(),
          total(linear)};
}

}  // namespace torchglasso
