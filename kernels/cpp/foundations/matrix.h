// Dense and sparse storage.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <vector>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "combination.h"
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
    // An aligned allocation would miss the allocator's fast path, which small blocks depend on.
    storage_.reset(new char[capacity_ * sizeof(T) + kAlignment - 1]);
    char* const start = storage_.get();
    data_ = reinterpret_cast<T*>(start + -reinterpret_cast<uintptr_t>(start) % kAlignment);
    prefer_huge_pages(data_, capacity_ * sizeof(T));
  }

  operator T*() const { return data_; }
  T* data() const { return data_; }

 private:
  static constexpr size_t kAlignment = 64;
  std::unique_ptr<char[]> storage_;
  T* data_ = nullptr;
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

  template <class Visit>
  void for_each_in_row(int i, Visit visit) const {
    visit(i, i, diagonal[i]);
    for (auto [j, value] : rows[i]) visit(i, j, value);
  }

  void copy_row(int i, T* out) const {
    std::fill_n(out, size(), T(0));
    for_each_in_row(i, [out](int, int j, T value) { out[j] = value; });
  }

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
