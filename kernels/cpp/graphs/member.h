// One problem of a batch, as the regression methods see it. Equation numbers in this folder are
// those of Friedman, Hastie and Tibshirani (2010).
#pragma once

#include <cmath>

#include "../foundations/matrix.h"
#include "../foundations/parallel.h"
#include "interrupt.h"

namespace torchglasso {

// All state is in `coefficients` and `variances`, so a method can go on in a later call.
struct Member {
  int size;
  Rows<const double> design;  // Padded rows: of the correlation matrix, or each variable's samples.
  bool from_data;             // If so, each row has a mean of 0 and a norm of 1.
  Rows<const double> factor;  // Short rows whose inner products are the correlations, or nothing.
  Rows<double> coefficients;  // Padded.
  double* variances;
  double alpha, tol;
  int64_t max_sweeps;
  int threads;
  Interrupt& interrupt;

  int width() const { return padded(size); }
  int length() const { return static_cast<int>(design.stride); }
  Rows<const double> samples() const { return from_data ? design : factor; }
  int workers() const { return std::clamp(size / 32, 1, threads); }

  // Calls work(item, worker) for each item, until there is an interrupt.
  template <class Work>
  void share(int items, Work work) const {
    share_out(items, workers(), [&](int64_t item, int worker) {
      if (!interrupt.is_requested()) work(static_cast<int>(item), worker);
    });
  }

  SparseVector<double> nonzeros(int row) const {
    SparseVector<double> found;
    const double* values = coefficients[row];
    for_each_where<double>(
        size, [values](int at) { return load(values + at) != 0; },
        [&](int i) { found.push_back({i, values[i]}); });
    return found;
  }
};

// What one call came to. A residual above the tolerance may date from before its sweeps.
struct Outcome {
  double residual = 0;  // The largest norm of a block's minimum-norm subgradient.
  int64_t sweeps = 0;
};

// A call hands control back after this many sweeps, to check the coefficients that were left out.
constexpr int64_t kSweepsPerCall = 100;

// A block's step may be up to twice the exact one, and still descend. The first few are exact.
inline double relaxation(int64_t sweep) { return sweep < 3 ? 1.0 : 1.5; }

// The larger, or NaN if either is.
inline double worse(double a, double b) { return a > b || std::isnan(a) ? a : b; }

template <class T>
void add_multiple(T* to, T factor, const T* from, int length) {
#pragma GCC unroll 4
  for (int at = 0; at < length; at += kLanes<T>) {
    store(to + at, load(to + at) + factor * load(from + at));
  }
}

// Keeps the `most` candidates that violate their conditions worst, in their order.
template <class Candidate>
void keep_worst(std::vector<Candidate>& candidates, size_t most) {
  if (candidates.size() <= most) return;
  std::vector<double> levels;
  for (const auto& candidate : candidates) levels.push_back(candidate.violation);
  std::nth_element(levels.begin(), levels.begin() + most, levels.end(), std::greater<>());
  const double bar = levels[most];
  size_t ties = most - std::count_if(levels.begin(), levels.begin() + most,
                                     [bar](double level) { return level > bar; });
  size_t kept = 0;
  for (const auto& candidate : candidates) {
    const bool tied = candidate.violation == bar && ties > 0;
    if (candidate.violation > bar || tied) candidates[kept++] = candidate;
    ties -= tied;
  }
  candidates.resize(kept);
}

}  // namespace torchglasso
