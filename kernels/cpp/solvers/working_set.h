// Selective updates (Fujiwara et al. 2017): a column's lasso runs on the few coefficients that are
// likely to be non-zero. The others are only checked, and the worst violators join.
#pragma once

#include "../problem/block.h"

namespace torchglasso {

template <class T>
class WorkingSet {
 public:
  // Once `admit` has run, these go round in order: from just after the column to just before it.
  SparseVector<T> members;

  explicit WorkingSet(int width)
      : width_(width), included_((width + 63) / 64), values_(width), candidates_(width) {}

  // Starts column j from its last coefficients.
  void open(int j, const SparseVector<T>& coefficients) {
    column_ = j;
    members = coefficients;
    std::fill(included_.begin(), included_.end(), 0);
    flip(j);
    for (const auto& member : members) flip(member.index);
    proposed_ = 0;
  }

  // Notes, by urgency(i), each coefficient outside the set that passes a test of `for_each_where`.
  template <class Test, class Urgency>
  void propose(Test test, Urgency urgency) {
    Entry<T>* next = candidates_;
    auto note = [&](int i) { next->index = i, next->value = urgency(i), ++next; };
    for_each_where<T>(width_, test, note, included_.data());
    proposed_ = next - candidates_;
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
    const size_t count = std::min(std::exchange(proposed_, 0), most);
    auto in_order = [j = column_](auto a, auto b) {
      return static_cast<unsigned>(a.index - j) < static_cast<unsigned>(b.index - j);
    };
    if (count == 0 && std::is_sorted(members.begin(), members.end(), in_order)) return;
    for (auto [i, value] : members) values_[i] = value;
    for (size_t c = 0; c < count; ++c) values_[first[c].index] = 0, flip(first[c].index);
    members.resize(members.size() + count);
    list(0, column_, list(column_ + 1, width_, members.data()));
  }

  void drop_zeros() {
    size_t kept = 0;
    for (const auto member : members) {
      flip(member.index, member.value == 0);
      members[kept] = member;
      kept += member.value != 0;
    }
    members.resize(kept);
  }

 private:
  void flip(unsigned i, bool when = true) { included_[i / 64] ^= uint64_t{when} << i % 64; }

  // Writes out the members from `begin` to just before `end`. Returns where it stopped.
  Entry<T>* list(int begin, int end, Entry<T>* out) const {
    for (int first = begin / 64 * 64; first < end; first += 64) {
      uint64_t bits = included_[first / 64];
      if (first < begin) bits &= ~uint64_t{0} << (begin - first);
      if (end < first + 64) bits &= ~(~uint64_t{0} << (end - first));
      for (; bits; bits &= bits - 1, ++out) {
        out->index = first + __builtin_ctzll(bits), out->value = values_[out->index];
      }
    }
    return out;
  }

  int width_, column_ = 0;
  std::vector<uint64_t> included_;  // A bit for each member, and one for the column.
  Buffer<T> values_;
  Buffer<Entry<T>> candidates_;
  size_t proposed_ = 0;
};

}  // namespace torchglasso
