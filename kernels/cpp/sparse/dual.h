// A sparse point of the dual. Whatever is not stored is zero, which is feasible where |S| ≤ α.
#pragma once

#include "../foundations/parallel.h"
#include "entries.h"

namespace torchglasso {

struct DualEntry {
  int32_t index;
  double value, centre;  // Of W and of S.
};

// The off-diagonal entries of a row, in ascending order.
using DualRow = std::vector<DualEntry>;

template <class Row>
auto* find_entry(Row& row, int index) {
  const auto at = std::lower_bound(row.begin(), row.end(), index,
                                   [](const auto& entry, int i) { return entry.index < i; });
  return at != row.end() && at->index == index ? &*at : nullptr;
}

// Calls work(row, worker) for a range of rows. Threads take them in runs, which share neighbours.
template <class Work>
void share_rows(int first, int last, int workers, Work work) {
  constexpr int kRun = 64;
  share_out((last - first + kRun - 1) / kRun, workers, [&](int64_t run, int worker) {
    const int begin = first + static_cast<int>(run) * kRun;
    for (int j = begin; j < std::min(begin + kRun, last); ++j) work(j, worker);
  });
}

}  // namespace torchglasso
