// The forward pass on a whole batch. Every valid problem gets a certified precision, whether or not
// its sweeps have converged.
#pragma once

#include "../problem/units.h"
#include "attempt.h"
#include "batch.h"

namespace torchglasso {

// native.py describes these.
struct ForwardTensors {
  std::optional<Tensor> start, start_dual, screening;
  Tensor precision, dual, table;
};

struct ForwardSettings {
  Settings sweeps;
  bool trusted;
  int64_t max_sweeps, floats_from, floats_to, stride;
};

template <class U>
class Forward : public Batch<U> {
  using typename Batch<U>::Item;
  using Batch<U>::size_, Batch<U>::items_;

 public:
  Forward(Tensor S, Tensor penalty, ReadOptions options, ForwardTensors tensors,
          ForwardSettings settings)
      : Batch<U>(std::move(S), std::move(penalty), options, tensors.screening),
        tensors_(std::move(tensors)),
        settings_(settings),
        valid_(this->count_),
        log_variance_(this->count_),
        spent_(table()[kSweeps], table()[kSweeps] + this->count_),
        pause_at_(settings.stride ? 0 : std::numeric_limits<int64_t>::max()) {}

  bool advance(Clock::time_point deadline) override {
    pause_at_ += settings_.stride;
    const bool done = Batch<U>::advance(deadline);
    write_table(done);
    if (done) tensors_.reset();
    return done;
  }

  void write_duals(const Tensor& matrices) const override {
    for (const Item& item : items_) item.write_dual(matrices);
  }

 private:
  // A block's sweeps: in floats if its size allows, and in doubles from wherever those stall.
  class BlockWork : public Pausable {
   public:
    BlockWork(const Forward& batch, Item& item, int threads)
        : batch_(batch),
          item_(item),
          threads_(threads),
          max_sweeps_(batch.settings_.max_sweeps - batch.spent_[item.member]) {
      const Place place = item.source;
      const Rows<const U> start = given(batch.tensors_->start);
      const Rows<const U> dual = given(batch.tensors_->start_dual);
      if (place.size >= batch.settings_.floats_from && place.size <= batch.settings_.floats_to) {
        begin(floats_, place, start, dual);
      } else {
        begin(doubles_, place, start, dual);
      }
    }

    bool advance(Clock::time_point deadline) override {
      if (floats_) {
        if (!sweep(*floats_, deadline)) return false;
        const Report& report = floats_->task->report;
        if (report.status != Status::kStalled) return hand_in(*floats_);
        earlier_sweeps_ = report.sweeps;
        begin(doubles_, floats_->task->precision(), floats_->dual);
        floats_.reset();
      }
      return sweep(*doubles_, deadline) && hand_in(*doubles_);
    }

   private:
    Rows<const U> given(const std::optional<Tensor>& matrices) const {
      return matrices ? member_of<const U>(*matrices, item_.member) : Rows<const U>{};
    }

    template <class T, class... Parts>
    void begin(std::optional<Attempt<T>>& attempt, const Parts&... start) {
      Settings settings = batch_.settings_.sweeps;
      settings.eps =
          std::max<double>(std::numeric_limits<U>::epsilon(), std::numeric_limits<T>::epsilon());
      attempt.emplace(item_.source, settings, threads_, start...);
    }

    // Returns true if there is an answer to hand in.
    template <class T>
    bool sweep(Attempt<T>& attempt, Clock::time_point deadline) {
      const int64_t limit = std::min(max_sweeps_, batch_.pause_at_);
      const bool stopped = attempt.advance(limit - earlier_sweeps_, deadline);
      item_.report.sweeps = earlier_sweeps_ + attempt.task->report.sweeps;
      item_.report.gap = attempt.task->report.estimate;
      return stopped;
    }

    // Certifies and writes the answer as it stands. Returns true if it is the last.
    template <class T>
    bool hand_in(Attempt<T>& attempt) {
      Task<T>& task = *attempt.task;
      const Place place = item_.source;
      const int workers = attempt.workers;
      const Rows<U> out = member_of<U>(batch_.tensors_->precision, item_.member);
      const SparseMatrix<T>& precision = task.precision();
      task.report.linear = linear_terms(item_.source, precision, workers);
      if (batch_.settings_.stride) clear_block(place, out);
      if (task.report.status == Status::kConverged || task.bound()) {
        write_precision(place, precision, out, workers);
      } else {
        write_precision(place, SparseMatrix<T>(place.size), out, workers);
      }

      auto write_dual = [place, workers, b = item_.member, W = attempt.dual](const Tensor& batch) {
        write_covariance<U, T>(place, *W, member_of<U>(batch, b), workers);
      };
      if (batch_.writes_duals()) {
        write_dual(batch_.tensors_->dual);
      } else {
        item_.write_dual = write_dual;
      }

      Report& report = item_.report = task.report;
      report.sweeps += earlier_sweeps_;
      if (report.status == Status::kRunning && report.sweeps >= max_sweeps_)
        report.status = Status::kOutOfIterations;
      return report.status != Status::kRunning;
    }

    const Forward& batch_;
    Item& item_;
    const int threads_;
    const int64_t max_sweeps_;
    int64_t earlier_sweeps_ = 0;
    std::optional<Attempt<float>> floats_;
    std::optional<Attempt<double>> doubles_;
  };

  enum { kStatus, kGap, kLinear, kObjective, kSweeps, kCulprit, kRounding, kPasses, kUpdates };
  Rows<double> table() const { return member_of<double>(tensors_->table, 0); }
  bool writes_duals() const { return tensors_->dual.numel() > 0; }

  bool prepare(int64_t b, const Member<U>& member, int threads) override {
    valid_[b] = member.valid && (settings_.trusted || is_definite_start(b, threads));
    const Rows<U> precision = this->template cleared<U>(tensors_->precision, b, threads);
    for (int i = 0; i < size_ && valid_[b]; ++i) precision[i][i] = 1 / member.variance[i];
    if (writes_duals()) {
      const Rows<U> dual = this->template cleared<U>(tensors_->dual, b, threads);
      for (int i = 0; i < size_ && valid_[b]; ++i) dual[i][i] = member.variance[i];
    }
    for (double variance : member.variance) log_variance_[b] += std::log(variance);
    return valid_[b];
  }

  bool is_definite_start(int64_t b, int threads) const {
    const int workers = std::clamp(size_ / kRowsPerWorker, 1, threads);
    const Rows<U> start = member_of<U>(*tensors_->start, b);
    return std::isfinite(Cholesky<U>(start, all_of(size_), workers).logdet());
  }

  std::unique_ptr<Pausable> open(Item& item, int threads) override {
    return std::make_unique<BlockWork>(*this, item, threads);
  }

  // Starts from single variables, with Θᵢᵢ = 1 once rescaled, and adds what the blocks change.
  void write_table(bool done) const {
    const Rows<double> table = this->table();
    const double rounding = 4 * std::numeric_limits<U>::epsilon();  // Of 1 / x.
    for (int64_t b = 0; b < this->count_; ++b) {
      const double blank = valid_[b] ? 0 : std::nan("");
      table[kStatus][b] = static_cast<double>(valid_[b] ? Status::kConverged : Status::kInvalid);
      table[kGap][b] = blank + rounding * rounding;
      table[kLinear][b] = blank + size_;
      table[kObjective][b] = blank + size_ + log_variance_[b];
      table[kRounding][b] = 0;
      table[kSweeps][b] = spent_[b];
    }
    for (const Item& item : items_) {
      const int64_t b = item.member;
      const Report& report = item.report;
      table[kStatus][b] = std::max(table[kStatus][b], static_cast<double>(report.status));
      table[kGap][b] += report.gap / size_;
      table[kLinear][b] += report.linear - item.source.size;
      table[kObjective][b] += report.objective - item.source.size;
      table[kRounding][b] += report.rounding;
      table[kSweeps][b] = std::max<double>(table[kSweeps][b], spent_[b] + report.sweeps);
      if (!done || tensors_->table.size(0) <= kUpdates) continue;
      table[kPasses][b] += report.effort.passes;
      table[kUpdates][b] += report.effort.updates;
    }
    // One block may have missed its share of the tolerance, and others made up for it.
    for (int64_t b = 0; b < this->count_; ++b) {
      const bool stopped = table[kStatus][b] < static_cast<double>(Status::kRunning);
      if (stopped && table[kGap][b] <= settings_.sweeps.tol) table[kStatus][b] = 0;
    }
  }

  std::optional<ForwardTensors> tensors_;  // Until it is done.
  const ForwardSettings settings_;
  std::vector<char> valid_;
  std::vector<double> log_variance_;  // Summed: what rescaling takes from an objective.
  const std::vector<int64_t> spent_;  // By earlier engines.
  int64_t pause_at_;                  // The sweeps after which each block next hands in its answer.
};

}  // namespace torchglasso
