// A task's loop: sweep, estimate the gap from the change, and certify when that is small enough.
#pragma once

#include "../problem/certificate.h"
#include "../problem/definite.h"
#include "../problem/margin.h"
#include "../solvers/dpglasso.h"
#include "../solvers/glasso.h"
#include "../solvers/pglasso.h"
#include "../solvers/small_glasso.h"
#include "task.h"
#include "trend.h"

namespace torchglasso {

template <class T>
class Sweeps : public Task<T> {
 public:
  using Task<T>::report;

  Sweeps(std::unique_ptr<Block<T>> block, Rows<T> dual, Start<T> start, Settings settings)
      : settings_(settings), dual_(dual), start_(std::move(start)), block_(std::move(block)) {
    begin();
    if (settings_.goal == Goal::kCertificate && start_.warm() && method_->kept_start()) certify();
  }

  void advance(int64_t max_sweeps, Clock::time_point deadline) override {
    while (report.status == Status::kRunning && report.sweeps < max_sweeps) {
      changes_[part_] = method_->update(part_);
      if (!std::isfinite(changes_[part_++])) {
        recover();
      } else if (part_ == method_->parts()) {
        end_sweep();
      } else if (stops_midway_ && ratio_ * recent_change() <= target()) {
        try_to_finish();
        report.sweeps += report.status != Status::kRunning;
      }
      if (Clock::now() > deadline) return;
    }
  }

  const SparseMatrix<T>& precision() override {
    if (method_) precision_ = method_->answer();
    return precision_;
  }

 private:
  // Of the gap to the last sweep's change. For GLASSO it is seldom far from this, however fast the
  // sweeps contract.
  static constexpr double kUsualRatio = 0.04;

  void begin() {
    const bool cautious = settings_.algorithm == Algorithm::kCautiousGlasso;
    if (settings_.algorithm == Algorithm::kPGlasso) {
      method_ = std::make_unique<PGlasso<T>>(*block_, dual_, start_);
    } else if (settings_.algorithm == Algorithm::kDpGlasso) {
      method_ = std::make_unique<DpGlasso<T>>(*block_, dual_, start_);
    } else if (block_->size <= kSmallBlock) {
      method_ = std::make_unique<SmallGlasso<T>>(*block_, dual_, start_, cautious);
    } else {
      method_ = std::make_unique<Glasso<T>>(*block_, dual_, start_, cautious);
    }
    part_ = 0, trend_ = {};
    changes_.assign(method_->parts(), std::numeric_limits<double>::infinity());
    stops_midway_ = settings_.algorithm == Algorithm::kGlasso && method_->parts() > 1 &&
                    settings_.goal == Goal::kCertificate;
    ratio_ = caution() * kUsualRatio;
  }

  // To go on for a part of a sweep costs less than a certificate that fails.
  double caution() const { return stops_midway_ ? 1.5 : 1; }

  // After a breakdown, GLASSO begins once more, less boldly. Otherwise the task gives up.
  void recover() {
    if (settings_.algorithm == Algorithm::kGlasso && std::exchange(start_.bold, false)) {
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
    const bool hopeless =
        trend_.template is_idle<T>() || trend_.since_tenfold >= settings_.patience;

    report.estimate = ratio_ * change;
    if (settings_.goal == Goal::kSupport) return settle(hopeless);
    if (report.estimate > target() && !hopeless) return;
    try_to_finish();
    if (hopeless && report.status == Status::kRunning) report.status = Status::kStalled;
  }

  void try_to_finish() {
    const double change = recent_change(), gap = certify();
    ratio_ = std::isfinite(gap) && change > 0 ? caution() * gap / change : 10 * ratio_;
    stops_midway_ &= ++failures_ < 3;  // Near the limit of rounding, the ratio says little.
  }

  // The estimate says when to measure δ, and only what is measured is accepted: sweeps that crawl
  // along a narrow valley make small changes while they are far from the optimum.
  void settle(bool hopeless) {
    const double estimate = report.estimate;
    const bool stuck = hopeless || (estimate <= settings_.slack * target() && trend_.idle > 0);
    if (estimate > target() && !stuck) return;
    SparseMatrix<T> answer = method_->answer();
    if (!stuck && !is_decided(answer, estimate)) return;

    pin_support(*block_, answer, dual_);
    const double delta = residual_of(*block_, answer, dual_).delta, gap = delta * delta / 2;
    const double largest = *std::max_element(answer.diagonal.begin(), answer.diagonal.end());
    const double noise = 8 * std::numeric_limits<T>::epsilon() * largest * std::sqrt(block_->size);
    // The rule leaves room for an estimate of δ that is out by half.
    const bool as_estimated = !stuck && gap / 4 <= estimate;
    const bool decided = as_estimated || delta <= noise || is_decided(answer, gap / 4);
    if (!decided && !hopeless) {
      ratio_ = std::isfinite(gap) ? std::max(ratio_, gap / recent_change()) : 10 * ratio_;
      return;
    }
    const bool accepted = decided && gap <= settings_.slack * target();
    report.status = accepted ? Status::kConverged : Status::kStalled;
    add_free_zeros(*block_, answer);
    precision_ = std::move(answer);
    release();
  }

  // An entry that is within its error of changing sides may be on the wrong one. That hardly moves
  // Θ, but it puts a whole entry of the gradient wrong. So a near tie is pursued for up to two more
  // digits, or as far as rounding allows.
  bool is_decided(const SparseMatrix<T>& answer, double gap) const {
    // δ² / 2 is the gap, and δ is spread over p² entries, though not evenly. With few entries the
    // estimate itself is rougher, and a false edge can be twice as large as δ.
    const double size = block_->size;
    const double share = std::min(3.0, 10 / size * std::max(1.0, kSmallBlock / size));
    const double entry = share * std::sqrt(2 * gap);
    if (gap <= 1e-4 * target() || entry <= std::numeric_limits<T>::epsilon()) return true;
    return gap <= target() && entry <= support_margin(*block_, answer, dual_);
  }

  void release() { method_.reset(), block_.reset(), start_ = Start<T>(0); }

  // Returns what the gap is if Θ is positive definite, and proves that only when it would finish.
  double certify() {
    const SparseMatrix<T>& answer = precision();
    pin_support(*block_, answer, dual_);
    const double trace = std::accumulate(answer.diagonal.begin(), answer.diagonal.end(), 0.0);
    const double rounding = 4 * settings_.eps * std::abs(trace);
    const auto [delta, norm] = residual_of(*block_, answer, dual_);
    const double gap = gap_from_residual(delta + rounding);
    if (gap <= target()) {
      const int workers = block_->workers;
      release();  // That memory can serve the factorisation.
      const bool definite = is_positive_definite(answer, dual_, norm + rounding, workers);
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
  Rows<T> dual_;
  Start<T> start_;
  std::unique_ptr<Block<T>> block_;
  std::unique_ptr<Method<T>> method_;
  SparseMatrix<T> precision_;

  int part_ = 0, failures_ = 0;
  std::vector<double> changes_;  // Of each part, when it was last updated.
  bool stops_midway_ = false;
  Trend trend_;
  double ratio_ = kUsualRatio;  // As last measured.
};

template <class T>
std::unique_ptr<Task<T>> make_task(std::unique_ptr<Block<T>> block, Rows<T> dual, Start<T> start,
                                   Settings settings) {
  return std::make_unique<Sweeps<T>>(std::move(block), dual, std::move(start), settings);
}

template <class U>
bool invert_start(Rows<const U> precision, int size, Rows<U> covariance) {
  SparseMatrix<U> matrix(size);
  SparseVector<U> row(size);
  for (int i = 0; i < size; ++i) {
    int count = 0;
    for (int j = 0; j < size; ++j) {
      row[count] = {j, (precision[i][j] + precision[j][i]) / 2};
      if (!std::isfinite(row[count].value)) return false;
      count += row[count].value != 0 && j != i;
    }
    matrix.diagonal[i] = precision[i][i];
    matrix.rows[i].assign(row.begin(), row.begin() + count);
  }
  Cholesky<U> cholesky(matrix, 1);
  if (!cholesky.succeeds()) return false;
  cholesky.invert(covariance);
  return true;
}

}  // namespace torchglasso
