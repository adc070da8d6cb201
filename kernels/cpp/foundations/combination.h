// Weighted sums of dense rows, which every algorithm is made of.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "simd.h"

namespace torchglasso {

template <class T>
struct Term {
  const T* row;
  T weight;
  // Built in place: a copy would have to wait for both halves to be stored.
  Term(const T* from = nullptr, T factor = 0) : row(from), weight(factor) {}
};

// Short rows come from the cache: keep a strip of the sum in registers, and visit every row.
template <class T, int Vectors, class TermAt>
void combine_strip(size_t count, TermAt term, int at, T* out) {
  Vec<T> total[Vectors] = {};
  for (size_t k = 0; k < count; ++k) {
    const auto [row, weight] = term(k);
#pragma GCC unroll 8
    for (int v = 0; v < Vectors; ++v) total[v] += weight * load(row + at + v * kLanes<T>);
  }
#pragma GCC unroll 8
  for (int v = 0; v < Vectors; ++v) store(out + v * kLanes<T>, total[v]);
}

// Long rows come from memory: read a few from end to end, which the prefetcher can follow.
template <class T, int Count, bool Adds, class TermAt>
void accumulate_rows(size_t first, TermAt term, int begin, int end, T* out) {
  std::array<Term<T>, Count> terms;
  for (int t = 0; t < Count; ++t) terms[t] = term(first + t);
  for (int at = begin; at < end; at += kLanes<T>) {
    Vec<T> total = Adds ? load(out + (at - begin)) : Vec<T>{};
#pragma GCC unroll 8
    for (int t = 0; t < Count; ++t) total += terms[t].weight * load(terms[t].row + at);
    store(out + (at - begin), total);
  }
}

// Starts a sum of long rows with its first `count` terms, of which there are at most Most.
template <class T, int Most, class TermAt>
void begin_sum(int count, TermAt term, int begin, int end, T* out) {
  if (count == Most) return accumulate_rows<T, Most, false>(0, term, begin, end, out);
  if constexpr (Most > 0) begin_sum<T, Most - 1>(count, term, begin, end, out);
}

// Sums term(0), …, term(count − 1). Writes the entries begin, …, end − 1, a whole number of
// vectors, from out[0] on.
template <class T, class TermAt>
void combine_rows(size_t count, TermAt term, int begin, int end, T* out) {
  constexpr int kLongRow = 2048 / sizeof(T), n = kLanes<T>;
  if (end - begin >= kLongRow) {
    size_t first = count ? (count - 1) % 8 + 1 : 0;
    begin_sum<T, 8>(static_cast<int>(first), term, begin, end, out);
    for (; first < count; first += 8) accumulate_rows<T, 8, true>(first, term, begin, end, out);
    return;
  }
  int at = begin;
  for (; at + 8 * n <= end; at += 8 * n) combine_strip<T, 8>(count, term, at, out + (at - begin));
  for (; at + 4 * n <= end; at += 4 * n) combine_strip<T, 4>(count, term, at, out + (at - begin));
  for (; at + 2 * n <= end; at += 2 * n) combine_strip<T, 2>(count, term, at, out + (at - begin));
  if (at < end) combine_strip<T, 1>(count, term, at, out + (at - begin));
}

// A sum whose terms are listed one by one.
template <class T>
class Combination {
 public:
  void clear() { terms_.clear(); }
  void reserve(size_t terms) { terms_.reserve(terms); }
  void add(T weight, const T* row) { terms_.emplace_back(row, weight); }

  void evaluate(int begin, int end, T* out) const {
    combine_rows<T>(
        terms_.size(), [terms = terms_.data()](size_t k) { return terms[k]; }, begin, end, out);
  }

 private:
  std::vector<Term<T>> terms_;
};

}  // namespace torchglasso
