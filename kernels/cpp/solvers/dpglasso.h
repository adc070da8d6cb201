// DP-GLASSO: Mazumder and Hastie (2012), Algorithm 3, whose equation numbers these are.
//
// Block coordinate descent on the primal, with each column found from its dual: the box-constrained
// problem (5.3), to minimise ½wᵀΘ₁₁w over |w − s₁₂| ≤ λ. Its matrix is the sparse Θ₁₁ itself, so a
// pass costs one operation for each non-zero of Θ, and no inverse is kept. A dense copy of Θ serves
// the rows that are too full to gain from sparsity.
#pragma once

#include <limits>

#include "method.h"

namespace torchglasso {

template <class T>
class DpGlasso : public Method<T> {
 public:
  DpGlasso(const Block<T>& block, Rows<T> dual, const Start<T>& start)
      : block_(block),
        W_(dual),
        precision_(start.sparse_precision(block)),
        dense_(block.size, block.size),
        w_(block.width),
        gradient_(block.width),
        low_(block.width),
        high_(block.width) {
    block.for_each_row([&](int j) {
      start.copy_covariance(j, W_[j]);
      project_row(block, j, W_[j], W_[j]);
      std::fill_n(dense_[j], block.width, T(0));
      dense_[j][j] = precision_.diagonal[j];
      for (auto [i, value] : precision_.rows[j]) dense_[j][i] = value;
    });
  }

  int parts() const override { return block_.size; }

  double update(int j) override {
    const Box<T> box = block_.box(j);
    std::copy_n(W_[j], block_.width, w_.data());
    w_[j] = 0;  // Takes row and column j out of every product.
    for (int i = 0; i < block_.size; ++i) low_[i] = box.face(i, -1), high_[i] = box.face(i, 1);
    solve_box_problem(j);

    // θ₁₂ = −Θ₁₁w (5.4), which is zero where w is inside the box, and θ₂₂ from (5.5), with w₂₂ = 1.
    // What is dropped enters θ₂₂ too, so that the Schur complement is 1 to second order.
    column_.clear();
    double diagonal = 1, moved = 0;
    for (int i = 0; i < block_.size; ++i) {
      if (i == j) continue;
      const T value = -gradient_[i];
      const bool kept = value != 0 && w_[i] == (value > 0 ? high_[i] : low_[i]);
      if (kept) column_.push_back({i, value});
      diagonal += (kept ? -1 : 1) * static_cast<double>(w_[i]) * value;
      if (!kept) gradient_[i] = 0;
    }
    for (auto [i, value] : precision_.rows[j]) gradient_[i] += value;
    for (int i = 0; i < block_.size; ++i) {
      const T shift = i == j ? 0 : (w_[i] - W_[j][i]) * static_cast<T>(diagonal);
      moved += shift * shift + (i == j ? 0 : gradient_[i] * gradient_[i]);
      W_[i][j] = W_[j][i] = i == j ? 1 : w_[i];
    }
    set_column(j, static_cast<T>(diagonal));
    return diagonal > 0 ? moved : std::nan("");
  }

  SparseMatrix<T> answer() override { return precision_; }

 private:
  static constexpr int kMaxPasses = 1000;
  static constexpr T kReduction = T(1e-2);  // Of the squared step, from the first pass to the last.
  static constexpr T kRelaxation = T(1.25);

  // Adds a multiple of Θ's row i to the gradient, by whichever form of the row is quicker.
  void add_row(int i, T weight) {
    T* gradient = gradient_;
    const int width = block_.width;
    if (precision_.rows[i].size() * kLanes<T> > static_cast<size_t>(width)) {
      const T* row = dense_[i];
      for (int at = 0; at < width; at += kLanes<T>)
        store(gradient + at, load(gradient + at) + weight * load(row + at));
    } else {
      gradient[i] += weight * precision_.diagonal[i];
      for (auto [k, value] : precision_.rows[i]) gradient[k] += weight * value;
    }
  }

  void set_column(int j, T diagonal) {
    for (const auto& old : precision_.rows[j]) dense_[j][old.index] = dense_[old.index][j] = 0;
    for (auto [i, value] : column_) dense_[j][i] = dense_[i][j] = value;
    precision_.set_column(j, column_);
    precision_.diagonal[j] = dense_[j][j] = diagonal;
  }

  // Cyclic coordinate descent. Keeps Θ₁₁w in the gradient, so a coordinate that stays on its
  // bound costs nothing.
  void solve_box_problem(int j) {
    constexpr T eps = std::numeric_limits<T>::epsilon();
    std::fill_n(gradient_.data(), block_.width, T(0));
    for (int i = 0; i < block_.size; ++i) add_row(i, w_[i]);
    T goal = 0;
    for (int pass = 0; pass < kMaxPasses; ++pass) {
      T squares = 0, noise = 0;
      for (int i = 0; i < block_.size; ++i) {
        if (i == j) continue;
        const T curvature = precision_.diagonal[i], old = w_[i];
        const T step = (pass ? kRelaxation : 1) * gradient_[i] * (1 / curvature);
        w_[i] = clip(old - step, low_[i], high_[i]);
        squares += (w_[i] - old) * (w_[i] - old) * curvature * curvature;
        noise += eps * eps * curvature * curvature;
        if (w_[i] != old) add_row(i, w_[i] - old);
      }
      // Dropping a residual e moves the Schur complement by eᵀΘ₁₁⁻¹e, which is near m‖e‖² at most.
      if (pass == 0) goal = larger(smaller(kReduction * squares, T(1e-3) / block_.size), noise);
      if (!(squares > goal)) break;
    }
  }

  const Block<T>& block_;
  Rows<T> W_;
  SparseMatrix<T> precision_;
  Matrix<T> dense_;  // Θ again, for the rows that are too full to gain from sparsity.
  Buffer<T> w_, gradient_;
  Buffer<T> low_, high_;  // Stored, since a bound computed twice may round in two ways.
  SparseVector<T> column_;
};

}  // namespace torchglasso
