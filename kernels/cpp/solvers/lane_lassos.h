// The lassos of a panel of columns, with one in each SIMD lane.
//
// They share the Gram matrix W, so every step is a product of W with a panel. As in lasso.h,
// coordinate descent finds the support, and conjugate gradients finish within its orthant.
#pragma once

#include "../foundations/product.h"
#include "lasso.h"

namespace torchglasso {

template <class T>
class LaneLassos {
  using V = Vec<T>;

 public:
  // Each has a vector for each row. A lane's own row must have a radius that keeps it out.
  V *target, *radius, *beta;
  V* residual;  // The target less Wβ, once solved.

  LaneLassos(Rows<T> W, int size)
      : W_(W), size_(size), height_(round_up(size, kTileRows)), storage_(7 * height_ * kLanes<T>) {
    V* next = reinterpret_cast<V*>(storage_.data());
    for (V** array : {&target, &radius, &beta, &residual, &direction_, &image_, &downhill_}) {
      *array = std::exchange(next, next + height_);
      std::fill(*array + size, *array + height_, V{});
    }
  }

  // Returns the Schur complements 1 − βᵀWβ.
  V solve(Accuracy<T> accuracy) {
    constexpr T eps = std::numeric_limits<T>::epsilon();
    const V reduced = accuracy.reduction * accuracy.reduction * descend<true>();
    for (int round = 0;; ++round) {
      const auto [violation, schur] = measure();
      const V allowed = accuracy.share * larger(schur, V{});
      const V goal = larger(smaller(reduced, allowed * allowed), splat(size_ * eps * eps / 16));
      if (is_met(violation, goal) || round == kMaxRounds) return schur;
      if (round % 3 == 1) {
        conjugate_gradients(goal);
      } else {
        descend<false>();
      }
    }
  }

 private:
  static constexpr int kMaxRounds = 60, kMaxIterations = 5;
  static constexpr T kVanished = 8 * std::numeric_limits<T>::epsilon();  // Of a coefficient.

  Rows<T> rows_of(V* array) const { return {reinterpret_cast<T*>(array), kLanes<T>}; }

  // The goals are met on average, so that a lane which lags a little does not hold up the others.
  bool is_met(V violation, V goal) const {
    return !(sum<T>(violation / goal) > std::min(size_, kLanes<T>));
  }

  // One pass of coordinate descent, which leaves the residual up to date. The first forms it anew.
  // Returns the squared norm of the step.
  template <bool IsFirst>
  V descend() {
    V squares{};
    int i = 0;
    for (; i + 8 <= height_; i += 8) descend_rows<IsFirst, 8>(i, squares);
    if (i < height_) descend_rows<IsFirst, kTileRows>(i, squares);
    // Each row has yet to hear of the steps from its own tile on.
    auto update = [&](int row, int, V product) { residual[row] -= product; };
    for (i = 0; i < height_; i += 8) {
      const Rows<T> later{W_.data + i, W_.stride};
      const Span rows{i, std::min(i + 8, height_)};
      multiply<T>(later, rows_of(direction_ + i), size_ - i, rows, {0, kLanes<T>}, update);
    }
    return squares;
  }

  template <bool IsFirst, int Height>
  void descend_rows(int top, V& squares) {
    V sums[Height][1] = {};
    accumulate<Height, 1, T>(W_, top, rows_of(IsFirst ? beta : direction_), IsFirst ? size_ : top,
                             sums);
    V slope[Height];
#pragma GCC unroll 8
    for (int r = 0; r < Height; ++r)
      slope[r] = residual[top + r] = (IsFirst ? target : residual)[top + r] - sums[r][0];
#pragma GCC unroll 8
    for (int r = 0; r < Height; ++r) {
      const int i = top + r;
      const V step = clip(-beta[i], slope[r] - radius[i], slope[r] + radius[i]);
#pragma GCC unroll 8
      for (int below = r + 1; below < Height; ++below) slope[below] -= W_[i][top + below] * step;
      beta[i] += direction_[i] = step;
      squares += step * step;
    }
  }

  // Returns the squared norms of the minimum-norm subgradients, and the Schur complements.
  std::pair<V, V> measure() {
    V squares{}, explained{};
    for (int i = 0; i < size_; ++i) {
      const V downhill = residual[i] - (beta[i] > 0 ? radius[i] : -radius[i]);
      downhill_[i] = beta[i] != 0 ? downhill : V{};
      const V slope = beta[i] != 0 ? downhill : soft_threshold(residual[i], radius[i]);
      squares += slope * slope;
      // βᵀWβ at the optimum, written so that its error is second order in β's.
      explained += beta[i] * (target[i] - residual[i] + 2 * downhill_[i]);
    }
    return {squares, 1 - explained};
  }

  // A coefficient that reaches or passes zero stays there until the next coordinate descent.
  void conjugate_gradients(V goal) {
    V norm{}, memory{};
    for (int i = 0; i < size_; ++i) norm += downhill_[i] * downhill_[i];
    for (int iteration = 0; iteration < kMaxIterations && !is_met(norm, goal); ++iteration) {
      V slope{}, curvature{};
      for (int i = 0; i < size_; ++i) {
        direction_[i] = downhill_[i] != 0 ? downhill_[i] + memory * direction_[i] : V{};
        slope += downhill_[i] * direction_[i];
      }
      auto keep = [&](int i, int, V product) {
        image_[i] = product;
        curvature += product * direction_[i];
      };
      multiply<T>(W_, rows_of(direction_), size_, {0, height_}, {0, kLanes<T>}, keep);
      const V ideal = curvature > 0 ? larger(slope, V{}) / curvature : V{};
      const V step = safe_step(ideal, curvature);
      V next{};
      for (int i = 0; i < size_; ++i) {
        const V before = beta[i], after = before + step * direction_[i];
        const V least = kVanished * before * before;
        beta[i] = magnitude(after * before) > least ? after : V{};
        residual[i] -= step * image_[i];
        const auto goes_on = (after * before > least) & (downhill_[i] != 0);
        downhill_[i] = goes_on ? downhill_[i] - step * image_[i] : V{};
        next += downhill_[i] * downhill_[i];
      }
      memory = 2 * step > ideal ? next / norm : V{};
      norm = next;
    }
  }

  // A coefficient that passes zero pays twice its penalty for the rest of the way. Where the graph
  // is dense, some always do, and that costs little. So this is the best step for a linear bound on
  // the cost, or else the step to the first zero if that is longer.
  V safe_step(V ideal, V curvature) const {
    V cost{}, pace{};
    for (int i = 0; i < size_; ++i) {
      const V after = beta[i] + ideal * direction_[i];
      const auto passes = after * beta[i] * radius[i] < 0;
      cost += passes ? radius[i] * magnitude(after) : V{};
      pace = passes ? larger(-direction_[i] / beta[i], pace) : pace;
    }
    return pace > 0 ? larger(ideal - 2 * cost / (ideal * curvature), 1 / pace) : ideal;
  }

  Rows<T> W_;
  int size_, height_;
  Buffer<T> storage_;
  V *direction_, *image_;
  V* downhill_;  // Minus the gradient on the support, and zero off it.
};

}  // namespace torchglasso
