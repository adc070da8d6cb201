// DP-GLASSO: Mazumder and Hastie (2012), Algorithm 3, whose equation numbers these are.
//
// Block coordinate descent on the primal, with each column found from its dual: the box-constrained
// problem (5.3), to minimise ½wᵀΘ₁₁w over |w − s₁₂| ≤ λ. Its matrix is the sparse Θ₁₁ itself, so a
// pass costs one operation for each non-zero of Θ, and no inverse is kept.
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
        precision_(start.sparse_precision(block.size)),
        w_(block.width),
        gradient_(block.width) {
    block.for_each_row([&](int j) {
      start.copy_covariance(j, block.size, W_[j]);
      project_row(block, j, W_[j], W_[j]);
    });
  }

  int parts() const override { return block_.size; }

  double update(int j) override {
    const Box<T> box = block_.box(j);
    std::copy_n(W_[j], block_.width, w_.data());
    w_[j] = 0;  // Takes row and column j out of every product.
    solve_box_problem(box, j);

    // θ₁₂ = −Θ₁₁w (5.4), which is zero where w is inside the box, and θ₂₂ from (5.5), with w₂₂ = 1.
    // What is dropped enters θ₂₂ too, so that the Schur complement is 1 to second order.
    column_.clear();
    double diagonal = 1, moved = 0;
    for (int i = 0; i < block_.size; ++i) {
      if (i == j) continue;
      const T value = -gradient_[i];
      const bool kept = value != 0 && w_[i] == box.face(i, value);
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
    precision_.set_column(j, column_);
    precision_.diagonal[j] = static_cast<T>(diagonal);
    return diagonal > 0 ? moved : std::nan("");
  }

  SparseMatrix<T> answer() override { return precision_; }

 private:
  static constexpr int kMaxPasses = 1000;
  static constexpr T kReduction = T(1e-3);  // Of the squared step, from the first pass to the last.
  static constexpr T kRelaxation = T(1.25);

  // (Θw)ᵢ
  T row_product(int i) const {
    const T* w = w_;
    const Entry<T>* row = precision_.rows[i].data();
    const size_t count = precision_.rows[i].size();
    T even = precision_.diagonal[i] * w[i], odd = 0;
    for (size_t k = 0; k + 1 < count; k += 2) {
      even += row[k].value * w[row[k].index];
      odd += row[k + 1].value * w[row[k + 1].index];
    }
    return even + odd + (count % 2 ? row[count - 1].value * w[row[count - 1].index] : 0);
  }

  // Cyclic coordinate descent. Leaves Θ₁₁w in the gradient.
  void solve_box_problem(const Box<T>& box, int j) {
    constexpr T eps = std::numeric_limits<T>::epsilon();
    T goal = 0;
    for (int pass = 0; pass < kMaxPasses; ++pass) {
      T squares = 0, noise = 0;
      for (int i = 0; i < block_.size; ++i) {
        if (i == j) continue;
        const T curvature = precision_.diagonal[i], old = w_[i];
        const T step = (pass ? kRelaxation : 1) * row_product(i) / curvature;
        w_[i] = clip(old - step, box.face(i, -1), box.face(i, 1));
        squares += (w_[i] - old) * (w_[i] - old) * curvature * curvature;
        noise += eps * eps * curvature * curvature;
      }
      // Dropping a residual e moves the Schur complement by eᵀΘ₁₁⁻¹e, which is near m‖e‖² at most.
      if (pass == 0) goal = larger(smaller(kReduction * squares, T(1e-3) / block_.size), noise);
      if (!(squares > goal)) break;
    }
    for (int i = 0; i < block_.size; ++i) gradient_[i] = row_product(i);
  }

  const Block<T>& block_;
  Rows<T> W_;
  SparseMatrix<T> precision_;
  Buffer<T> w_, gradient_;
  SparseVector<T> column_;
};

}  // namespace torchglasso
