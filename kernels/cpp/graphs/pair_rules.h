// How the methods that move a pair of regressions together update one pair.
#pragma once

#include "member.h"

namespace torchglasso {

// A quantity of variable i in j's regression, and of j in i's.
struct Both {
  double ij, ji;
};

struct Pair {
  int i, j;
  double correlation;
  Both value;
  Both z;  // At the last check.
  double violation;
  int slot_ij = 0, slot_ji = 0;
};

// Of each fit Σₖ cₖⱼxₖ: its squared norm qⱼ (42), and its inner product with xⱼ.
struct Moments {
  double square = 0, cross = 0;
};

// What the rules share, and what each does unless it says otherwise.
struct PairRule {
  double alpha;
  double* variances;

  // The coefficient of xᵢ in a fit, for each unit of a pair's value.
  double unit(int /*i*/) const { return 1; }
  // These see to a variance: before the check, after a sweep, and after the last sweep. The first
  // returns how far it is from stationary.
  double before_check(int /*j*/, Moments) { return 0; }
  void after_sweep(int /*j*/, Moments) {}
  void after_call(int /*j*/, Moments) {}

 protected:
  static double violation_of(double value, double gradient, double penalty) {
    if (value == 0) return larger(0.0, std::abs(gradient) - penalty);
    return std::abs(gradient + std::copysign(penalty, value));
  }

  static Both shrunk(double value, double gradient, double penalty, double step) {
    const double next = soft_threshold(value - step * gradient, step * penalty);
    return {next, next};
  }
};

// The paired group lasso (15). A value is βᵢⱼ.
struct PairedGroup : PairRule {
  double violation(const Pair& pair, Both z) const {
    const double size = norm(pair.value), pull = size > 0 ? alpha / size : 0;
    const double left = norm({z.ij - pair.correlation + pull * pair.value.ij,
                              z.ji - pair.correlation + pull * pair.value.ji});  // (16)
    return size > 0 ? left : larger(0.0, left - alpha);
  }

  // (17), when omega is 1.
  Both update(const Pair& pair, Both z, double omega) const {
    const Both r{pair.value.ij + omega * (pair.correlation - z.ij),
                 pair.value.ji + omega * (pair.correlation - z.ji)};
    const double size = norm(r), kept = size > omega * alpha ? 1 - omega * alpha / size : 0;
    return {kept * r.ij, kept * r.ji};
  }

  static double norm(Both x) { return std::sqrt(x.ij * x.ij + x.ji * x.ji); }
};

// The symmetric lasso (10). A value is θᵢⱼ. The approximate form holds the variances.
struct Symmetric : PairRule {
  bool holds_variances;

  // (31) and (38)
  double gradient(const Pair& pair, Both z) const {
    return 2 * pair.correlation + variances[pair.j] * z.ij + variances[pair.i] * z.ji;
  }

  double violation(const Pair& pair, Both z) const {
    return violation_of(pair.value.ij, gradient(pair, z), alpha);
  }

  // (11), when omega is 1.
  Both update(const Pair& pair, Both z, double omega) const {
    const double step = omega / (variances[pair.i] + variances[pair.j]);
    return shrunk(pair.value.ij, gradient(pair, z), alpha, step);
  }

  // (45), in a form that holds at q = 0.
  void after_sweep(int j, Moments fit) {
    if (!holds_variances) variances[j] = 2 / (1 + std::sqrt(1 + 4 * fit.square));
  }

  double before_check(int j, Moments fit) {
    after_sweep(j, fit);
    return 0;
  }
};

// SPACE (4). A value is ρᵢⱼ, and by (3) variable j's prediction is √σⱼ Σᵢ (ρᵢⱼ / √σᵢ) xᵢ.
struct Space : PairRule {
  double unit(int i) const { return 1 / std::sqrt(variances[i]); }

  // Half of it, since (4) penalises each pair twice.
  double gradient(const Pair& pair, Both z) const {
    const double i = std::sqrt(variances[pair.i]), j = std::sqrt(variances[pair.j]);
    return (j / i * (j * z.ij - pair.correlation) + i / j * (i * z.ji - pair.correlation)) / 2;
  }

  double violation(const Pair& pair, Both z) const {
    return violation_of(pair.value.ij, gradient(pair, z), alpha);
  }

  Both update(const Pair& pair, Both z, double omega) const {
    const double ratio = variances[pair.j] / variances[pair.i];
    return shrunk(pair.value.ij, gradient(pair, z), alpha, 2 * omega / (ratio + 1 / ratio));
  }

  double before_check(int j, Moments fit) { return std::abs(unexplained(j, fit) - variances[j]); }

  // The fit depends on the variances, so going all the way to the residual variance can cycle. The
  // step, in the logarithm, is shortened by how strongly that responds.
  void after_call(int j, Moments fit) {
    const double own = variances[j], target = larger(unexplained(j, fit), own / 100);
    const double response = std::abs(std::sqrt(own) * fit.cross - own * fit.square) / target;
    variances[j] *= std::pow(target / own, 1 / (1 + 1.5 * response));
  }

  double unexplained(int j, Moments fit) const {
    return 1 - 2 * std::sqrt(variances[j]) * fit.cross + variances[j] * fit.square;
  }
};

}  // namespace torchglasso
