// Coordinate descent over pairs of variables. A call checks every pair, and then sweeps over the
// active set: the non-zeros and the worst violators. Row j of the coefficients is j's regression.
//
// A sweep goes in rounds. Round r has the tiles of the bands a and b with a + b ≡ r, modulo their
// number. These share no variable, so they run at once, and the threads do not change the answer.
#pragma once

#include <numeric>
#include <optional>

#include "fits.h"
#include "pair_rules.h"

namespace torchglasso {

// The sweeps are in the type T.
template <class Rule, class Fits, class T>
class Pairs {
 public:
  Pairs(const Member& member, Rule rule)
      : member_(member),
        rule_(rule),
        fits_(member),
        moments_(member.size),
        bands_((member.size + kBand - 1) / kBand),
        tiles_(bands_ * bands_) {}

  Outcome descend() {
    const double inside = check(false);
    double outside = 0;
    for (const Pair& pair : violators_) outside = worse(outside, pair.violation);
    const double residual = worse(inside, outside);
    if (!(residual > member_.tol) || member_.max_sweeps == 0) return {residual, 0};
    // What is left out, or a variance that is held, may undo an accurate solve.
    const double goal =
        std::max({member_.tol / 2, 0.01 * outside, 0.1 * variance_error_, kReach * residual});
    keep_worst(violators_, active_ / 2 + 4 * member_.size);
    return {residual, sweep_until(goal, std::min(member_.max_sweeps, kSweepsPerCall))};
  }

  // A step of the statewise method: let in the steepest pair, or none, and minimise on the support.
  Outcome grow(bool by_one) {
    const double residual = check(true);
    keep_worst(violators_, by_one);
    if (violators_.empty() && !(residual > member_.tol)) return {residual, 0};
    return {residual, sweep_until(member_.tol / 2, member_.max_sweeps)};
  }

 private:
  static constexpr double kReach = 1e-4;  // Floats can take the residual down to this share.
  static constexpr size_t kPairsPerWorker = 100;  // In a round. Fewer would not pay for a thread.

  // Sorts the pairs into active ones and violators. Returns the residual without the violators.
  // With no penalty every pair violates, so each band may be asked for its worst alone.
  double check(bool only_worst) {
    const int size = member_.size;
    std::vector<Combination<double>> combinations(member_.workers());
    member_.share(size, [&](int j, int worker) { refit(j, combinations[worker]); });
    for (int j = 0; j < size; ++j) {
      variance_error_ = worse(variance_error_, rule_.before_check(j, moments_[j]));
    }
    std::vector<std::vector<Pair>> found(bands_);
    member_.share(bands_, [&](int band, int) {
      const int left = band * kBand;
      for (int top = left; top < size && !member_.interrupt.is_requested(); top += kBand)
        check_tile(top, left, only_worst, found[band]);
    });
    if (member_.interrupt.is_requested()) return 0;
    for (const auto& band : found) violators_.insert(violators_.end(), band.begin(), band.end());
    double residual = variance_error_;
    for (const auto& tile : tiles_) {
      active_ += tile.size();
      for (const Pair& pair : tile) residual = worse(residual, pair.violation);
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

  std::vector<Pair>& tile_of(int i, int j) {
    return tiles_[(i / kBand + j / kBand) % bands_ * bands_ + i / kBand];
  }

  void check_tile(int top, int left, bool only_worst, std::vector<Pair>& violators) {
    double room[3][kBand * kBand];
    const Tile correlations = fits_.correlations(top, left, room[0]);
    const Tile ij = fits_.products(top, left, room[1]), ji = fits_.products(left, top, room[2]);
    const Rows<double> values = member_.coefficients;
    std::vector<Pair>& active = tile_of(left, top);
    for (int j = top; j < std::min(top + kBand, member_.size); ++j) {
      for (int i = left; i < std::min(left + kBand, j); ++i) {
        Pair pair{i,
                  j,
                  correlations[j - top][i - left],
                  {values[j][i], values[i][j]},
                  {ij[j - top][i - left], ji[i - left][j - top]},
                  0};
        pair.violation = rule_.violation(pair, pair.z);
        if (!is_zero(pair)) {
          active.push_back(pair);
        } else if (only_worst && !violators.empty()) {
          if (pair.violation > violators[0].violation) violators[0] = pair;
        } else if (pair.violation > 0) {
          violators.push_back(pair);
        }
      }
    }
  }

  // Calls work(tile, worker) for each tile, round by round.
  template <class Work>
  void for_each_tile(Work work) {
    const size_t affordable = active_ / bands_ / kPairsPerWorker;
    const int workers = static_cast<int>(std::clamp<size_t>(affordable, 1, member_.workers()));
    if (workers == 1) {
      for (auto& tile : tiles_) work(tile, 0);
      return;
    }
    for (int round = 0; round < bands_; ++round) {
      share_out(bands_, workers,
                [&](int64_t band, int worker) { work(tiles_[round * bands_ + band], worker); });
    }
  }

  int64_t sweep_until(double goal, int64_t max_sweeps) {
    if (member_.interrupt.is_requested()) return 0;
    for (const Pair& pair : violators_) tile_of(pair.i, pair.j).push_back(pair);
    active_ += violators_.size();
    changes_.emplace(member_);
    for_each_tile([&](std::vector<Pair>& tile, int) {
      for (Pair& pair : tile) {
        pair.slot_ij = changes_->activate(pair.i, pair.j),
        pair.slot_ji = changes_->activate(pair.j, pair.i);
      }
    });
    for (int j = 0; j < member_.size && !member_.interrupt.is_requested(); ++j) changes_->open(j);
    int64_t sweeps = 0;
    while (sweeps < max_sweeps && sweep(relaxation(sweeps++)) > goal) continue;
    for_each_tile([&](const std::vector<Pair>& tile, int) {
      for (const Pair& pair : tile) {
        member_.coefficients[pair.j][pair.i] = pair.value.ij;
        member_.coefficients[pair.i][pair.j] = pair.value.ji;
      }
    });
    for (int j = 0; j < member_.size; ++j) rule_.after_call(j, moments_[j]);
    return sweeps;
  }

  // These two return the worst violation that they met.
  double sweep(double omega) {
    std::vector<double> worst(member_.workers());
    for_each_tile([&](std::vector<Pair>& tile, int worker) {
      if (tile.empty() || member_.interrupt.is_requested()) return;
      worst[worker] = worse(worst[worker], sweep_tile(tile, omega));
    });
    for (int j = 0; j < member_.size; ++j) rule_.after_sweep(j, moments_[j]);
    return std::accumulate(worst.begin(), worst.end(), 0.0, worse);
  }

  double sweep_tile(std::vector<Pair>& tile, double omega) {
    double worst = 0;
    for (Pair& pair : tile) {
      const int i = pair.i, j = pair.j;
      const Both z{pair.z.ij + changes_->at(pair.slot_ij, i, j),
                   pair.z.ji + changes_->at(pair.slot_ji, j, i)};
      const double violation = rule_.violation(pair, z);
      worst = worse(worst, violation);
      if (violation <= member_.tol / 16 && !is_zero(pair)) continue;
      const Both before = std::exchange(pair.value, rule_.update(pair, z, omega));
      move(i, j, pair.value.ij - before.ij, z.ij, pair.correlation);
      move(j, i, pair.value.ji - before.ji, z.ji, pair.correlation);
    }
    return worst;
  }

  void move(int i, int j, double change, double z, double correlation) {
    if (change == 0) return;
    change *= rule_.unit(i);
    changes_->add(i, j, static_cast<T>(change));
    moments_[j].square += change * (2 * z + change);  // (48)
    moments_[j].cross += change * correlation;
  }

  static bool is_zero(const Pair& pair) { return pair.value.ij == 0 && pair.value.ji == 0; }

  const Member& member_;
  Rule rule_;
  Fits fits_;
  std::optional<typename Fits::template Changes<T>> changes_;
  std::vector<Moments> moments_;
  const int bands_;
  std::vector<std::vector<Pair>> tiles_;  // The active pairs, by round and then by the band of i.
  size_t active_ = 0;
  std::vector<Pair> violators_;
  double variance_error_ = 0;
};

}  // namespace torchglasso
