// The edge-out model (26), by block coordinate descent over the rows of B. Row i of the
// coefficients is what variable i gives to each of the others.
#pragma once

#include "member.h"

namespace torchglasso {

class EdgeOut {
 public:
  explicit EdgeOut(const Member& member) : member_(member), width_(member.width()) {
    for (int i = 0; i < member.size; ++i) {
      if (norm(member.coefficients[i]) != 0) active_.push_back(i);
    }
    if (member.from_data) form_residuals();
  }

  Outcome descend() {
    std::vector<Row> rows(member_.size);
    std::vector<Scratch> scratch(member_.workers());
    member_.share(member_.size, [&](int i, int worker) {
      rows[i] = {i, violation(i, correlate(i, scratch[worker]))};
    });
    Outcome outcome;
    double outside = 0;
    std::vector<Row> violators;
    for (const Row& row : rows) {
      outcome.residual = worse(outcome.residual, row.violation);
      if (row.violation > 0 && norm(member_.coefficients[row.index]) == 0) {
        violators.push_back(row), outside = larger(outside, row.violation);
      }
    }
    if (!(outcome.residual > member_.tol)) return outcome;

    keep_worst(violators, active_.size() + 16);
    for (const Row& row : violators) active_.push_back(row.index);
    const double goal = larger(member_.tol / 2, 0.01 * outside);
    while (outcome.sweeps < std::min(member_.max_sweeps, kSweepsPerCall)) {
      if (!(sweep(relaxation(outcome.sweeps++), scratch[0]) > goal)) break;
    }
    return outcome;
  }

 private:
  struct Row {
    int index;
    double violation;
  };

  struct Scratch {
    Combination<double> combination;
    Buffer<double> row;
  };

  double norm(const double* row) const { return std::sqrt(dot(row, row, width_)); }

  // X − XB, a sample to a row.
  void form_residuals() {
    residuals_ = Matrix<double>(member_.length(), member_.size);
    for (int n = 0; n < member_.length(); ++n) {
      for (int j = 0; j < width_; ++j)
        residuals_[n][j] = j < member_.size ? member_.design[j][n] : 0;
      for (int i : active_) {
        add_multiple(residuals_[n], -member_.design[i][n], member_.coefficients[i], width_);
      }
    }
  }

  // Returns xᵢᵀ(X − XB), with 0 in place i: in O(kp) from S, or in O(Np) from the data.
  double* correlate(int i, Scratch& scratch) const {
    auto& [combination, row] = scratch;
    const double* own = member_.design[i];
    combination.clear();
    if (member_.from_data) {
      for (int n = 0; n < member_.length(); ++n) combination.add(own[n], residuals_[n]);
    } else {
      combination.add(1, own);
      for (int k : active_) combination.add(-own[k], member_.coefficients[k]);
    }
    row.reserve(width_);
    combination.evaluate(0, width_, row);
    row[i] = 0;
    return row;
  }

  // (27)
  double violation(int i, const double* downhill) const {
    const double *beta = member_.coefficients[i], size = norm(beta);
    if (size == 0) return larger(0.0, norm(downhill) - member_.alpha);
    Vec<double> squares{};
    for (int at = 0; at < width_; at += kLanes<double>) {
      const Vec<double> left = load(downhill + at) - member_.alpha / size * load(beta + at);
      squares += left * left;
    }
    return std::sqrt(sum<double>(squares));
  }

  // Returns the worst violation that it met.
  double sweep(double omega, Scratch& scratch) {
    double worst = 0;
    for (int i : active_) {
      if (member_.interrupt.is_requested()) return 0;
      double *r = correlate(i, scratch), *beta = member_.coefficients[i];
      worst = worse(worst, violation(i, r));
      for (int j = 0; j < width_; ++j) r[j] = beta[j] + omega * r[j];
      const double size = norm(r), threshold = omega * member_.alpha;
      const double kept = size > threshold ? 1 - threshold / size : 0;
      for (int j = 0; j < width_; ++j) {
        const double before = std::exchange(beta[j], kept * r[j]);
        r[j] = beta[j] - before;
      }
      for (int n = 0; member_.from_data && n < member_.length(); ++n) {
        add_multiple(residuals_[n], -member_.design[i][n], r, width_);
      }
    }
    return worst;
  }

  const Member& member_;
  const int width_;
  std::vector<int> active_;
  Matrix<double> residuals_;
};

}  // namespace torchglasso
