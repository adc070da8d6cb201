// A task's loop: sweep, estimate the gap from the change, and certify when that is small enough.
#pragma once

#include "../problem/certificate.h"
#include "../problem/definite.h"
#include "../solvers/dpglasso.h"
#include "../solvers/glasso.h"
#include "../solvers/pglasso.h"
#include "../solvers/small_glasso.h"
#include "task.h"

namespace torchglasso {

// How the change that a sweep makes has been falling.
struct Trend {
  int idle = 0, since_tenfold = 0;
  double last = 0, lowest = std::numeric_limits<double>::infinity(), milestone = lowest;

  // Returns the ratio to the last change, or 1 if there was none.
  double observe(double change) {
    idle = change < 0.95 * lowest ? 0 : idle + 1;
    if (idle == 0) lowest = change;
    since_tenfold = change < milestone / 10 ? 0 : since_tenfold + 1;
    if (since_tenfold == 0) milestone = change;
    const double before = std::exchange(last, change);
    return before > 0 ? change / before : 1.0;
  }
};

template <class T>
class Sweeps : public Task<T> {
 public:
  using Task<T>::report;

  Sweeps(std::unique_ptr<Block<T>> block, Rows<T> dual, Start<T> start, Settings settings)
      : settings_(settings), dual_(dual), start_(std::move(start)), block_(std::move(block)) {
    begin();
    if (start_.warm() && method_->kept_start()) certify();
  }

  void advance(int64_t max_sweeps, Clock::time_point deadline) override {
    while (report.status == Status::kRunning && report.sweeps < max_sweeps) {
      change_ += method_->update(part_++);
      if (!std::isfinite(change_)) {
        recover();
      } else if (part_ == method_->parts()) {
        end_sweep();
      }
      if (Clock::now() > deadline) return;
    }
  }

  const SparseMatrix<T>& precision() override {
    if (method_) precision_ = method_->answer();
    return precision_;
  }

 private:
  // Sweeps with no new low, after which rounding has the last word. A float has a double to go to.
  static constexpr int kMaxIdle = sizeof(T) == sizeof(float) ? 4 : 12;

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
  }

  // After a breakdown, GLASSO begins once more, less boldly. Otherwise the task gives up.
  void recover() {
    if (settings_.algorithm == Algorithm::kGlasso && std::exchange(start_.bold, false)) {
      part_ = 0, change_ = 0, trend_ = {};
      begin();
    } else {
      report.status = Status::kStalled;
    }
  }

  double target() const { return settings_.tol * block_->size; }

  void end_sweep() {
    const double change = std::exchange(change_, 0.0);
    const double contraction = trend_.observe(change);
    part_ = 0, ++report.sweeps;
    report.effort = method_->effort();
    method_->adapt(contraction);
    const bool hopeless = trend_.idle >= kMaxIdle || trend_.since_tenfold >= settings_.patience;

    report.estimate = ratio_ * change;
    if (report.estimate > target() && !hopeless) return;
    const double gap = certify();
    if (report.status != Status::kRunning) return;
    ratio_ = std::isfinite(gap) && change > 0 ? gap / change : 10 * ratio_;
    if (hopeless) report.status = Status::kStalled;
  }

  // Returns what the gap is if Θ is positive definite, and proves that only when it would finish.
  double certify() {
    const SparseMatrix<T>& answer = precision();
    pin_support(*block_, answer, dual_);
    const double trace = std::accumulate(answer.diagonal.begin(), answer.diagonal.end(), 0.0);
    const double rounding = 4 * settings_.eps * std::abs(trace);
    const double delta = std::sqrt(residual_squared(*block_, answer, dual_));
    const double gap = gap_from_residual(delta + rounding);
    if (gap <= target()) {
      const int workers = block_->workers;
      // Their memory can serve the factorisation.
      method_.reset(), block_.reset(), start_ = Start<T>(0);
      const bool definite = is_positive_definite(answer, workers);
      report.status = definite ? Status::kConverged : Status::kStalled;
      if (definite) report.estimate = report.gap = gap;
    } else if (delta < rounding / 4) {
      report.status = Status::kStalled;  // No sweep can do much better.
    }
    return gap;
  }

  const Settings settings_;
  Rows<T> dual_;
  Start<T> start_;
  std::unique_ptr<Block<T>> block_;
  std::unique_ptr<Method<T>> method_;
  SparseMatrix<T> precision_;

  int part_ = 0;
  double change_ = 0;  // So far in this sweep.
  Trend trend_;
  // Of the gap to the last sweep's change, as last measured. For GLASSO it is seldom far from this
  // first guess, however fast the sweeps contract.
  double ratio_ = 0.04;
};

template <class T>
std::unique_ptr<Task<T>> make_task(std::unique_ptr<Block<T>> block, Rows<T> dual, Start<T> start,
                                   Settings settings) {
  return std::make_unique<Sweeps<T>>(std::move(block), dual, std::move(start), settings);
}

}  // namespace torchglasso
