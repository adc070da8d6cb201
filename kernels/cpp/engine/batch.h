// A batch that is taken as the user gave it: its problems are read and split here, and their blocks
// shared among torch's threads. The forward and the backward pass are each a kind of batch.
#pragma once

#include <map>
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
    if (!run_packs(deadline)) return false;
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
    const auto left = std::count_if(items_.begin(), items_.end(), [](auto& x) { return !x.done; });
    share_out(items_.size() - threaded_, std::clamp<int64_t>(left, 1, threads_),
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
    std::function<void(Rows<U>)> write_dual{};  // If its dual point has been kept back.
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

  // Returns the lanes of the pack that a small block may join, which say its type, or else 0.
  virtual int lanes_for(const Item& item) const = 0;
  // Works on blocks of one size and type together, and marks those that it has finished.
  virtual void run_pack(const std::vector<Item*>& items, int lanes) = 0;

  // Problem b's matrix in a contiguous batch.
  template <class T>
  Rows<T> matrix_of(const Tensor& matrices, int64_t b) const {
    return {static_cast<T*>(matrices.data_ptr()) + b * size_ * size_, size_};
  }

  template <class T>
  Rows<T> cleared(const Tensor& matrices, int64_t b, int threads) const {
    const Rows<T> matrix = matrix_of<T>(matrices, b);
    const int parts = std::clamp(size_ / 256, 1, threads);
    for_each_row(parts, parts, [&](int64_t part) {
      std::fill(matrix[size_ * part / parts], matrix[size_ * (part + 1) / parts], T(0));
    });
    return matrix;
  }

  const int64_t count_;
  const int size_;
  std::vector<Item> items_;

 private:
  static constexpr int kTooSmallToShare = 1 << 11;  // Entries. Waking a thread would cost more.

  struct Group {
    int lanes;
    std::vector<Item*> items;
  };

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
    const Room room{&numbers_[2 * b * size_], &numbers_[(2 * b + 1) * size_],
                    &variables_[b * size_]};
    const Rows<const U> penalty{penalty_.data + b * penalty_step_, penalty_.stride};
    members_[b] = Member<U>(matrix_of<const U>(inputs_->S, b), penalty, size_, options_, known,
                            room, threads);
    if (!prepare(b, members_[b], threads)) members_[b] = {};
  }

  void read_members() {
    members_.resize(count_);
    numbers_.reserve(2 * count_ * size_);
    variables_.reserve(count_ * size_);
    items_.reserve(count_);
    penalty_ = penalty_of<U>(inputs_->penalty, 0);
    penalty_step_ = penalty_of<U>(inputs_->penalty, 1).data - penalty_.data;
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
    form_packs();
  }

  // A pack costs the same however empty it is. The smallest blocks always go in one, so that their
  // answers owe nothing to their neighbours. Larger ones gain only if it is mostly full.
  void form_packs() {
    std::map<std::pair<int, int>, std::vector<Item*>> alike;
    for (Item& item : items_) {
      if (item.source.size <= kLargestInPack)
        alike[{item.source.size, lanes_for(item)}].push_back(&item);
    }
    for (const auto& [kind, items] : alike) {
      const auto [size, lanes] = kind;
      for (auto next = items.begin(); lanes && next != items.end();) {
        const int count = std::min<int64_t>(lanes, items.end() - next);
        if (size <= kAlwaysInPack || 40 * count >= size * lanes)
          packs_.push_back({lanes, {next, next + count}});
        next += count;
      }
    }
  }

  // Returns true once none is left.
  bool run_packs(Clock::time_point deadline) {
    constexpr size_t kBetweenPauses = 256;
    while (!packs_.empty()) {
      const size_t kept = packs_.size() - std::min(packs_.size(), kBetweenPauses);
      share_out(packs_.size() - kept, threads_,
                [&](int64_t k, int) { run_pack(packs_[kept + k].items, packs_[kept + k].lanes); });
      packs_.resize(kept);
      if (Clock::now() > deadline) return false;
    }
    return true;
  }

  std::optional<Inputs> inputs_;
  const ReadOptions options_;
  const int threads_;
  std::vector<Member<U>> members_;
  Buffer<double> numbers_;  // Every member's `Room`.
  Buffer<int64_t> variables_;
  Rows<const U> penalty_;  // The first problem's, and the distance to the next.
  int64_t penalty_step_ = 0;
  std::vector<Group> packs_;  // Those that have yet to run.
  int64_t threaded_ = 0;      // The first items, which have every thread in turn.
};

}  // namespace torchglasso
