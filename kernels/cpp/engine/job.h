// The tasks of one group of blocks, shared among torch's threads.
#pragma once

#include <numeric>
#include <optional>

#include "../problem/layout.h"
#include "task.h"

namespace torchglasso {

// native.py describes these.
struct Inputs {
  Tensor S, penalty, layout, scale, dual;
  std::optional<Tensor> start_precision, start_covariance;
  bool start_is_cut;
};

class Job {
 public:
  virtual ~Job() = default;
  virtual void advance(const int64_t* max_sweeps, double seconds, double* reports) = 0;
  virtual void write_blocks(const bool* chosen, const Tensor& blocks) = 0;
  virtual void write_solutions(const bool* chosen, const Tensor& matrices) = 0;
};

// U is the type of the user's matrices, and T that of the sweeps.
template <class U, class T>
class TypedJob : public Job {
 public:
  TypedJob(Inputs inputs, Settings settings)
      : inputs_(std::move(inputs)),
        layout_{inputs_.layout, inputs_.scale},
        settings_(settings),
        tasks_(inputs_.scale.size(0)) {
    prefer_huge_pages(inputs_.dual.data_ptr(), inputs_.dual.numel() * sizeof(T));
  }

  void advance(const int64_t* max_sweeps, double seconds, double* reports) override {
    const auto deadline = deadline_in(seconds);
    // Many blocks get a thread each. A few large ones take turns at all of them.
    const int threads = torch_threads();
    const bool across = count() >= within();
    std::atomic<bool> begun{false};
    share_out(count(), across ? threads : 1, [&](int64_t b, int) {
      if (tasks_[b] && (tasks_[b]->report.status != Status::kRunning ||
                        tasks_[b]->report.sweeps >= max_sweeps[b]))
        return;
      if (begun.exchange(true) && Clock::now() > deadline) return;
      Task<T>& running = task(b, across ? 1 : threads);
      running.advance(max_sweeps[b], deadline);
      if (running.report.status == Status::kConverged) {
        running.report.linear = linear_terms(source(b), running.precision(), across ? 1 : within());
      }
    });
    for (int64_t b = 0; b < count(); ++b) {
      const Report report = tasks_[b] ? tasks_[b]->report : Report{};
      const double row[] = {static_cast<double>(report.status),
                            static_cast<double>(report.sweeps),
                            report.estimate,
                            report.gap,
                            report.linear,
                            static_cast<double>(report.effort.passes),
                            static_cast<double>(report.effort.updates)};
      for (size_t field = 0; field < std::size(row); ++field)
        reports[field * count() + b] = row[field];
    }
  }

  // Writes the chosen precisions, as they stand and rescaled, into successive identity matrices.
  void write_blocks(const bool* chosen, const Tensor& blocks) override {
    for (int64_t b = 0, next = 0; b < count(); ++b) {
      if (!chosen[b]) continue;
      const Rows<U> out = member_of<U>(blocks, next++);
      task(b, 1).precision().for_each_entry([&](int i, int j, T value) { out[i][j] = value; });
    }
  }

  // Writes the chosen precisions, in the user's units, to their places in the batch.
  void write_solutions(const bool* chosen, const Tensor& matrices) override {
    const int threads = count() > 8 ? torch_threads() : 1;
    share_out(count(), threads, [&](int64_t b, int) {
      if (!chosen[b]) return;
      write_precision(layout_.place(b), task(b, 1).precision(), member_of<U>(matrices, member(b)),
                      threads > 1 ? 1 : within());
    });
  }

 private:
  int64_t count() const { return static_cast<int64_t>(tasks_.size()); }

  // The threads that could share a block.
  int within() const {
    const int64_t size = inputs_.scale.size(1);
    return static_cast<int>(std::clamp<int64_t>(size / kRowsPerWorker, 1, torch_threads()));
  }

  int64_t member(int64_t b) const { return layout_.member(b); }

  Source<U> source(int64_t b) const {
    return {layout_.place(b), member_of<const U>(inputs_.S, member(b)),
            penalty_of<U>(inputs_.penalty, member(b))};
  }

  // Tasks are made when first needed, so that only the running ones hold working memory.
  Task<T>& task(int64_t b, int threads) {
    if (!tasks_[b]) {
      auto block = std::make_unique<Block<T>>(source(b), threads);
      Start<T> start = inputs_.start_precision ? warm_start(*block, b) : Start<T>(block->size);
      tasks_[b] =
          make_task(std::move(block), member_of<T>(inputs_.dual, b), std::move(start), settings_);
    }
    return *tasks_[b];
  }

  Start<T> warm_start(const Block<T>& block, int64_t b) const {
    const int64_t at = inputs_.start_is_cut ? b : member(b);
    const Rows<const U> precision = member_of<const U>(*inputs_.start_precision, at);
    const Rows<const U> covariance = member_of<const U>(*inputs_.start_covariance, at);
    std::vector<int64_t> all(block.size);
    std::iota(all.begin(), all.end(), 0);
    const std::vector<double> ones(block.size, 1.0);
    const Place place =
        inputs_.start_is_cut ? Place{all.data(), ones.data(), block.size} : layout_.place(b);
    // GLASSO does better from the identity than from a distant W, such as a primal method's first.
    const bool useful = settings_.algorithm != Algorithm::kGlasso ||
                        Start<T>::is_useful(block, place, precision, covariance);
    return useful ? Start<T>(block, place, precision, covariance) : Start<T>(block.size);
  }

  const Inputs inputs_;
  const Layout layout_;
  const Settings settings_;
  std::vector<std::unique_ptr<Task<T>>> tasks_;
};

}  // namespace torchglasso
