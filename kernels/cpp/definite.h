// Proofs that a sparse symmetric matrix is positive definite.
#pragma once

#include <numeric>

#include "block.h"

namespace torchglasso {

// Looks for weights v > 0 under which each diagonal entry dominates its row, θᵢᵢvᵢ > Σ|θᵢⱼ|vⱼ. Then
// Gershgorin's discs exclude zero. Gauss–Seidel on θᵢᵢvᵢ − Σ|θᵢⱼ|vⱼ = 1 finds them if they exist.
template <class T>
bool is_dominant(const SparseMatrix<T>& matrix) {
  constexpr int kMaxPasses = 30;
  std::vector<double> weights(matrix.size(), 1.0);
  double last_growth = 0;
  for (int pass = 0; pass < kMaxPasses; ++pass) {
    bool dominant = true;
    double growth = 0;
    for (int i = 0; i < matrix.size(); ++i) {
      double others = 0;
      for (auto [j, value] : matrix.rows[i]) others += std::abs(value) * weights[j];
      dominant &= matrix.diagonal[i] * weights[i] > (1 + 1e-6) * others;
      // Passes alternate: one improves the weights, and the next tests them unchanged.
      if (pass % 2 == 0) continue;
      if (!(matrix.diagonal[i] > 0)) return false;
      growth += (1 + others) / matrix.diagonal[i] - weights[i];
      weights[i] = (1 + others) / matrix.diagonal[i];
    }
    if (pass % 2 == 0 && dominant) return true;
    if (pass % 2 == 1 && pass > 3 && growth > 0.9 * last_growth) return false;
    if (pass % 2 == 1) last_growth = growth;
  }
  return false;
}

// Factorises RᵀR in dense storage, skipping zero multipliers. With the variables in order of
// degree, a sparse matrix fills in only its densely connected core.
template <class T>
class Cholesky {
 public:
  Cholesky(const SparseMatrix<T>& matrix, int workers)
      : size_(matrix.size()), width_(padded(size_)), workers_(workers), R_(width_, width_) {
    std::vector<int> order(size_), place(size_);
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(),
                     [&](int i, int j) { return matrix.rows[i].size() < matrix.rows[j].size(); });
    for (int i = 0; i < size_; ++i) place[order[i]] = i;
    share_out(width_ / kPadding, workers, [&](int64_t panel, int) {
      const int first = static_cast<int>(panel) * kPadding;
      for (int i = first; i < first + kPadding; ++i) {
        std::fill(R_[i] + first, R_[i] + width_, T(0));
        R_[i][i] = i < size_ ? matrix.diagonal[order[i]] : 1;
        if (i >= size_) continue;
        for (auto [j, value] : matrix.rows[order[i]]) {
          if (place[j] > i) R_[i][place[j]] = value;
        }
      }
    });
  }

  bool succeeds() {
    for (int first = 0; first < size_; first += kPadding) {
      subtract_earlier_rows(first);
      if (!factorise_panel(first)) return false;
    }
    return true;
  }

 private:
  static constexpr int kGroup = 8;  // Rows updated together, which share each load.

  struct Multipliers {
    const T* row;
    T values[kGroup];
  };

  void subtract_earlier_rows(int first) {
    constexpr int kGroups = kPadding / kGroup, kStrip = 2 * kPadding;
    for (int g = 0; g < kGroups; ++g) earlier_[g].clear();
    for (int k = 0; k < first; ++k) {
      for (int g = 0; g < kGroups; ++g) {
        const T* values = R_[k] + first + g * kGroup;
        if (std::all_of(values, values + kGroup, [](T value) { return value == 0; })) continue;
        earlier_[g].push_back({R_[k], {}});
        std::copy_n(values, kGroup, earlier_[g].back().values);
      }
    }
    const bool large = earlier_[0].size() * (width_ - first) > 20'000;
    share_out(
        (width_ - first + kStrip - 1) / kStrip, large ? workers_ : 1, [&](int64_t strip, int) {
          const int begin = first + static_cast<int>(strip) * kStrip;
          const int end = std::min(begin + kStrip, width_);
          for (int g = 0; g < kGroups; ++g) {
            constexpr int kVectors = kVectorBytes == 64 ? 2 : 1;  // As many as the registers hold.
            int at = begin;
            for (; at + kVectors * kLanes<T> <= end; at += kVectors * kLanes<T>) {
              subtract<kVectors>(earlier_[g], first + g * kGroup, at);
            }
            if (at < end) subtract<1>(earlier_[g], first + g * kGroup, at);
          }
        });
  }

  template <int Vectors>
  void subtract(const std::vector<Multipliers>& earlier, int top, int at) {
    Vec<T> totals[kGroup][Vectors] = {};
    for (const Multipliers& term : earlier) {
#pragma GCC unroll 2
      for (int v = 0; v < Vectors; ++v) {
        const Vec<T> entries = load(term.row + at + v * kLanes<T>);
#pragma GCC unroll 8
        for (int r = 0; r < kGroup; ++r) totals[r][v] += term.values[r] * entries;
      }
    }
#pragma GCC unroll 8
    for (int r = 0; r < kGroup; ++r) {
#pragma GCC unroll 2
      for (int v = 0; v < Vectors; ++v) {
        T* target = R_[top + r] + at + v * kLanes<T>;
        store(target, load(target) - totals[r][v]);
      }
    }
  }

  bool factorise_panel(int first) {
    for (int i = first; i < std::min(first + kPadding, size_); ++i) {
      combination_.clear();
      combination_.add(1, R_[i]);
      T pivot = R_[i][i];
      for (int k = first; k < i; ++k) {
        if (R_[k][i] != 0) combination_.add(-R_[k][i], R_[k]), pivot -= R_[k][i] * R_[k][i];
      }
      if (!(pivot > 0)) return false;
      combination_.evaluate(first, width_, row_);
      const T scale = 1 / std::sqrt(pivot);
      for (int j = first; j < width_; ++j) R_[i][j] = row_[j - first] * scale;
      std::fill(R_[i] + first, R_[i] + i, T(0));
    }
    return true;
  }

  const int size_, width_, workers_;
  Matrix<T> R_;
  Buffer<T> row_{static_cast<size_t>(width_)};
  std::vector<Multipliers> earlier_[kPadding / kGroup];
  Combination<T> combination_;
};

template <class T>
bool is_positive_definite(const SparseMatrix<T>& matrix, int workers) {
  return (matrix.size() > 64 && is_dominant(matrix)) || Cholesky<T>(matrix, workers).succeeds();
}

}  // namespace torchglasso
