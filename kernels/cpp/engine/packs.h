// The forward and the backward pass on a pack of small blocks. Each block is held to the rule that
// it would meet alone, and one that falls short is left for that.
#pragma once

#include "../problem/certificate.h"
#include "../problem/margin.h"
#include "../problem/units.h"
#include "../solvers/pack_glasso.h"
#include "../solvers/zeros_adjoint.h"
#include "passes.h"

namespace torchglasso {

// The lanes whose blocks are worth another sweep.
template <class T>
class Progress {
 public:
  explicit Progress(int count) : count_(count) { last_.fill(std::numeric_limits<double>::max()); }

  // Calls is_finished(lane, δ, is its last chance) for each of them, and says whether any is left.
  template <class Judge>
  bool goes_on(PackGlasso<T>& pack, Judge is_finished) {
    const PackResidual<T> residual = pack.measure();
    bool any = false;
    for (int lane = 0; lane < count_; ++lane) {
      if (!last_[lane]) continue;
      const double delta = residual.in(lane, pack.largest[lane]).delta;
      const bool gains =
          delta < (rounds_ < 3 ? std::numeric_limits<double>::max() : 0.9 * last_[lane]);
      const bool is_last = !gains || rounds_ + 1 == kMostRounds;
      last_[lane] = is_finished(lane, delta, is_last) || is_last ? 0 : delta;
      any |= last_[lane] > 0;
    }
    ++rounds_;
    return any;
  }

 private:
  static constexpr int kMostRounds = 20;
  const int count_;
  int rounds_ = 0;
  std::array<double, kLanes<T>> last_;  // Each lane's δ, or 0 once it has stopped.
};

// Sweeps blocks that have been read into a pack. Calls hand_in(lane, report, Θ, W) for each, as
// soon as it has converged.
template <class T, class HandIn>
void solve_pack(PackGlasso<T>& pack, int count, bool is_warm, Settings settings, int64_t max_sweeps,
                HandIn hand_in) {
  const int size = pack.size;
  DenseMatrix<T> precision(size);
  Square<T> dual(size);
  Report report;
  std::optional<std::array<double, kLanes<T>>> logdets;
  // Θ's error is the root of the gap. On the smallest blocks one more sweep cuts it threefold, and
  // is one that the backward pass would otherwise make.
  const double aim = !is_warm && size <= kAlwaysInPack ? 0.1 : 1;
  auto certify = [&](int lane, double delta, bool is_last) {
    report.rounding = rounding_allowance(settings.eps, pack.trace[lane]);
    report.estimate = report.gap = gap_from_residual(delta + report.rounding);
    const double share = is_last || report.sweeps >= max_sweeps ? 1 : aim;
    if (!(report.gap <= share * settings.tol * size)) return false;
    if (!logdets) logdets = pack.logdets();
    report.logdet = (*logdets)[lane];
    if (!std::isfinite(report.logdet)) return true;
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < size; ++j) {
        precision.entries[i][j] = pack.precision.at(lane, i, j);
        dual[i][j] = pack.dual.at(lane, i, j);
      }
      precision.diagonal[i] = precision.entries[i][i];
    }
    hand_in(lane, report, precision, dual);
    return true;
  };

  report.status = Status::kConverged;
  pack.begin();
  Progress<T> progress(count);
  // A warm start may be the answer. A cold one's first sweep seldom is.
  for (; !is_warm && report.sweeps < std::min<int64_t>(2, max_sweeps); ++report.sweeps)
    pack.sweep();
  for (; progress.goes_on(pack, certify) && report.sweeps < max_sweeps; ++report.sweeps) {
    pack.sweep();
    logdets.reset();
  }
}

// Sweeps until the edges are decided. Returns the lanes in which they are, as bits.
template <class T>
unsigned settle_pack(PackGlasso<T>& pack, const std::vector<AdjointSettings>& wanted) {
  Pack<T> precision(pack.size), dual(pack.size);  // Each lane's, as they were when it settled.
  Vec<T> margin;
  unsigned settled = 0;
  auto settle = [&](int lane, double delta, bool is_last) {
    const double gap = delta * delta / 2, rtol = wanted[lane].rtol, slack = wanted[lane].slack;
    const SupportRule<T> rule{pack.size, rtol * rtol / 2 * pack.size};
    const bool is_noise = delta <= rule.noise(pack.largest[lane]);
    // Among a few variables, one pair of near copies can cancel nearly all of a gradient in the
    // samples. So a lane goes on to half of the usual δ, for as long as it gains.
    if (!(is_noise || is_last || gap <= rule.target / 4)) return false;
    const bool is_decided = is_noise || rule.is_met(gap / 4, [&] { return margin[lane]; });
    if (!(is_decided && gap <= slack * slack * rule.target)) return false;
    precision.for_each_pair([&](int i, int j) {
      precision.at(lane, i, j) = pack.precision.at(lane, i, j);
      dual.at(lane, i, j) = pack.dual.at(lane, i, j);
    });
    for (int i = 0; i < pack.size; ++i) {
      precision.at(lane, i, i) = pack.precision.at(lane, i, i);
      dual.at(lane, i, i) = 1;
    }
    settled |= 1u << lane;
    return true;
  };
  pack.begin();
  pack.sweep();
  Progress<T> progress(static_cast<int>(wanted.size()));
  do {
    pack.sweep();
    margin = pack.margin();
  } while (progress.goes_on(pack, settle));
  pack.precision = std::move(precision);
  pack.dual = std::move(dual);
  pack.end_reading();
  return settled;
}

// Solves the systems on their zeros, and writes the answers. Returns the lanes that have one.
// Settling costs a pack so little that even a layer gets it.
template <class T, class U>
unsigned differentiate_pack(const std::vector<System<U>>& systems,
                            const std::vector<AdjointSettings>& wanted) {
  const int count = static_cast<int>(systems.size()), size = systems[0].source.size;
  PackGlasso<T> pack(size);
  Pack<T> G(size), weights(size);
  Vec<T> aim = splat(T(1));
  for (int lane = 0; lane < count; ++lane) {
    const System<U>& own = systems[lane];
    pack.read(lane, own.source, own.precision, own.dual);
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j <= i; ++j) G.at(lane, i, j) = own.upstream_at(i, j);
    }
    aim[lane] = wanted[lane].rtol;
  }
  pack.end_reading();
  unsigned solved = settle_pack(pack, wanted);

  const Pack<T>& precision = pack.precision;
  Vec<T> unit{};
  G.for_each_pair([&](int i, int j) {
    const auto is_free = (precision(i, j) != 0) | (pack.radius(i, j) == 0);
    weights(i, j) = weights(j, i) = is_free ? Vec<T>{} : 1 / (precision(i, i) * precision(j, j));
    G(i, j) = G(j, i) = is_free ? G(i, j) : Vec<T>{};
  });
  G.for_each_vector([&](int i, int at) { unit = larger(unit, magnitude(load(G[i] + at))); });
  G.for_each_vector([&](int i, int at) { store(G[i] + at, load(G[i] + at) / unit); });
  solved &= bits(unit > std::numeric_limits<T>::min() / std::numeric_limits<T>::epsilon());

  ZerosAdjoint<Pack<T>> adjoint(precision, pack.dual, std::move(weights), std::move(G), 1);
  for (int left = 4 * size; left > 0 && adjoint.step(aim);) --left;
  const PackResidual<T> residual(adjoint.finish());
  for (int lane = 0; lane < count; ++lane) {
    const double error = residual.in(lane, 0).delta / std::sqrt(adjoint.energy()[lane]);
    if (!(error <= wanted[lane].slack * wanted[lane].rtol)) solved &= ~(1u << lane);
    if (!(solved >> lane & 1)) continue;
    const double own_unit = unit[lane];
    systems[lane].write_all([own_unit, V = Rows<T>(adjoint.solution()), lane](
                                int i, int j) { return V[i][j * kLanes<T> + lane] * own_unit; },
                            [theta = Rows<T>(precision), lane](int i, int j) {
                              return theta[i][j * kLanes<T> + lane];
                            });
  }
  return solved;
}

}  // namespace torchglasso
