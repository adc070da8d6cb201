// Copies the same scattered entries out of many rows.
#pragma once

#include <array>

#include "matrix.h"

namespace torchglasso {

// Successive entries that lie in one vector of a row form a run, which costs a single load and
// shuffle. So the nearer that the indices are to ascending, the faster this is.
template <class T>
class Gather {
 public:
  // Chooses the entries index_of(0), …, index_of(size − 1).
  template <class IndexOf>
  void aim(int size, IndexOf index_of) {
    words_.reserve((size + kLanes<T>)*kWords);
    runs_.reserve(size + 1);
    count_ = 0;
    for (int a = 0, last = -1; a < size; ++a) {
      const int index = index_of(a), from = index & -kLanes<T>;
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

  // Writes each row's entries in the first runs, and after them up to a vector of its others.
  // Rows taken together share the reading of the indices, and their cache misses overlap.
  template <size_t Count>
  void pick(const std::array<const T*, Count> rows, int runs, Rows<T> out) const {
    const int32_t* words = words_;
#if defined(__AVX2__)
    for (const Run *run = runs_, *end = run + runs; run < end; ++run) {
      const auto [from, to] = *run;
      const Vec<int32_t> order = load(words + to * kWords);
#pragma GCC unroll 4
      for (size_t r = 0; r < Count; ++r)
        store(out[r] + to, permute<T>(load(rows[r] + from), order));
    }
#else
    for (int a = 0, end = runs_[runs].to; a < end; ++a) {
#pragma GCC unroll 4
      for (size_t r = 0; r < Count; ++r) out[r][a] = rows[r][words[a * kWords] / kWords];
    }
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
