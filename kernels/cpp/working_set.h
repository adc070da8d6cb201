// Selective updates (Fujiwara et al. 2017): a column's lasso runs on the few coefficients that are
// likely to be non-zero. The others are only checked, and the worst violators join.
#pragma once

#include "block.h"

namespace torchglasso {

template <class T>
class WorkingSet {
 public:
  SparseVector<T> members;

  explicit WorkingSet(int width) : included_(width, false), candidates_(width + 1) {}

  // Starts column j from its last coefficients.
  void open(int j, const SparseVector<T>& coefficients) {
    column_ = j;
    members = coefficients;
    mark(true);
  }

  // Notes a coefficient, by how much it wants to move, unless it is in the set.
  void propose(int i, T urgency) {
    candidates_[proposed_] = {i, urgency};
    proposed_ += !included_[i];
  }

  size_t proposed() const { return proposed_; }

  T proposed_squares() const {
    T total = 0;
    for (size_t c = 0; c < proposed_; ++c) total += candidates_[c].value * candidates_[c].value;
    return total;
  }

  // Admits the most urgent candidates, and forgets the rest.
  void admit(size_t most) {
    Entry<T>* first = candidates_;
    if (proposed_ > most) {
      std::nth_element(first, first + most, first + proposed_,
                       [](auto a, auto b) { return a.value > b.value; });
    }
    for (size_t c = 0; c < std::min(proposed_, most); ++c) {
      members.push_back({first[c].index, 0});
      included_[first[c].index] = true;
    }
    proposed_ = 0;
  }

  void drop_zeros() {
    size_t kept = 0;
    for (const auto member : members) {
      included_[member.index] = member.value != 0;
      members[kept] = member;
      kept += member.value != 0;
    }
    members.resize(kept);
  }

  void close() {
    mark(false);
    proposed_ = 0;
  }

 private:
  void mark(bool included) {
    included_[column_] = included;
    for (const auto& member : members) included_[member.index] = included;
  }

  int column_ = 0;
  std::vector<int16_t> included_;
  Buffer<Entry<T>> candidates_;
  size_t proposed_ = 0;
};

}  // namespace torchglasso
