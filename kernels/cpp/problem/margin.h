// Which entries of a nearly optimal precision are edges, and how sure that is.
#pragma once

#include <limits>

#include "block.h"

namespace torchglasso {

// Returns how near any penalised entry is to changing sides: an edge to vanishing, or the dual of
// another entry to the boundary of its box.
template <class T>
T support_margin(const Block<T>& block, const SparseMatrix<T>& precision, Rows<T> dual) {
  constexpr T kFar = std::numeric_limits<T>::max();
  Buffer<T> room(block.width);
  Vec<T> margin = splat(kFar);
  for (int j = 0; j < block.size; ++j) {
    const Box<T> box = block.box(j);
    for (int at = 0; at < block.width; at += kLanes<T>) {
      store(room + at, box.radii(at) - magnitude(load(dual[j] + at) - load(box.centre + at)));
    }
    // As ΘW − I measures errors, a larger diagonal magnifies one in Θ.
    for (auto [i, value] : precision.rows[j]) room[i] = std::abs(value) / precision.diagonal[j];
    room[j] = kFar;
    for (int at = 0; at < block.width; at += kLanes<T>) {
      margin = box.radii(at) > 0 ? smaller(margin, load(room + at)) : margin;
    }
  }
  return least<T>(margin);
}

// An unpenalised entry is free to move even if it happens to be zero. This lists those too.
template <class T>
void add_free_zeros(const Block<T>& block, SparseMatrix<T>& precision) {
  std::vector<int> listed_in(block.size, -1);
  for (int j = 0; j < block.size; ++j) {
    const Box<T> box = block.box(j);
    listed_in[j] = j;
    for (auto [i, value] : precision.rows[j]) listed_in[i] = j;
    for_each_where<T>(
        block.size, [box](int at) { return box.radii(at) == 0; },
        [&](int i) {
          if (listed_in[i] != j) precision.rows[j].push_back({i, T(0)});
        });
  }
}

}  // namespace torchglasso
