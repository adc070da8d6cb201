// A task's loop: sweep, estimate the gap from the change, and certify when that is small enough.
#pragma once

#include "../problem/certificate.h"
#include "../problem/definite.h"
#include "../problem/margin.h"
#include "../solvers/dpglasso.h"
#include "../solvers/glasso.h"
#include "../solvers/lane_glasso.h"
#include "../solvers/pglasso.h"
#include "task.h"
#include "trend.h"

namespace torchglasso {

template <class T, class Precision>
class Sweeps : public Task<T, Precision> {
  static constexpr bool kInLanes = std::is_same_v<Precision, DenseMatrix<T>>;

 public:
  using Task<T, Precision>::report;

  Sweeps(std::unique_ptr<Block<T>> block, Rows<T> dual, Start<T> start, Settings settings)
      : settings_(settings),
        workers_(block->workers),
        dual_(dual),
        start_(std::move(start)),
        block_(std::move(block)) {
    if (settings_.goal == Goal::kCertificate && start_.warm() && !start_helps()) {
      start_ = Start<T>(block_->size);
      if (settings_.needs_start) {
        report.status = Status::kGaveWay;
        return;
      }
    }
    begin();
    if (settings_.goal == Goal::kCertificate && start_.warm() && method_->kept_start()) certify();
  }

  void advance(int64_t max_sweeps, Clock::time_point deadline) override {
    while (report.status == Status::kRunning && report.sweeps < max_sweeps) {
      changes_[part_] = method_->update(part_);
      if (!std::isfinite(changes_[part_++])) {
        recover();
      } else if (report.sweeps == 0 && part_ == 1 && method_->density() > settings_.densest) {
        report.status = Status::kGaveWay;
      } else if (part_ == method_->parts()) {
        end_sweep();
      } else if (stops_midway_ && ratio_ * recent_change() <= target()) {
        try_to_finish();
        report.sweeps += report.status != Status::kRunning;
      }
      if (Clock::now() > deadline) return;
    }
  }

  Precision& precision() override {
    if (method_) precision_ = method_->answer();
    return precision_;
  }

  // δ gives the sharper bound near the optimum. Log-determinants give one anywhere.
  bool bound() override {
    if (method_ && report.estimate < 0.25) {
      const auto [delta, norm, rounding] = measure_residual();
      report.gap = gap_from_residual(delta + rounding);
      if (report.gap < 1 && is_definite(norm + rounding)) return true;
    } else if constexpr (!kInLanes) {
      if (method_ && block_->size > 256 && report.estimate < 0.02 * block_->size) {
        pin_support(*block_, precision_, dual_);
        report.gap = gap_from_rows(*block_, precision_, dual_, settings_.eps);
        if (std::isfinite(report.gap) && is_definite(1)) return true;
      }
    }
    const int size = precision_.size();
    report.logdet = logdet_of(precision_, workers_);
    const bool improves = report.linear - report.logdet <= size;
    if (!improves) {
      report.linear = size;
      report.logdet = 0;
    }
    const double least_pivot = kSingular * settings_.eps;
    const double logdet = Cholesky<T>(dual_, all_of(size), workers_).logdet(least_pivot);
    report.rounding = improves ? allowance() : 4 * settings_.eps * size;
    report.gap =
        1.01 * std::max(report.linear - report.logdet - logdet - size, 0.0) + report.rounding;
    return improves;
  }

 private:
  // Of the gap to the last sweep's change. For GLASSO it is seldom far from this, however fast the
  // sweeps contract.
  static constexpr double kUsualRatio = 0.04;
  static constexpr double kSingular = 1000;  // As in rules.py.

  bool start_helps() {
    if (settings_.algorithm == Algorithm::kGlasso) return start_.helps_dual(*block_);
    return start_.helps_primal(*block_, settings_.algorithm == Algorithm::kPGlasso);
  }

  void begin() {
    const int workers = start_.fast ? workers_ : 1;
    if constexpr (kInLanes) {
      method_ = std::make_unique<LaneGlasso<T>>(*block_, dual_, start_, workers);
    } else if (settings_.algorithm == Algorithm::kPGlasso) {
      method_ = std::make_unique<PGlasso<T>>(*block_, dual_, start_);
    } else if (settings_.algorithm == Algorithm::kDpGlasso) {
      method_ = std::make_unique<DpGlasso<T>>(*block_, dual_, start_);
    } else {
      method_ = std::make_unique<Glasso<T>>(*block_, dual_, start_, workers);
    }
    part_ = 0, trend_ = {};
    changes_.assign(method_->parts(), std::numeric_limits<double>::infinity());
    stops_midway_ = settings_.algorithm == Algorithm::kGlasso && method_->parts() > 1 &&
                    settings_.goal == Goal::kCertificate;
    ratio_ = caution() * kUsualRatio;
  }

  // To go on for a part of a sweep costs less than a certificate that fails.
  double caution() const { return stops_midway_ ? 1.5 : 1; }

  // After a breakdown, GLASSO begins once more, more cautiously. Otherwise the task gives up.
  void recover() {
    report.is_near = false;
    if (settings_.algorithm == Algorithm::kGlasso && std::exchange(start_.fast, false)) {
      begin();
    } else {
      report.status = Status::kStalled;
    }
  }

  double target() const { return settings_.tol * block_->size; }

  // That of the latest update of every column.
  double recent_change() const { return std::accumulate(changes_.begin(), changes_.end(), 0.0); }

  void end_sweep() {
    const double change = recent_change();
    const double contraction = trend_.observe(change);
    part_ = 0, ++report.sweeps;
    report.effort = method_->effort();
    method_->adapt(contraction);
    // Lanes crawl on an ill-conditioned block, whose lassos working sets solve exactly.
    const int patience = kInLanes ? std::min(settings_.patience, 8) : settings_.patience;
    const bool gives_up = trend_.template is_idle<T>() || trend_.since_tenfold >= patience;

    report.estimate = ratio_ * change;
    if (settings_.goal == Goal::kSupport) return settle(gives_up);
    if (report.estimate > target() && !gives_up) return;
    try_to_finish();
    if (gives_up && report.status == Status::kRunning) report.status = Status::kStalled;
  }

  void try_to_finish() {
    const double change = recent_change(), gap = certify();
    ratio_ = std::isfinite(gap) && change > 0 ? caution() * gap / change : 10 * ratio_;
    stops_midway_ &= ++failures_ < 3;  // Near the limit of rounding, the ratio says little.
  }

  // The estimate says when to measure δ, and only what is measured is accepted: sweeps that crawl
  // along a narrow valley make small changes while they are far from the optimum.
  void settle(bool gives_up) {
    const double estimate = report.estimate;
    const bool stuck = gives_up || (estimate <= settings_.slack * target() && trend_.idle > 0);
    if (estimate > target() && !stuck) return;
    Precision answer = method_->answer();
    if (!stuck && !is_decided(answer, estimate)) return;

    pin_support(*block_, answer, dual_);
    const double delta = residual_of(*block_, answer, dual_).delta, gap = delta * delta / 2;
    const double largest = *std::max_element(answer.diagonal.begin(), answer.diagonal.end());
    // The rule leaves room for an estimate of δ that is out by half.
    const bool as_estimated = !stuck && gap / 4 <= estimate;
    const bool decided =
        as_estimated || delta <= rule().noise(largest) || is_decided(answer, gap / 4);
    if (!decided && !gives_up) {
      ratio_ = std::isfinite(gap) ? std::max(ratio_, gap / recent_change()) : 10 * ratio_;
      return;
    }
    const bool accepted = decided && gap <= settings_.slack * target();
    report.status = accepted ? Status::kConverged : Status::kStalled;
    if constexpr (!kInLanes) add_free_zeros(*block_, answer);
    precision_ = std::move(answer);
    release();
  }

  SupportRule<T> rule() const { return {block_->size, target()}; }

  bool is_decided(const Precision& answer, double gap) const {
    return rule().is_met(gap, [&] { return support_margin(*block_, answer, dual_); });
  }

  void release() { method_.reset(), block_.reset(), start_ = Start<T>(0); }

  double allowance() const {
    const std::vector<T>& diagonal = precision_.diagonal;
    return rounding_allowance(settings_.eps,
                              std::accumulate(diagonal.begin(), diagonal.end(), 0.0));
  }

  // Returns δ and ‖ΘW − I‖ for the precision that was last formed, and then the allowance.
  std::tuple<double, double, double> measure_residual() {
    pin_support(*block_, precision_, dual_);
    const auto [delta, norm] = residual_of(*block_, precision_, dual_);
    report.rounding = allowance();
    return {delta, norm, report.rounding};
  }

  // `residual` is at least ‖ΘW − I‖₂.
  bool is_definite(double residual) {
    report.logdet = std::numeric_limits<double>::quiet_NaN();
    if constexpr (!kInLanes) {
      if (!settings_.needs_logdet && is_plainly_definite(precision_, dual_, residual, workers_))
        return true;
    }
    report.logdet = logdet_of(precision_, workers_);
    return std::isfinite(report.logdet);
  }

  // Returns what the gap is if Θ is positive definite, and proves that only when it would finish.
  double certify() {
    precision_ = method_->answer();
    const auto [delta, norm, rounding] = measure_residual();
    const double gap = gap_from_residual(delta + rounding);
    report.is_near = std::isfinite(gap);
    if (gap <= target()) {
      release();  // That memory can serve the factorisation.
      const bool definite = is_definite(norm + rounding);
      report.status = definite ? Status::kConverged : Status::kStalled;
      if (definite) report.estimate = report.gap = gap;
    } else if (delta < rounding / 4) {
      report.status = Status::kStalled;  // No sweep can do much better.
    } else if (report.sweeps > 0 && delta < 1 && gap_from_residual(rounding) > 4 * target()) {
      report.status = Status::kStalled;  // The allowance for rounding is itself too large.
    }
    return gap;
  }

  const Settings settings_;
  const int workers_;
  Rows<T> dual_;
  Start<T> start_;
  std::unique_ptr<Block<T>> block_;
  std::unique_ptr<Method<T, Precision>> method_;
  Precision precision_;

  int part_ = 0, failures_ = 0;
  std::vector<double> changes_;  // Of each part, when it was last updated.
  bool stops_midway_ = false;
  Trend trend_;
  double ratio_ = kUsualRatio;  // As last measured.
};

template <class T, class Precision>
std::unique_ptr<Task<T, Precision>> make_task(std::unique_ptr<Block<T>> block, Rows<T> dual,
                                              Start<T> start, Settings settings) {
  return std::make_unique<Sweeps<T, Precision>>(std::move(block), dual, std::move(start), settings);
}

}  // namespace torchglasso
