// The duality gap of a sparse precision, from δ² = tr((ΘW − I)²). certificate.py has the theory.
#pragma once

#include <limits>
#include <numeric>

#include "block.h"

namespace torchglasso {

// Puts the dual exactly on the boundary wherever Θ is not zero, so that the slack term vanishes.
template <class T>
void pin_support(const Block<T>& block, const SparseMatrix<T>& precision, Rows<T> dual) {
  block.for_each_row([&](int j) {
    const Box<T> box = block.box(j);
    for (auto [i, value] : precision.rows[j]) dual[j][i] = box.face(i, value);
  });
}

// Two sizes of E = ΘW − I.
struct Residual {
  double delta;  // √tr(E²) = √ΣEᵢⱼEⱼᵢ, from above: it adds what cancellation may have lost.
  double norm;   // Frobenius's.
};

// E is formed a band of rows, and its mirror image, at a time.
template <class T>
Residual residual_of(const Block<T>& block, const SparseMatrix<T>& precision, Rows<T> dual) {
  constexpr int kBand = 4 * kPadding;
  const int bands = (block.width + kBand - 1) / kBand;
  std::vector<Combination<T>> products(block.width);  // Row i of ΘW.
  block.for_each_row([&](int i) {
    products[i].reserve(precision.rows[i].size() + 1);
    products[i].add(precision.diagonal[i], dual[i]);
    for (auto [k, value] : precision.rows[i]) products[i].add(value, dual[k]);
  });

  std::vector<double> totals(bands), squares(bands);
  std::vector<Buffer<T>> scratch(block.workers);
  share_out(bands, block.workers, [&](int64_t item, int worker) {
    const int first = (bands - 1 - static_cast<int>(item)) * kBand;  // The longest first.
    const int end = std::min(first + kBand, block.width), height = end - first;
    scratch[worker].reserve(static_cast<size_t>(height) * (end + 2 * kPadding));
    const Rows<T> band{scratch[worker], end}, columns{band[height], height};
    const Rows<T> mirror{columns[kPadding], kPadding};
    for (int i = first; i < end; ++i) {
      products[i].evaluate(0, end, band[i - first]);
      if (i < block.size) band[i - first][i] -= 1;
    }
    for (int top = 0; top < end; top += kPadding) {
      const bool above = top < first;  // Such entries stand for their mirror images too.
      for (int r = 0; r < kPadding; ++r) {
        if (above) {
          products[top + r].evaluate(first, end, columns[r]);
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
  const double largest = *std::max_element(precision.diagonal.begin(), precision.diagonal.end());
  const double norm = std::sqrt(std::accumulate(squares.begin(), squares.end(), 0.0));
  const double lost = 4 * std::numeric_limits<T>::epsilon() * std::abs(largest) * norm;
  return {std::sqrt(std::abs(std::accumulate(totals.begin(), totals.end(), 0.0)) + lost), norm};
}

// Returns −δ − log(1 − δ) from above, or inf. It bounds the gap if Θ is positive definite.
inline double gap_from_residual(double delta) {
  if (!(delta < 1)) return std::numeric_limits<double>::infinity();
  if (delta < 0.01) return delta * delta * (0.5 + delta / (3 * (1 - delta)));
  return -delta - std::log1p(-delta);
}

}  // namespace torchglasso
