// Copies the same scattered entries out of many rows.
#pragma once

#include "matrix.h"

namespace torchglasso {

// Successive entries that lie in one vector of a row form a run, which costs a single load and
// shuffle. So the nearer that the indices are to ascending, the faster this is.
template <class T>
class Picker {
 public:
  void aim(const SparseVector<T>& entries) {
    const int size = static_cast<int>(entries.size());
    words_.reserve((size + kLanes<T>)*kWords);
    runs_.reserve(size + 1);
    count_ = 0;
    for (int a = 0, last = -1; a < size; ++a) {
      const int index = entries[a].index, from = index & -kLanes<T>;
      for (int w = 0; w < kWords; ++w) words_[a * kWords + w] = index * kWords + w;
      runs_[count_].from = from, runs_[count_].to = a;
      count_ += from != std::exchange(last, from);
    }
    // What follows the last entry must be entries too: two halves of doubles can make a NaN.
    for (int w = 0; w < kLanes<int32_t>; ++w) words_[size * kWords + w] = w;
    runs_[count_].to = size;
  }

  // The number of runs that cover the first `end` entries.
  int runs_below(int end) const {
    auto begins_below = [end](Run run) { return run.to < end; };
    return static_cast<int>(std::partition_point(&runs_[0], &runs_[count_], begins_below) - runs_);
  }

  // Writes the entries of the first runs, and after them up to a vector of the row's others.
  void pick(const T* row, int runs, T* out) const {
    const int32_t* words = words_;
#if defined(__AVX2__)
    for (const Run *run = runs_, *end = run + runs; run < end; ++run) {
      store(out + run->to, permute<T>(load(row + run->from), load(words + run->to * kWords)));
    }
#else
    for (int a = 0, end = runs_[runs].to; a < end; ++a) out[a] = row[words[a * kWords] / kWords];
#endif
  }

 private:
  static constexpr int kWords = sizeof(T) / sizeof(int32_t);

  struct Run {
    int from, to;
  };

  Buffer<int32_t> words_;
  Buffer<Run> runs_;
  int count_ = 0;
};

}  // namespace torchglasso
