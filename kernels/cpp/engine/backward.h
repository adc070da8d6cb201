// The backward pass on a whole batch. Each block resumes the forward's sweeps until its support is
// sure, and then solves the adjoint's system there. What fails in floats is tried in doubles.
#pragma once

#include "adjoint_task.h"
#include "attempt.h"
#include "batch.h"

namespace torchglasso {

// native.py describes these.
struct BackwardTensors {
  Tensor precision, dual, gap, upstream, solution, sign, solved;
};

struct BackwardSettings {
  int64_t floats_from;
  double float_rtol, double_rtol, max_gap;
  int64_t max_sweeps;
  int patience;
};

template <class U>
class Backward : public Batch<U> {
  using typename Batch<U>::Item;
  using Batch<U>::size_;

 public:
  Backward(Tensor S, Tensor penalty, bool penalize_diagonal, BackwardTensors tensors,
           BackwardSettings settings)
      : Batch<U>(std::move(S), std::move(penalty), {penalize_diagonal, kAnyAsymmetry, true, true}),
        tensors_(std::move(tensors)),
        settings_(settings) {}

  bool advance(Clock::time_point deadline) override {
    if (!Batch<U>::advance(deadline)) return false;
    for (const Item& item : this->items_) solved()[item.member] &= is_solved(item);
    return true;
  }

 private:
  static bool is_solved(const Item& item) { return item.report.status == Status::kConverged; }

  static constexpr double kAnyAsymmetry = 1;  // The forward pass has judged it.

  // The whole pass on one block, in one type.
  template <class T>
  class Pass {
   public:
    Pass(const Backward& batch, Item& item, double rtol, double slack, int threads)
        : batch_(batch),
          item_(item),
          // δ² / 2 is the gap, and δ / √p the relative error of Θ.
          settling_(item.source,
                    {Algorithm::kGlasso, rtol * rtol / 2, 0, batch.settings_.patience,
                     Goal::kSupport, slack * slack},
                    threads, Place(item.source), matrix<const U>(batch.tensors_.precision),
                    matrix<const U>(batch.tensors_.dual)),
          settings_{rtol, slack, batch.settings_.max_sweeps, batch.settings_.patience,
                    settling_.workers} {}

    // Returns true once it has succeeded or failed.
    bool advance(Clock::time_point deadline) {
      if (!adjoint_) {
        if (!settling_.advance(settings_.max_sweeps, deadline)) return false;
        if (settling_.task->report.status != Status::kConverged) return true;
        support_ = Support(settling_.task->precision());
        settling_.task.reset();
        std::vector<T> G = read_upstream();
        // Like any other operation, this hands on a gradient of zero, or one that is not a number.
        if (!(unit_ > 0)) return write(std::vector<double>(G.size())), true;
        adjoint_ = make_adjoint_task<T>(support_, *settling_.dual, std::move(G), settings_);
      }
      adjoint_->advance(deadline);
      if (adjoint_->status == Status::kConverged) write(adjoint_->solution);
      return adjoint_->status != Status::kRunning;
    }

   private:
    template <class Entry>
    Rows<Entry> matrix(const Tensor& batch) const {
      return member_of<Entry>(batch, item_.member);
    }

    // Returns its symmetric part on the support, rescaled as the block is, and then to at most 1.
    std::vector<T> read_upstream() {
      const Place place = item_.source;
      const Rows<const U> G = matrix<const U>(batch_.tensors_.upstream);
      std::vector<double> values(support_.index.size());
      double poison = 0;
      support_.for_each_pair([&](int i, int j, int64_t upper, int64_t lower) {
        const int64_t row = place.variables[i], column = place.variables[j];
        const double value =
            (G[row][column] / 2.0 + G[column][row] / 2.0) * (place.scale[i] * place.scale[j]);
        values[upper] = values[lower] = value;
        unit_ = std::max(unit_, std::abs(value)), poison += value * 0;
      });
      unit_ += poison;
      for (double& value : values) value /= unit_;
      return {values.begin(), values.end()};
    }

    void write(const std::vector<double>& values) {
      const Place place = item_.source;
      const Rows<U> solution = matrix<U>(batch_.tensors_.solution);
      const Rows<int8_t> sign = matrix<int8_t>(batch_.tensors_.sign);
      for (int i = 0; i < place.size; ++i) {
        for (int64_t at = support_.first[i]; at < support_.first[i + 1]; ++at) {
          const int j = support_.index[at];
          const int64_t row = place.variables[i], column = place.variables[j];
          solution[row][column] = values[at] * unit_ * (place.scale[i] * place.scale[j]);
          sign[row][column] = (support_.precision[at] > 0) - (support_.precision[at] < 0);
        }
      }
      item_.report.status = Status::kConverged;
    }

    const Backward& batch_;
    Item& item_;
    Attempt<T> settling_;
    const AdjointSettings settings_;
    Support support_;
    double unit_ = 0;  // The largest entry of the right-hand side.
    std::unique_ptr<AdjointTask> adjoint_;
  };

  class BlockWork : public Pausable {
   public:
    BlockWork(const Backward& batch, Item& item, int threads)
        : batch_(batch), item_(item), threads_(threads) {
      const BackwardSettings& settings = batch.settings_;
      const Place place = item.source;
      const Rows<const U> precision = member_of<const U>(batch.tensors_.precision, item.member);
      double growth = 1;
      for (int i = 0; i < place.size; ++i) {
        const int64_t own = place.variables[i];
        growth = larger(growth, precision[own][own] / (place.scale[i] * place.scale[i]));
      }
      needed_ = std::max(kConditioned / (growth * growth), kFinestAim);
      const bool floats_will_do = needed_ >= 2 * std::numeric_limits<float>::epsilon() * growth;
      if (place.size >= settings.floats_from && floats_will_do)
        floats_.emplace(batch, item, std::min(settings.float_rtol, needed_), kAccepted, threads);
    }

    bool advance(Clock::time_point deadline) override {
      if (floats_) {
        if (!floats_->advance(deadline)) return false;
        if (is_solved(item_)) return true;
        floats_.reset();
      }
      const BackwardSettings& settings = batch_.settings_;
      const double rtol = std::min(settings.double_rtol, needed_);
      const double slack = kAccepted * std::max(1.0, kFinestAim / rtol);
      if (!doubles_) doubles_.emplace(batch_, item_, rtol, slack, threads_);
      return doubles_->advance(deadline);
    }

   private:
    // rules.py explains these.
    static constexpr double kConditioned = 5e-3, kFinestAim = 1e-7, kAccepted = 10;

    const Backward& batch_;
    Item& item_;
    const int threads_;
    double needed_;  // The relative error that the block's condition calls for.
    std::optional<Pass<float>> floats_;
    std::optional<Pass<double>> doubles_;
  };

  bool* solved() const { return static_cast<bool*>(tensors_.solved.data_ptr()); }

  // A problem that was invalid gets zeros. V is Gᵢᵢ·Θᵢᵢ² for an isolated variable.
  bool prepare(int64_t b, const Member<U>& member, int threads) override {
    const Rows<U> solution = this->template cleared<U>(tensors_.solution, b, threads);
    const Rows<int8_t> sign = this->template cleared<int8_t>(tensors_.sign, b, threads);
    const bool near = member.valid && array_of<U>(tensors_.gap)[b] <= settings_.max_gap;
    solved()[b] = near || std::isnan(member_of<const U>(tensors_.precision, b)[0][0]);
    if (!near) return false;
    const Rows<const U> G = member_of<const U>(tensors_.upstream, b);
    for (int i = 0; i < size_; ++i) {
      solution[i][i] = G[i][i] / member.variance[i] / member.variance[i], sign[i][i] = 1;
    }
    return true;
  }

  std::unique_ptr<Pausable> open(Item& item, int threads) override {
    return std::make_unique<BlockWork>(*this, item, threads);
  }

  const BackwardTensors tensors_;
  const BackwardSettings settings_;
};

}  // namespace torchglasso
