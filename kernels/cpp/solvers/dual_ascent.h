// GLASSO (Friedman, Hastie and Tibshirani 2008): block coordinate ascent on the dual. Equation
// numbers are those of Mazumder and Hastie (2012), whose β has the opposite sign.
//
// Column j solves the lasso (2.13) with Gram matrix W₁₁, and becomes w₁₂ = W₁₁β (2.8). This file
// has what its two forms, by working sets and by lanes, share.
//
// For speed, the start is a guess, the lassos are inexact and the step is over-relaxed. Any of
// these can cost W its definiteness. That shows in the certificate, or as a breakdown, and
// then the task begins again: from a start that is sure to be definite, and with cautious sweeps.
#pragma once

#include <numeric>

#include "lasso.h"
#include "method.h"
#include "relaxation.h"

namespace torchglasso {

template <class T, class Precision>
class DualAscent : public Method<T, Precision> {
 public:
  bool kept_start() const override { return kept_start_; }

  void adapt(double contraction) override {
    if (cautious()) --cautious_sweeps_;
    if (!cautious()) relaxation_.adapt(contraction);
  }

 protected:
  DualAscent(const Block<T>& block, Rows<T> dual, const Start<T>& start)
      : block_(block), W_(dual), relaxation_(block.size), cautious_sweeps_(start.fast ? 0 : 2) {
    start_dual(start);
  }

  bool cautious() const { return cautious_sweeps_ > 0; }
  Accuracy<T> accuracy() const { return cautious() ? kTight : kUsual; }

  const Block<T>& block_;
  Rows<T> W_;
  Relaxation relaxation_;

 private:
  // Clipping that moves a row by less than this, in the 1-norm, seldom costs definiteness.
  static constexpr T kSafeToClip = 2;
  static constexpr Accuracy<T> kUsual{T(0.25), T(0.05)}, kTight{T(0.01), T(1e-3)};

  // Moves S towards the start's covariance, or the identity. Clipping gets nearest, but only a
  // straight move, as far as the box allows, is sure to be positive definite.
  void start_dual(const Start<T>& start) {
    std::vector<T> clipped(block_.size);
    block_.for_each_row([&](int j) {
      const Box<T> box = block_.box(j);
      T* const row = W_[j];
      if (start.warm()) start.copy_covariance(j, row), row[j] = 0;
      Vec<T> excess{};
      for (int at = 0, width = block_.width, warm = start.warm(); at < width; at += kLanes<T>) {
        const Vec<T> wanted = warm ? load(row + at) : Vec<T>{}, nearest = box.project(at, wanted);
        excess += magnitude(nearest - wanted);
        store(row + at, nearest);
      }
      row[j] = 1;
      clipped[j] = sum<T>(excess);
    });
    const T mean = std::accumulate(clipped.begin(), clipped.end(), T(0)) / block_.size;
    kept_start_ = mean < T(1e-3);
    if (start.fast && mean < kSafeToClip) return;
    std::vector<T> overshoot(block_.size);
    block_.for_each_row([&](int j) {
      const Box<T> box = block_.box(j);
      start.copy_covariance(j, W_[j]);
      W_[j][j] = 0;
      Vec<T> ratio = splat(T(1));
      for (int at = 0; at < block_.width; at += kLanes<T>) {
        const Vec<T> distance = magnitude(load(W_[j] + at) - load(box.centre + at));
        ratio = box.radii(at) > 0 ? larger(ratio, distance / box.radii(at)) : ratio;
      }
      overshoot[j] = greatest<T>(ratio);
    });
    if (!start.warm()) return shrink_by_rows(overshoot);
    const T share = 1 / *std::max_element(overshoot.begin(), overshoot.end());
    block_.for_each_row([&](int j) {
      const T* s = block_.box(j).centre;
      for (int i = 0; i < block_.width; ++i) W_[j][i] = s[i] + share * (W_[j][i] - s[i]);
      project_row(block_, j, W_[j], W_[j]);
    });
  }

  // With rᵢ for the share of row i that the box can spare, and dᵢ = √(1 − rᵢ), DSD with a unit
  // diagonal is in the box. One share for all rows would leave W singular but for the least rᵢ.
  void shrink_by_rows(std::vector<T>& overshoot) {
    for (T& value : overshoot) value = std::sqrt(1 - 1 / value);
    block_.for_each_row([&](int j) {
      const T *s = block_.box(j).centre, *kept = overshoot.data();
      for (int i = 0; i < block_.size; ++i) W_[j][i] = s[i] * (kept[i] * kept[j]);
      project_row(block_, j, W_[j], W_[j]);
    });
  }

  // After a breakdown, so many sweeps are cautious. By then W is far enough from singular.
  int cautious_sweeps_;
  bool kept_start_ = false;
};

}  // namespace torchglasso
