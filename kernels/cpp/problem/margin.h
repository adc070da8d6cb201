// Which entries of a nearly optimal precision are edges, and how sure that is.
#pragma once

#include <limits>

#include "block.h"

namespace torchglasso {

// An entry that is within its error of changing sides may be on the wrong one. That hardly moves Θ,
// but it puts a whole entry of the gradient wrong. So a near tie is pursued for up to two more
// digits, or as far as rounding allows.
template <class T>
struct SupportRule {
  int size;
  double target;  // For the gap, which is δ² / 2.

  // Returns the δ that rounding alone can cause, from the largest Θᵢᵢ.
  double noise(double largest) const {
    return 8 * std::numeric_limits<T>::epsilon() * largest * std::sqrt(size);
  }

  template <class Margin>
  bool is_met(double gap, Margin margin) const {
    // δ is spread over p² entries, though not evenly. With few entries the estimate itself is
    // rougher, and a false edge can be twice as large as δ.
    const double share = std::min(3.0, 10.0 / size * std::max(1.0, 64.0 / size));
    const double entry = share * std::sqrt(2 * gap);
    if (gap <= 1e-4 * target || entry <= std::numeric_limits<T>::epsilon()) return true;
    return gap <= target && entry <= margin();
  }
};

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
