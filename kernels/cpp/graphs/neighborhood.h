// Meinshausen and Bühlmann (2006): a lasso of each variable on the rest, on working sets.
// Row j of the coefficients is variable j's regression.
#pragma once

#include "../solvers/lasso.h"
#include "../solvers/working_set.h"
#include "member.h"

namespace torchglasso {

class Neighborhood {
 public:
  explicit Neighborhood(const Member& member)
      : member_(member),
        ones_(member.width(), 0.0),
        fitted_(member.width()),
        working_(member.width()) {
    std::fill_n(ones_.begin(), member.size, 1.0);
  }

  // A sweep is one solve on the working set.
  Outcome regress(int j) {
    const Box<double> box{member_.design[j], ones_.data(), member_.alpha};
    SparseVector<double>& beta = working_.members;
    working_.open(j, member_.nonzeros(j));
    Outcome outcome;
    for (;; ++outcome.sweeps) {
      outcome.residual = propose_violators(j);
      const bool spent = outcome.sweeps >= std::min(member_.max_sweeps, kSweepsPerCall / 5);
      if (spent || !(outcome.residual > member_.tol) || member_.interrupt.is_requested()) break;
      // A working set that is still growing fast is not worth an accurate solve.
      const size_t room = beta.size() / 2 + kGrowth;
      const double reduction = working_.proposed() > room ? 0.02 : 1e-5;
      working_.admit(room);
      lasso_.pose_on(beta, box, [this](int i) { return member_.design[i]; });
      // A singular Gram matrix can end the solve early. The next sweep goes on from there.
      lasso_.solve({reduction, 1}, member_.tol / 2);
      lasso_.copy_to(beta);
      working_.drop_zeros();
    }
    std::fill_n(member_.coefficients[j], member_.size, 0.0);
    for (auto [i, value] : beta) member_.coefficients[j][i] = value;
    return outcome;
  }

 private:
  static constexpr int kGrowth = 16;

  // Returns the residual.
  double propose_violators(int j) {
    const double *target = member_.design[j], *fitted = fitted_, alpha = member_.alpha;
    combination_.clear();
    for (auto [i, value] : working_.members) combination_.add(value, member_.design[i]);
    combination_.evaluate(0, member_.width(), fitted_);
    fitted_[j] = target[j];
    double residual = 0;
    for (auto [i, value] : working_.members) {
      residual = worse(residual, std::abs(target[i] - fitted[i] - std::copysign(alpha, value)));
    }
    // As the support moves, those just inside the bound are likely to cross it.
    const double near = alpha - smaller(residual, alpha / 10) / 2;
    working_.propose(
        [=](int at) { return magnitude(load(target + at) - load(fitted + at)) > near; },
        [&](int i) {
          const double violation = std::abs(target[i] - fitted[i]) - alpha;
          residual = worse(residual, violation);
          return violation;
        });
    return residual;
  }

  const Member& member_;
  std::vector<double> ones_;
  Buffer<double> fitted_;
  WorkingSet<double> working_;
  Lasso<double> lasso_;
  Combination<double> combination_;
};

inline Outcome fit_neighborhoods(const Member& member) {
  std::vector<std::unique_ptr<Neighborhood>> solvers(member.workers());
  std::vector<Outcome> outcomes(member.size);
  member.share(member.size, [&](int j, int worker) {
    if (!solvers[worker]) solvers[worker] = std::make_unique<Neighborhood>(member);
    outcomes[j] = solvers[worker]->regress(j);
  });
  Outcome total;
  for (const Outcome& outcome : outcomes) {
    total = {worse(total.residual, outcome.residual), std::max(total.sweeps, outcome.sweeps)};
  }
  return total;
}

}  // namespace torchglasso
