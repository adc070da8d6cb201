// The backward pass on a whole batch. Each block resumes the forward's sweeps until its support is
// sure, and then solves the adjoint's system there. What fails in floats is tried in doubles.
#pragma once

#include "batch.h"
#include "packs.h"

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
  bool settles;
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

  // How accurately a block must be solved, and in which type to try that first.
  class Demand {
   public:
    bool in_floats;

    Demand(const System<U>& system, const BackwardSettings& settings) : settings_(settings) {
      const Place place = system.source;
      double growth = 1;
      for (int i = 0; i < place.size; ++i) {
        const int64_t own = place.variables[i];
        growth = larger(growth, system.precision[own][own] / (place.scale[i] * place.scale[i]));
      }
      needed_ = std::max(kConditioned / (growth * growth), kFinestAim);
      const bool floats_will_do = needed_ >= 2 * std::numeric_limits<float>::epsilon() * growth;
      in_floats = place.size >= settings.floats_from && floats_will_do;
    }

    AdjointSettings wanted(int workers) const {
      const double rtol =
          std::min(in_floats ? settings_.float_rtol : settings_.double_rtol, needed_);
      const double slack = kAccepted * std::max(1.0, kFinestAim / rtol);
      return {rtol, slack, settings_.max_sweeps, settings_.patience, workers};
    }

   private:
    // rules.py explains these.
    static constexpr double kConditioned = 5e-3, kFinestAim = 1e-7, kAccepted = 10;

    const BackwardSettings& settings_;
    double needed_;  // The relative error that the block's condition calls for.
  };

  // Tries one pass after another on a block, from the quickest to the surest.
  class BlockWork : public Pausable {
   public:
    BlockWork(const Backward& batch, Item& item, int threads)
        : item_(item),
          system_(batch.system_of(item)),
          demand_(system_, batch.settings_),
          workers_(std::clamp(item.source.size / kRowsPerWorker, 1, threads)),
          is_dense_(item.source.size <= kAlwaysOnZeros ||
                    density_of(item.source, system_.precision) > kDense),
          settles_(batch.settings_.settles || !is_dense_ || item.source.size <= kAlwaysInPack) {}

    bool advance(Clock::time_point deadline) override {
      while (true) {
        if (!pass_) pass_ = demand_.in_floats ? open<float>() : open<double>();
        pass_->advance(deadline);
        item_.report.status = pass_->status;
        if (pass_->status != Status::kStalled) return pass_->status == Status::kConverged;
        pass_.reset();
        if (demand_.in_floats) {
          demand_.in_floats = false;
        } else if (!settles_) {
          settles_ = true;
        } else if (!std::exchange(is_dense_, false)) {
          return true;
        }
      }
    }

   private:
    static constexpr int kAlwaysOnZeros = 32;  // The size up to which any graph counts as dense.

    template <class T>
    std::unique_ptr<Pass> open() const {
      const AdjointSettings wanted = demand_.wanted(workers_);
      if (is_dense_) return std::make_unique<DensePass<U, T>>(system_, wanted, settles_);
      return std::make_unique<SparsePass<U, T>>(system_, wanted);
    }

    Item& item_;
    const System<U> system_;
    Demand demand_;
    const int workers_;
    bool is_dense_, settles_;
    std::unique_ptr<Pass> pass_;
  };

  System<U> system_of(const Item& item) const {
    return {item.source,
            this->template matrix_of<const U>(tensors_.precision, item.member),
            this->template matrix_of<const U>(tensors_.dual, item.member),
            this->template matrix_of<const U>(tensors_.upstream, item.member),
            this->template matrix_of<U>(tensors_.solution, item.member),
            this->template matrix_of<int8_t>(tensors_.sign, item.member)};
  }

  bool* solved() const { return static_cast<bool*>(tensors_.solved.data_ptr()); }

  // A problem that was invalid gets zeros. V is Gᵢᵢ·Θᵢᵢ² for an isolated variable.
  bool prepare(int64_t b, const Member<U>& member, int threads) override {
    const Rows<U> solution = this->template cleared<U>(tensors_.solution, b, threads);
    const Rows<int8_t> sign = this->template cleared<int8_t>(tensors_.sign, b, threads);
    const bool near = member.valid && array_of<U>(tensors_.gap)[b] <= settings_.max_gap;
    solved()[b] =
        near || std::isnan(this->template matrix_of<const U>(tensors_.precision, b)[0][0]);
    if (!near) return false;
    const Rows<const U> G = this->template matrix_of<const U>(tensors_.upstream, b);
    for (int i = 0; i < size_; ++i) {
      solution[i][i] = G[i][i] / member.variance[i] / member.variance[i], sign[i][i] = 1;
    }
    return true;
  }

  std::unique_ptr<Pausable> open(Item& item, int threads) override {
    return std::make_unique<BlockWork>(*this, item, threads);
  }

  int lanes_for(const Item& item) const override {
    return Demand(system_of(item), settings_).in_floats ? kLanes<float> : kLanes<double>;
  }

  void run_pack(const std::vector<Item*>& items, int lanes) override {
    std::vector<System<U>> systems;
    std::vector<AdjointSettings> wanted;
    for (const Item* item : items) {
      systems.push_back(system_of(*item));
      wanted.push_back(Demand(systems.back(), settings_).wanted(1));
    }
    const auto differentiate =
        lanes == kLanes<float> ? differentiate_pack<float, U> : differentiate_pack<double, U>;
    const unsigned solved = differentiate(systems, wanted);
    for (size_t lane = 0; lane < items.size(); ++lane) {
      items[lane]->done = solved >> lane & 1;
      if (items[lane]->done) items[lane]->report.status = Status::kConverged;
    }
  }

  const BackwardTensors tensors_;
  const BackwardSettings settings_;
};

}  // namespace torchglasso
