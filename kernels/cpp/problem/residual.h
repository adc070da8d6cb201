// The size of a residual E whose entries are cheap to form, without holding all of it.
#pragma once

#include <cmath>
#include <limits>
#include <numeric>

#include "../foundations/matrix.h"
#include "../foundations/parallel.h"

namespace torchglasso {

// Two sizes of a square matrix E.
struct Residual {
  double delta;  // √tr(E²) = √ΣEᵢⱼEⱼᵢ, from above: it adds what cancellation may have lost.
  double norm;   // Frobenius's.

  template <class T>
  static Residual of(double crossed, double squares, double largest) {
    const double norm = std::sqrt(squares);
    const double lost = 4 * std::numeric_limits<T>::epsilon() * std::abs(largest) * norm;
    return {std::sqrt(std::abs(crossed) + lost), norm};
  }
};

// E is formed a band of rows, and its mirror image, at a time. row_of(i, begin, end, out) writes a
// part of its row i, from terms of which none is above `largest`.
template <class T, class RowOf>
Residual measure(int size, int workers, double largest, RowOf row_of) {
  constexpr int kBand = 4 * kPadding;
  const int width = padded(size), bands = (width + kBand - 1) / kBand;
  auto padded_row = [&](int i, int begin, int end, T* out) {
    if (i < size) return row_of(i, begin, end, out);
    std::fill_n(out, end - begin, T(0));
  };

  std::vector<double> totals(bands), squares(bands);
  std::vector<Buffer<T>> scratch(workers);
  share_out(bands, workers, [&](int64_t item, int worker) {
    const int first = (bands - 1 - static_cast<int>(item)) * kBand;  // The longest first.
    const int end = std::min(first + kBand, width), height = end - first;
    scratch[worker].reserve(static_cast<size_t>(height) * (end + 2 * kPadding));
    const Rows<T> band{scratch[worker], end}, columns{band[height], height};
    const Rows<T> mirror{columns[kPadding], kPadding};
    for (int i = first; i < end; ++i) padded_row(i, 0, end, band[i - first]);
    for (int top = 0; top < end; top += kPadding) {
      const bool above = top < first;  // Such entries stand for their mirror images too.
      for (int r = 0; r < kPadding; ++r) {
        if (above) {
          padded_row(top + r, first, end, columns[r]);
        } else {
          std::copy_n(band[top + r - first] + first, height, columns[r]);
        }
      }
      transpose<T>(columns.data, height, kPadding, height, mirror.data, kPadding);
      Vec<T> total{}, own{}, mirrored{};
      for (int c = 0; c < height; ++c) {
        for (int at = 0; at < kPadding; at += kLanes<T>) {
          const Vec<T> entry = load(band[c] + top + at), image = load(mirror[c] + at);
          total += entry * image, own += entry * entry, mirrored += image * image;
        }
      }
      totals[item] += (above ? 2.0 : 1.0) * sum<T>(total);
      squares[item] += sum<T>(above ? own + mirrored : own);
    }
  });
  return Residual::of<T>(std::accumulate(totals.begin(), totals.end(), 0.0),
                         std::accumulate(squares.begin(), squares.end(), 0.0), largest);
}

}  // namespace torchglasso
