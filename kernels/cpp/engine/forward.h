// The forward pass on a whole batch. Every valid problem gets a certified precision, whether or not
// its sweeps have converged.
#pragma once

#include "batch.h"
#include "packs.h"
#include "stage.h"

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
    for (const Item& item : items_) item.write_dual(member_of<U>(matrices, item.member));
  }

 private:
  // A block's sweeps. They go on in doubles where floats stall, and by working sets where lanes do.
  class BlockWork : public Pausable {
   public:
    BlockWork(const Forward& batch, Item& item, int threads)
        : batch_(batch),
          item_(item),
          threads_(threads),
          max_sweeps_(batch.settings_.max_sweeps - batch.spent_[item.member]),
          start_(start_of(item, batch.tensors_->start)) {
      const int size = item.source.size;
      const bool is_glasso = batch.settings_.sweeps.algorithm == Algorithm::kGlasso;
      in_floats_ = batch.begins_in_floats(size);
      // A pack cannot be watched. Working sets take the columns in turn, as it would have.
      const bool stands_for_pack = batch.settings_.stride && size <= kAlwaysInPack;
      densest_ = stands_for_pack ? 1 : kDense;
      in_lanes_ =
          is_glasso && !stands_for_pack &&
          (size <= kAlwaysInLanes || (start_.data && density_of(item.source, start_) > kDense));
      // A start that is no help, such as pISTA's first step, says nothing of the graph's density.
      needs_start_ = in_lanes_ && size > kAlwaysInLanes;
      begin();
    }

    bool advance(Clock::time_point deadline) override {
      while (sweep(deadline)) {
        const Status status = stage_->report().status;
        if (status == Status::kGaveWay) {
          if (in_lanes_) start_ = {};
          in_lanes_ = !in_lanes_;
          begin();
        } else if (status == Status::kStalled && (in_floats_ || in_lanes_)) {
          earlier_sweeps_ += stage_->report().sweeps;
          go_on();
        } else {
          return hand_in();
        }
      }
      return false;
    }

   private:
    // Lanes that are still far off may have cost W its definiteness, so working sets begin anew.
    void go_on() {
      const bool is_lost = in_lanes_ && !stage_->report().is_near;
      const bool was_in_floats = std::exchange(in_floats_, false);
      in_lanes_ &= was_in_floats && !is_lost;
      if (is_lost) return begin_in<double>(1);
      stage_ = make_stage(item_.source, stage_->reached(), batch_.template settings<double>(),
                          in_lanes_, threads_);
    }

    void begin() { in_floats_ ? begin_in<float>(densest_) : begin_in<double>(densest_); }

    template <class T>
    void begin_in(double densest) {
      Start<T> start(item_.source, start_, start_of(item_, batch_.tensors_->start_dual));
      Settings first = batch_.template settings<T>();
      first.densest = densest;
      first.needs_start = std::exchange(needs_start_, false);
      stage_.reset();
      stage_ = make_stage(item_.source, std::move(start), first, in_lanes_, threads_);
    }

    // Returns true if the stage has stopped.
    bool sweep(Clock::time_point deadline) {
      const int64_t limit = std::min(max_sweeps_, batch_.pause_at_);
      const bool stopped = stage_->advance(limit - earlier_sweeps_, deadline);
      item_.report.sweeps = earlier_sweeps_ + stage_->report().sweeps;
      item_.report.gap = stage_->report().estimate;
      return stopped;
    }

    // Certifies and writes the answer as it stands. Returns true if it is the last.
    bool hand_in() {
      const Rows<U> out = member_of<U>(batch_.tensors_->precision, item_.member);
      if (batch_.settings_.stride) clear_block(item_.source, out);
      stage_->write_precision(out);
      if (batch_.writes_duals()) {
        stage_->dual_writer()(member_of<U>(batch_.tensors_->dual, item_.member));
      } else {
        item_.write_dual = stage_->dual_writer();
      }

      Report& report = item_.report = stage_->report();
      report.sweeps += earlier_sweeps_;
      if (report.status == Status::kRunning && report.sweeps >= max_sweeps_)
        report.status = Status::kOutOfIterations;
      return report.status != Status::kRunning;
    }

    const Forward& batch_;
    Item& item_;
    const int threads_;
    const int64_t max_sweeps_;
    Rows<const U> start_;
    int64_t earlier_sweeps_ = 0;
    bool in_floats_, in_lanes_, needs_start_;
    double densest_;  // The graph at which working sets give way to lanes.
    std::unique_ptr<Stage<U>> stage_;
  };

  enum { kStatus, kGap, kLinear, kObjective, kSweeps, kCulprit, kRounding, kPasses, kUpdates };
  Rows<double> table() const { return member_of<double>(tensors_->table, 0); }
  bool writes_duals() const { return tensors_->dual.numel() > 0; }

  bool begins_in_floats(int size) const {
    return size >= settings_.floats_from && size <= settings_.floats_to;
  }

  static Rows<const U> start_of(const Item& item, const std::optional<Tensor>& matrices) {
    return matrices ? member_of<const U>(*matrices, item.member) : Rows<const U>{};
  }

  template <class T>
  Settings settings() const {
    Settings settings = settings_.sweeps;
    settings.eps =
        std::max<double>(std::numeric_limits<U>::epsilon(), std::numeric_limits<T>::epsilon());
    return settings;
  }

  bool prepare(int64_t b, const Member<U>& member, int threads) override {
    valid_[b] = member.valid && (settings_.trusted || is_definite_start(b, threads));
    const Rows<U> precision = this->template cleared<U>(tensors_->precision, b, threads);
    for (int i = 0; i < size_ && valid_[b]; ++i) precision[i][i] = 1 / member.variance[i];
    if (writes_duals()) {
      const Rows<U> dual = this->template cleared<U>(tensors_->dual, b, threads);
      for (int i = 0; i < size_ && valid_[b]; ++i) dual[i][i] = member.variance[i];
    }
    for (int i = 0; i < size_ && valid_[b]; ++i) log_variance_[b] += std::log(member.variance[i]);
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

  int lanes_for(const Item& item) const override {
    const bool is_plain = settings_.sweeps.algorithm == Algorithm::kGlasso && !settings_.stride;
    const bool has_whole_start = !tensors_->start || tensors_->start_dual;
    if (!(is_plain && has_whole_start && !spent_[item.member])) return 0;
    return begins_in_floats(item.source.size) ? kLanes<float> : kLanes<double>;
  }

  void run_pack(const std::vector<Item*>& items, int lanes) override {
    lanes == kLanes<float> ? run_pack_in<float>(items) : run_pack_in<double>(items);
  }

  template <class T>
  void run_pack_in(const std::vector<Item*>& items) {
    const ForwardTensors& tensors = *tensors_;
    PackGlasso<T> pack(items[0]->source.size);
    int count = 0;
    for (const Item* item : items) {
      pack.read(count++, item->source, start_of(*item, tensors.start),
                start_of(*item, tensors.start_dual));
    }
    pack.end_reading();
    auto hand_in = [&](int lane, Report report, const DenseMatrix<T>& precision, Rows<T> dual) {
      Item& item = *items[lane];
      report.linear = linear_terms(item.source, precision, 1);
      write_precision(item.source, precision,
                      this->template matrix_of<U>(tensors.precision, item.member), 1);
      if (writes_duals()) {
        write_covariance<U, T>(item.source, dual,
                               this->template matrix_of<U>(tensors.dual, item.member), 1);
      } else {
        auto write = [place = Place(item.source),
                      kept = std::vector<T>(dual[0], dual[item.source.size]),
                      stride = dual.stride](Rows<U> out) {
          write_covariance<U, const T>(place, {kept.data(), stride}, out, 1);
        };
        item.write_dual = std::move(write);
      }
      item.report = report;
      item.done = true;
    };
    solve_pack(pack, count, tensors.start.has_value(), settings<T>(), settings_.max_sweeps,
               hand_in);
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
      table[kObjective][b] += report.linear - report.logdet - item.source.size;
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
