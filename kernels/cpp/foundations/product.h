// Products of dense matrices, a tile of registers at a time.
#pragma once

#include "matrix.h"
#include "parallel.h"

namespace torchglasso {

// A product's rows are formed this many at a time, so its left factor must have spare ones.
constexpr int kTileRows = 4;

constexpr int round_up(int size, int unit) { return (size + unit - 1) / unit * unit; }

// A matrix that is read by columns.
template <class T>
struct Transposed {
  Rows<T> matrix;
};

template <class T>
T entry(Rows<T> A, int i, int k) {
  return A[i][k];
}

template <class T>
T entry(Transposed<T> A, int i, int k) {
  return A.matrix[k][i];
}

// Adds Σₖ A[top + r][k]·B[k] to each row r of a tile, for k up to `depth`.
template <int Height, int Vectors, class T, class Left>
[[gnu::always_inline]] inline void accumulate(Left A, int top, Rows<T> B, int depth,
                                              Vec<T> (&tile)[Height][Vectors]) {
  for (int k = 0; k < depth; ++k) {
    Vec<T> right[Vectors];
#pragma GCC unroll 4
    for (int v = 0; v < Vectors; ++v) right[v] = load(B[k] + v * kLanes<T>);
#pragma GCC unroll 8
    for (int r = 0; r < Height; ++r) {
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; ++v) tile[r][v] += entry(A, top + r, k) * right[v];
    }
  }
}

template <int Height, int Vectors, class T, class Left, class Emit>
[[gnu::always_inline]] inline void multiply_tile(Left A, Rows<T> B, int depth, int i, int at,
                                                 Emit& emit) {
  Vec<T> tile[Height][Vectors] = {};
  accumulate<Height, Vectors, T>(A, i, {B.data + at, B.stride}, depth, tile);
#pragma GCC unroll 8
  for (int r = 0; r < Height; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < Vectors; ++v) emit(i + r, at + v * kLanes<T>, tile[r][v]);
  }
}

struct Span {
  int begin, end;
};

// Calls emit(i, at, vector) for a part of AB. The spans are whole tiles and whole vectors.
template <class T, class Left, class Emit>
void multiply(Left A, Rows<T> B, int depth, Span rows, Span columns, Emit emit) {
  constexpr int kWide = kVectorBytes == 64 ? 4 : 2;  // As many as the registers hold.
  int at = columns.begin;
  for (; at + kWide * kLanes<T> <= columns.end; at += kWide * kLanes<T>) {
    for (int i = rows.begin; i < rows.end; i += kTileRows)
      multiply_tile<kTileRows, kWide>(A, B, depth, i, at, emit);
  }
  for (; at < columns.end; at += kLanes<T>) {
    int i = rows.begin;
    for (; i + 8 <= rows.end; i += 8) multiply_tile<8, 1>(A, B, depth, i, at, emit);
    if (i < rows.end) multiply_tile<kTileRows, 1>(A, B, depth, i, at, emit);
  }
}

// A square matrix whose padding, in both directions, is zero.
template <class T>
struct Square : Matrix<T> {
  using Entry = T;
  using Number = T;
  int size = 0, height = 0, width = 0;  // The last two are whole tiles and whole vectors.

  Square() = default;
  explicit Square(int size)
      : Matrix<T>(padded(size), size),
        size(size),
        height(round_up(size, kTileRows)),
        width(round_up(size, kLanes<T>)) {
    for (int i = 0; i < std::max(height, width); ++i) {
      for (int at = 0; at < padded(size); at += kLanes<T>) store((*this)[i] + at, Vec<T>{});
    }
  }

  static T total(Vec<T> partial_sums) { return sum<T>(partial_sums); }

  // Calls visit(i, at) for each vector that holds an entry.
  template <class Visit>
  void for_each_vector(Visit visit) const {
    for (int i = 0, rows = size, columns = width; i < rows; ++i) {
      for (int at = 0; at < columns; at += kLanes<T>) visit(i, at);
    }
  }

  // Becomes AB. If that is known to be symmetric, a large one is formed only above the diagonal.
  void set_product(Rows<T> A, Rows<T> B, int workers, bool is_symmetric = false) {
    const bool mirrors = is_symmetric && size > 2 * kPadding;
    auto write = [out = Rows<T>(*this)](int i, int at, Vec<T> x) { store(out[i] + at, x); };
    auto band = [&](int64_t k, int) {
      const int top = static_cast<int>(k) * kPadding;
      const Span rows{top, std::min(top + kPadding, height)};
      multiply<T>(A, B, size, rows, {mirrors ? top : 0, width}, write);
      const int next = top + kPadding;
      if (mirrors && next < width) {
        transpose<T>((*this)[top] + next, this->stride, kPadding, width - next, (*this)[next] + top,
                     this->stride);
      }
    };
    const int bands = padded(size) / kPadding;
    if (workers > 1) return share_out(bands, workers, band);
    for (int k = 0; k < bands; ++k) band(k, 0);
  }
};

// Calls visit(i, at, mirror) for each vector of the squares on and above a matrix's diagonal, with
// the same vector of the transpose.
template <class T, class Visit>
void for_each_mirrored(Rows<T> matrix, int width, Visit visit) {
  for (int top = 0; top < width; top += kLanes<T>) {
    for (int at = top; at < width; at += kLanes<T>) {
      Vec<T> mirror[kLanes<T>];
#pragma GCC unroll 16
      for (int r = 0; r < kLanes<T>; ++r) mirror[r] = load(matrix[at + r] + top);
      swap_quarters<T>(mirror);
#pragma GCC unroll 16
      for (int r = 0; r < kLanes<T>; ++r) visit(top + r, at, mirror[r]);
    }
  }
}

// Makes a square of whole vectors symmetric. combine(i, at, vector, mirror) gives its upper part.
template <class T, class Combine>
void symmetrise(Rows<T> matrix, int width, Combine combine) {
  for_each_mirrored<T>(matrix, width, [=](int i, int at, Vec<T> mirror) {
    store(matrix[i] + at, combine(i, at, load(matrix[i] + at), mirror));
  });
  for (int top = 0, next = kLanes<T>; next < width; top = next, next += kLanes<T>) {
    transpose<T>(matrix[top] + next, matrix.stride, kLanes<T>, width - next, matrix[next] + top,
                 matrix.stride);
  }
}

template <class T>
void take_symmetric_part(Rows<T> matrix, int width) {
  symmetrise(matrix, width, [](int, int, Vec<T> own, Vec<T> mirror) { return (own + mirror) / 2; });
}

template <class T>
void take_symmetric_part(Square<T>& matrix) {
  take_symmetric_part<T>(matrix, matrix.width);
}

template <class T>
void mirror_lower_triangle(Square<T>& matrix) {
  symmetrise<T>(matrix, matrix.width, [](int i, int at, Vec<T> own, Vec<T> mirror) {
    return lane_numbers<T>() > T(i - at) ? mirror : own;
  });
}

}  // namespace torchglasso
