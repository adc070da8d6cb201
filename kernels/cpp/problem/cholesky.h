// Cholesky's factorisation, for proofs of definiteness and for inverting a start.
#pragma once

#include <limits>
#include <numeric>
#include <thread>

#include "block.h"

namespace torchglasso {

// Returns the variables 0, 1, …, size − 1.
inline std::vector<int> all_of(int size) {
  std::vector<int> variables(size);
  std::iota(variables.begin(), variables.end(), 0);
  return variables;
}

// Factorises RᵀR in dense storage, skipping zero multipliers. With the variables in order of
// degree, a sparse matrix fills in only its densely connected core.
template <class T>
class Cholesky {
 public:
  Cholesky(const SparseMatrix<T>& matrix, int workers)
      : size_(matrix.size()),
        width_(padded(size_)),
        workers_(workers),
        R_(width_, width_),
        order_(all_of(size_)) {
    std::vector<int> place(size_);
    std::stable_sort(order_.begin(), order_.end(),
                     [&](int i, int j) { return matrix.rows[i].size() < matrix.rows[j].size(); });
    for (int i = 0; i < size_; ++i) place[order_[i]] = i;
    share_out(width_ / kPadding, workers, [&](int64_t panel, int) {
      const int first = static_cast<int>(panel) * kPadding;
      for (int i = first; i < first + kPadding; ++i) {
        std::fill(R_[i] + first, R_[i] + width_, T(0));
        R_[i][i] = i < size_ ? matrix.diagonal[order_[i]] : 1;
        if (i >= size_) continue;
        for (auto [j, value] : matrix.rows[order_[i]]) {
          if (place[j] > i) R_[i][place[j]] = value;
        }
      }
    });
  }

  // Of a dense matrix on some of its variables, which are in ascending order.
  Cholesky(Rows<T> matrix, std::vector<int> variables, int workers)
      : size_(static_cast<int>(variables.size())),
        width_(padded(size_)),
        workers_(workers),
        R_(width_, width_),
        order_(std::move(variables)) {
    share_out(width_ / kPadding, workers, [&](int64_t panel, int) {
      const int first = static_cast<int>(panel) * kPadding;
      for (int i = first; i < first + kPadding; ++i) {
        std::fill(R_[i] + first, R_[i] + width_, T(0));
        R_[i][i] = 1;
        for (int j = i; j < size_; ++j) R_[i][j] = matrix[order_[i]][order_[j]];
      }
    });
  }

  // Workers take panels of rows in turn. Each subtracts the rows that are long finished, and only
  // then waits for the panels that the others are on.
  bool succeeds() {
    std::vector<Scratch> scratch(workers_);
    share_out(width_ / kPadding, workers_, [&](int64_t panel, int worker) {
      const int first = static_cast<int>(panel) * kPadding;
      const int recent = std::max(0, first - (workers_ - 1) * kPadding);
      for (auto [begin, end] : {std::pair{0, recent}, std::pair{recent, first}}) {
        while (finished_ < end && !failed_) std::this_thread::yield();
        if (!failed_) subtract_rows(begin, end, first, scratch[worker]);
      }
      if (failed_ || !factorise_panel(first, scratch[worker])) failed_ = true;
      finished_ += kPadding;
    });
    return !failed_;
  }

  // Factorises. Returns −inf if that fails, or if a pivot is no larger than the least allowed.
  double logdet(double least_pivot = 0) {
    constexpr double kIndefinite = -std::numeric_limits<double>::infinity();
    if (!succeeds()) return kIndefinite;
    double total = 0;
    for (int i = 0; i < size_; ++i) {
      const double pivot = double(R_[i][i]) * R_[i][i];
      if (!(pivot > least_pivot)) return kIndefinite;
      total += std::log(pivot);
    }
    return total;
  }

  // Writes the inverse, once the factorisation has succeeded. It solves RᵀY = I and then RX = Y, by
  // rows.
  void invert(Rows<T> out) const {
    Matrix<T> X(size_, size_);
    Combination<T> row;
    Buffer<T> sum(width_);
    auto substitute = [&](int i, int begin, int end, int width, auto multiplier) {
      row.clear();
      row.add(1 / R_[i][i], X[i]);
      for (int k = begin; k < end; ++k) {
        if (multiplier(k) != 0) row.add(-multiplier(k) / R_[i][i], X[k]);
      }
      row.evaluate(0, width, sum);
      std::copy_n(sum.data(), width, X[i]);
    };
    // Y is lower triangular, and so is all that is needed of the symmetric X.
    for (int i = 0; i < size_; ++i) {
      std::fill_n(X[i], width_, T(0));
      X[i][i] = 1;
      substitute(i, 0, i, padded(i + 1), [&](int k) { return R_[k][i]; });
    }
    for (int i = size_ - 1; i >= 0; --i) {
      substitute(i, i + 1, size_, padded(i + 1), [&](int k) { return R_[i][k]; });
      for (int j = 0; j <= i; ++j) out[order_[i]][order_[j]] = out[order_[j]][order_[i]] = X[i][j];
    }
  }

 private:
  static constexpr int kGroup = 8;  // Rows updated together, which share each load.
  static constexpr int kGroups = kPadding / kGroup;

  struct Multipliers {
    const T* row;
    T values[kGroup];
  };

  struct alignas(64) Scratch {
    std::vector<Multipliers> earlier[kGroups];
    Combination<T> combination;
    Buffer<T> row;
  };

  // Subtracts the rows begin, …, end − 1 from the panel that starts at `first`.
  void subtract_rows(int begin, int end, int first, Scratch& scratch) {
    if (begin == end) return;
    for (int g = 0; g < kGroups; ++g) {
      scratch.earlier[g].clear();
      for (int k = begin; k < end; ++k) {
        const T* values = R_[k] + first + g * kGroup;
        if (std::all_of(values, values + kGroup, [](T value) { return value == 0; })) continue;
        Multipliers& term = scratch.earlier[g].emplace_back();
        term.row = R_[k];
        std::copy_n(values, kGroup, term.values);
      }
    }
    constexpr int kVectors = kVectorBytes == 64 ? 2 : 1;  // As many as the registers hold.
    for (int at = first; at < width_; at += kVectors * kLanes<T>) {
      for (int g = 0; g < kGroups; ++g) {
        if (at + kVectors * kLanes<T> <= width_) {
          subtract<kVectors>(scratch.earlier[g], first + g * kGroup, at);
        } else {
          subtract<1>(scratch.earlier[g], first + g * kGroup, at);
        }
      }
    }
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

  bool factorise_panel(int first, Scratch& scratch) {
    scratch.row.reserve(width_);
    for (int i = first; i < std::min(first + kPadding, size_); ++i) {
      scratch.combination.clear();
      scratch.combination.add(1, R_[i]);
      T pivot = R_[i][i];
      for (int k = first; k < i; ++k) {
        if (R_[k][i] != 0) scratch.combination.add(-R_[k][i], R_[k]), pivot -= R_[k][i] * R_[k][i];
      }
      if (!(pivot > 0)) return false;
      scratch.combination.evaluate(first, width_, scratch.row);
      const T scale = 1 / std::sqrt(pivot);
      for (int j = first; j < width_; ++j) R_[i][j] = scratch.row[j - first] * scale;
      std::fill(R_[i] + first, R_[i] + i, T(0));
    }
    return true;
  }

  const int size_, width_, workers_;
  Matrix<T> R_;
  std::vector<int> order_;
  std::atomic<int> finished_{0};  // Rows.
  std::atomic<bool> failed_{false};
};

}  // namespace torchglasso
