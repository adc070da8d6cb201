// A batch that is taken as the user gave it: its problems are read and split here, and their blocks
// shared among torch's threads. The forward and the backward pass are each a kind of batch.
#pragma once

#include <optional>

#include "../foundations/torch_glue.h"
#include "../problem/member.h"
#include "task.h"

namespace torchglasso {

// A problem's penalty, with a stride of 0 if it is a scalar. One may serve the whole batch.
template <class U>
Rows<const U> penalty_of(const Tensor& penalties, int64_t member) {
  const bool is_shared = penalties.numel() == penalties.size(-1) * penalties.size(-1);
  const Rows<const U> penalty = member_of<const U>(penalties, is_shared ? 0 : member);
  return {penalty.data, penalty.stride == 1 ? 0 : penalty.stride};
}

// Work that can pause, so that Python can be interrupted. Pausing never changes its outcome.
class Pausable {
 public:
  virtual ~Pausable() = default;
  // Returns true once the work is done, and is then not called again.
  virtual bool advance(Clock::time_point deadline) = 0;
  // Writes the dual points that it has kept back, if any, into (B, p, p) zeros.
  virtual void write_duals(const Tensor& /*matrices*/) const {}
};

// U is the type of the user's matrices.
template <class U>
class Batch : public Pausable {
 public:
  bool advance(Clock::time_point deadline) override {
    if (members_.empty()) read_members();
    std::atomic<bool> begun{false}, unfinished{false};
    auto work_on = [&](Item& item, int threads) {
      if (item.done) return;
      if (!begun.exchange(true) || Clock::now() <= deadline) {
        // Work is opened when first needed, so that only what is running holds memory.
        if (!item.work) item.work = open(item, threads);
        item.done = item.work->advance(deadline);
      }
      if (item.done) {
        item.work.reset();
      } else {
        unfinished = true;
      }
    };
    on_workers(1, [&](int) {
      for (int64_t k = 0; k < threaded_; ++k) work_on(items_[k], threads_);
    });
    share_out(items_.size() - threaded_, threads_,
              [&](int64_t k, int) { work_on(items_[threaded_ + k], 1); });
    if (!unfinished) inputs_.reset();
    return !unfinished;
  }

 protected:
  struct Item {
    int64_t member;
    Source<U> source;
    Report report{};
    std::unique_ptr<Pausable> work{};
    bool done = false;
    std::function<void(const Tensor&)> write_dual{};  // If its dual point has been kept back.
  };

  // `screening` is (B, 2, p), and holds each problem's labels and order.
  Batch(Tensor S, Tensor penalty, ReadOptions options, std::optional<Tensor> screening = {})
      : count_(S.numel() / S.size(-1) / S.size(-1)),
        size_(static_cast<int>(S.size(-1))),
        inputs_({std::move(S), std::move(penalty), std::move(screening)}),
        options_(options),
        threads_(count_ * size_ * size_ < kTooSmallToShare ? 1 : torch_threads()) {}

  // Writes a problem's outputs as if it had no edges. Returns whether to work on its blocks.
  virtual bool prepare(int64_t b, const Member<U>& member, int threads) = 0;
  virtual std::unique_ptr<Pausable> open(Item& item, int threads) = 0;

  template <class T>
  Rows<T> cleared(const Tensor& matrices, int64_t b, int threads) const {
    const Rows<T> matrix = member_of<T>(matrices, b);
    const int workers = std::clamp(size_ / 256, 1, threads);
    share_out(workers, workers, [&](int64_t part, int) {
      std::fill(matrix[size_ * part / workers], matrix[size_ * (part + 1) / workers], T(0));
    });
    return matrix;
  }

  const int64_t count_;
  const int size_;
  std::vector<Item> items_;

 private:
  static constexpr int kTooSmallToShare = 1 << 11;  // Entries. Waking a thread would cost more.

  struct Inputs {
    Tensor S, penalty;
    std::optional<Tensor> screening;
  };

  void read_member(int64_t b, int threads) {
    Screening known;
    if (inputs_->screening) {
      const Rows<const int64_t> rows = member_of<const int64_t>(*inputs_->screening, b);
      known = {rows[0], rows[1]};
    }
    members_[b] = Member<U>(member_of<const U>(inputs_->S, b), penalty_of<U>(inputs_->penalty, b),
                            size_, options_, known, threads);
    if (!prepare(b, members_[b], threads)) members_[b] = {};
  }

  void read_members() {
    members_.resize(count_);
    const bool across = count_ >= threads_;
    share_out(count_, across ? threads_ : 1,
              [&](int64_t b, int) { read_member(b, across ? 1 : threads_); });
    for (int64_t b = 0; b < count_; ++b) {
      for (Place place : members_[b].blocks) items_.push_back({b, members_[b].source(place)});
    }
    // Many blocks get a thread each. A few large ones take turns at all of them.
    int largest = 0;
    for (const Item& item : items_) largest = std::max(largest, item.source.size);
    const int within = std::min(threads_, largest / kRowsPerWorker);
    auto is_large = [&](const Item& item) { return 4 * item.source.size >= 3 * largest; };
    const int64_t large = std::partition(items_.begin(), items_.end(), is_large) - items_.begin();
    threaded_ = large < within ? large : 0;
  }

  std::optional<Inputs> inputs_;
  const ReadOptions options_;
  const int threads_;
  std::vector<Member<U>> members_;
  int64_t threaded_ = 0;  // The first items, which have every thread in turn.
};

}  // namespace torchglasso
