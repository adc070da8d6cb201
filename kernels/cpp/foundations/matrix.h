// Dense and sparse storage, and the row operations that every algorithm is made of.
#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <vector>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "simd.h"

namespace torchglasso {

// Asks for huge pages, which spare a large matrix most of its page faults and TLB misses.
inline void prefer_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr size_t page = 4096;
  const size_t skip = -reinterpret_cast<uintptr_t>(start) % page;
  if (bytes >= 3 << 20) madvise(static_cast<char*>(start) + skip, bytes - page, MADV_HUGEPAGE);
#endif
}

// An aligned array that is not initialised.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size) { reserve(size); }

  // Makes room for this many entries. If that takes more memory, the contents are lost.
  void reserve(size_t size) {
    if (size <= capacity_) return;
    capacity_ = std::max(size, 2 * capacity_);
    data_.reset(static_cast<T*>(::operator new(capacity_ * sizeof(T), kAlignment)));
    prefer_huge_pages(data_.get(), capacity_ * sizeof(T));
  }

  operator T*() const { return data_.get(); }
  T* data() const { return data_.get(); }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(T* data) const { ::operator delete(data, kAlignment); }
  };
  std::unique_ptr<T, Free> data_;
  size_t capacity_ = 0;
};

// A view of a matrix stored by rows.
template <class T>
struct Rows {
  T* data = nullptr;
  int64_t stride = 0;

  T* operator[](int64_t row) const { return data + row * stride; }
};

// A matrix that owns its padded rows, and is not initialised.
template <class T>
class Matrix : public Rows<T> {
 public:
  Matrix() = default;
  Matrix(int rows, int columns) {
    // An odd number of paddings keeps a column's entries from all sharing a few cache sets.
    this->stride = padded(columns) | kPadding;
    storage_.reserve(rows * this->stride);
    this->data = storage_;
  }

 private:
  Buffer<T> storage_;
};

template <class T>
struct Entry {
  int32_t index;
  T value;
};

template <class T>
using SparseVector = std::vector<Entry<T>>;

// A symmetric matrix: its diagonal, and each row's other non-zeros.
template <class T>
struct SparseMatrix {
  std::vector<T> diagonal;
  std::vector<SparseVector<T>> rows;

  SparseMatrix() = default;
  explicit SparseMatrix(int size) : diagonal(size, T(1)), rows(size) {}

  int size() const { return static_cast<int>(diagonal.size()); }

  // Replaces the off-diagonal part of row and column j.
  void set_column(int j, const SparseVector<T>& column) {
    for (const auto& old : rows[j]) {
      auto& row = rows[old.index];
      *std::find_if(row.begin(), row.end(), [j](auto e) { return e.index == j; }) = row.back();
      row.pop_back();
    }
    for (const auto& [i, value] : column) rows[i].push_back({j, value});
    rows[j] = column;
  }
};

// A weighted sum of dense rows.
template <class T>
class Combination {
 public:
  void clear() { terms_.clear(); }
  void reserve(size_t terms) { terms_.reserve(terms); }
  void add(T weight, const T* row) { terms_.emplace_back(row, weight); }

  // Writes the sum's entries begin, …, end − 1, a whole number of vectors, from out[0] on.
  void evaluate(int begin, int end, T* out) const {
    if (end - begin >= kLongRow && !terms_.empty()) return stream(begin, end, out);
    int at = begin;
    for (; at + 8 * kLanes<T> <= end; at += 8 * kLanes<T>) strip<8>(at, out + (at - begin));
    for (; at + 4 * kLanes<T> <= end; at += 4 * kLanes<T>) strip<4>(at, out + (at - begin));
    for (; at + 2 * kLanes<T> <= end; at += 2 * kLanes<T>) strip<2>(at, out + (at - begin));
    if (at < end) strip<1>(at, out + (at - begin));
  }

 private:
  static constexpr int kLongRow = 2048 / sizeof(T);

  // Short rows come from the cache: keep a strip of the sum in registers, and visit every row.
  template <int Vectors>
  void strip(int at, T* out) const {
    Vec<T> total[Vectors] = {};
    for (const auto& [row, weight] : terms_) {
#pragma GCC unroll 8
      for (int v = 0; v < Vectors; ++v) total[v] += weight * load(row + at + v * kLanes<T>);
    }
#pragma GCC unroll 8
    for (int v = 0; v < Vectors; ++v) store(out + v * kLanes<T>, total[v]);
  }

  // Long rows come from memory: read a few from end to end, which the prefetcher can follow.
  void stream(int begin, int end, T* out) const {
    std::fill(out, out + (end - begin), T(0));
    size_t first = 0;
    for (; first + 8 <= terms_.size(); first += 8) accumulate<8>(first, begin, end, out);
    for (; first + 4 <= terms_.size(); first += 4) accumulate<4>(first, begin, end, out);
    for (; first + 2 <= terms_.size(); first += 2) accumulate<2>(first, begin, end, out);
    if (first < terms_.size()) accumulate<1>(first, begin, end, out);
  }

  struct Term {
    const T* row;
    T weight;
    // Built in place: a copy would have to wait for both halves to be stored.
    Term(const T* from = nullptr, T factor = 0) : row(from), weight(factor) {}
  };

  template <int Count>
  void accumulate(size_t first, int begin, int end, T* out) const {
    Term terms[Count];
    std::copy_n(terms_.begin() + first, Count, terms);
    for (int at = begin; at < end; at += kLanes<T>) {
      Vec<T> total = load(out + (at - begin));
#pragma GCC unroll 8
      for (int t = 0; t < Count; ++t) total += terms[t].weight * load(terms[t].row + at);
      store(out + (at - begin), total);
    }
  }

  std::vector<Term> terms_;
};

// Transposes a rows × columns matrix. Both sizes are whole numbers of vectors.
template <class T>
void transpose(const T* from, int64_t from_stride, int rows, int columns, T* to,
               int64_t to_stride) {
  for (int j = 0; j < columns; j += kLanes<T>) {
    for (int i = 0; i < rows; i += kLanes<T>) {
      transpose_square(from + i * from_stride + j, from_stride, to + j * to_stride + i, to_stride);
    }
  }
}

}  // namespace torchglasso
