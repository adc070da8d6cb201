// Coordinate descent over pairs of variables. A call checks every pair, and then sweeps over the
// active set: the non-zeros and the worst violators. Row j of the coefficients is j's regression.
#pragma once

#include "fits.h"
#include "pair_rules.h"

namespace torchglasso {

template <class Rule, class Fits>
class Pairs {
 public:
  Pairs(const Member& member, Rule rule)
      : member_(member), rule_(rule), fits_(member), moments_(member.size) {}

  Outcome descend() {
    const double inside = check();
    double outside = 0;
    for (const Pair& pair : violators_) outside = worse(outside, pair.violation);
    const double residual = worse(inside, outside);
    if (!(residual > member_.tol) || member_.max_sweeps == 0) return {residual, 0};
    // What is left out, or a variance that is held, may undo an accurate solve.
    const double goal = larger(member_.tol / 2, larger(0.01 * outside, 0.1 * variance_error_));
    keep_worst(violators_, active_.size() / 2 + 4 * member_.size);
    return {residual, sweep_until(goal, std::min(member_.max_sweeps, kSweepsPerCall))};
  }

  // A step of the statewise method: let in the steepest pair, or none, and minimise on the support.
  Outcome grow(bool by_one) {
    const double residual = check();
    keep_worst(violators_, by_one);
    if (violators_.empty() && !(residual > member_.tol)) return {residual, 0};
    return {residual, sweep_until(member_.tol / 2, member_.max_sweeps)};
  }

 private:
  static constexpr int kBand = 32;

  // Sorts the pairs into active ones and violators. Returns the residual without the violators.
  double check() {
    const int size = member_.size, bands = (size + kBand - 1) / kBand;
    std::vector<Combination<double>> combinations(member_.workers());
    share_out(size, member_.workers(),
              [&](int64_t j, int worker) { refit(static_cast<int>(j), combinations[worker]); });
    for (int j = 0; j < size; ++j) {
      variance_error_ = worse(variance_error_, rule_.before_check(j, moments_[j]));
    }
    std::vector<std::vector<Pair>> found(bands);
    share_out(bands, member_.workers(),
              [&](int64_t band, int) { check_band(static_cast<int>(band) * kBand, found[band]); });
    double residual = variance_error_;
    for (const auto& band : found) {
      for (const Pair& pair : band) {
        (is_zero(pair) ? violators_ : active_).push_back(pair);
        if (!is_zero(pair)) residual = worse(residual, pair.violation);
      }
    }
    return residual;
  }

  void refit(int j, Combination<double>& combination) {
    SparseVector<double> coefficients = member_.nonzeros(j);
    for (auto& [i, value] : coefficients) value *= rule_.unit(i);
    fits_.refit(j, coefficients, combination);
    for (auto [i, value] : coefficients) moments_[j].square += value * fits_.at(i, j);  // (46)
    moments_[j].cross = fits_.at(j, j);
  }

  void check_band(int first, std::vector<Pair>& found) const {
    const Rows<double> values = member_.coefficients;
    for (int j = first + 1; j < member_.size; ++j) {
      for (int i = first; i < std::min(first + kBand, j); ++i) {
        Pair pair{i, j, fits_.correlation(j, i), {values[j][i], values[i][j]}, 0};
        pair.violation = rule_.violation(pair, {fits_.at(i, j), fits_.at(j, i)});
        if (pair.violation > 0 || !is_zero(pair)) found.push_back(pair);
      }
    }
  }

  int64_t sweep_until(double goal, int64_t max_sweeps) {
    active_.insert(active_.end(), violators_.begin(), violators_.end());
    for (Pair& pair : active_) {
      pair.slot_ij = fits_.activate(pair.i, pair.j), pair.slot_ji = fits_.activate(pair.j, pair.i);
    }
    int64_t sweeps = 0;
    while (sweeps < max_sweeps && sweep(relaxation(sweeps++)) > goal) continue;
    for (const Pair& pair : active_) {
      member_.coefficients[pair.j][pair.i] = pair.value.ij;
      member_.coefficients[pair.i][pair.j] = pair.value.ji;
    }
    for (int j = 0; j < member_.size; ++j) rule_.after_call(j, moments_[j]);
    return sweeps;
  }

  // Returns the worst violation that it met.
  double sweep(double omega) {
    double worst = 0;
    for (Pair& pair : active_) {
      const int i = pair.i, j = pair.j;
      const Both z{fits_.in_slot(pair.slot_ij, i, j), fits_.in_slot(pair.slot_ji, j, i)};
      const double violation = rule_.violation(pair, z);
      worst = worse(worst, violation);
      if (violation <= member_.tol / 16 && !is_zero(pair)) continue;
      const Both before = std::exchange(pair.value, rule_.update(pair, z, omega));
      move(i, j, pair.value.ij - before.ij, z.ij, pair.correlation);
      move(j, i, pair.value.ji - before.ji, z.ji, pair.correlation);
    }
    for (int j = 0; j < member_.size; ++j) rule_.after_sweep(j, moments_[j]);
    return worst;
  }

  void move(int i, int j, double change, double z, double correlation) {
    if (change == 0) return;
    change *= rule_.unit(i);
    fits_.add(i, j, change);
    moments_[j].square += change * (2 * z + change);  // (48)
    moments_[j].cross += change * correlation;
  }

  static bool is_zero(const Pair& pair) { return pair.value.ij == 0 && pair.value.ji == 0; }

  const Member& member_;
  Rule rule_;
  Fits fits_;
  std::vector<Moments> moments_;
  std::vector<Pair> active_, violators_;
  double variance_error_ = 0;
};

}  // namespace torchglasso
