// P-GLASSO: Mazumder and Hastie (2012), Algorithm 2, whose equation numbers these are.
//
// Block coordinate descent on the primal. It keeps W = Θ⁻¹, at a cost of O(p²) for each column.
#pragma once

#include "lasso.h"
#include "method.h"
#include "working_set.h"

namespace torchglasso {

template <class T>
class PGlasso : public Method<T> {
 public:
  PGlasso(const Block<T>& block, Rows<T> dual, const Start<T>& start)
      : block_(block),
        dual_(dual),
        precision_(start.sparse_precision(block)),
        W_(block.size, block.size),
        old_(block.width),
        fitted_(block.width),
        working_(block.width) {
    for (int j = 0; j < block.size; ++j) start.copy_covariance(j, W_[j]);
  }

  int parts() const override { return block_.size; }

  double update(int j) override {
    const Box<T> box = block_.box(j);
    // Θ₁₁⁻¹ = W₁₁ − uuᵀ, with u = w₁₂ / √w₂₂ (3.3).
    const T root = std::sqrt(W_[j][j]);
    for (int i = 0; i < block_.width; ++i) old_[i] = W_[j][i] / root;

    // With w₂₂ = 1, the lasso (3.1) is in −θ₁₂.
    working_.open(j, precision_.rows[j]);
    SparseVector<T>& beta = working_.members;
    for (auto& entry : beta) entry.value = -entry.value;
    for (int round = 0; round < kMaxRounds; ++round) {
      if (!fit(box)) return std::nan("");
      working_.propose(
          [&](int at) {
            return magnitude(load(fitted_ + at) - load(box.centre + at)) > box.radii(at);
          },
          [&](int i) { return std::abs(fitted_[i] - box.centre[i]) - box.radius(i); });
      if (working_.proposed_squares() <= kAccuracy * kAccuracy * change(j)) break;
      working_.admit(beta.size() + kPadding);
    }

    T diagonal = 1;  // (3.2)
    for (auto& entry : beta) {
      diagonal += entry.value * fitted_[entry.index];
      entry.value = -entry.value;
    }
    precision_.set_column(j, beta);
    precision_.diagonal[j] = diagonal;
    const double moved = change(j) * diagonal * diagonal;
    update_covariance(j);
    return moved;
  }

  SparseMatrix<T> answer() override {
    block_.for_each_row([&](int j) { project_row(block_, j, W_[j], dual_[j]); });
    for (int j = 0; j < block_.size; ++j) {
      for (int i = 0; i < j; ++i) dual_[i][j] = dual_[j][i];
    }
    return precision_;
  }

 private:
  static constexpr int kMaxRounds = 50;
  static constexpr T kAccuracy = T(0.01);

  // Solves the lasso on the working set, and forms Θ₁₁⁻¹β, which is the new w₁₂.
  bool fit(const Box<T>& box) {
    SparseVector<T>& beta = working_.members;
    const Rows<T> gram = lasso_.pose_on(beta, box, [&](int i) { return W_[i]; });
    for (size_t a = 0; a < beta.size(); ++a) {
      for (size_t b = 0; b < beta.size(); ++b) {
        gram[a][b] -= old_[beta[a].index] * old_[beta[b].index];
      }
    }
    if (!lasso_.solve({kAccuracy, kAccuracy})) return false;
    lasso_.copy_to(beta);
    working_.drop_zeros();
    combination_.clear();
    T overlap = 0;
    for (auto [i, value] : beta) combination_.add(value, W_[i]), overlap += value * old_[i];
    combination_.add(-overlap, old_);
    combination_.evaluate(0, block_.width, fitted_);
    return true;
  }

  T change(int j) {
    fitted_[j] = 1;
    T squares = 0;
    for (int i = 0; i < block_.size; ++i)
      squares += (fitted_[i] - W_[j][i]) * (fitted_[i] - W_[j][i]);
    return squares;
  }

  // (2.6): W₁₁ = Θ₁₁⁻¹ + w₁₂w₂₁ / w₂₂. As Θ₁₁⁻¹ is zero in row j, this also sets that row.
  void update_covariance(int j) {
    const T *u = old_, *w = fitted_;
    const int width = block_.width;
    block_.for_each_row([&](int i) {
      T* row = W_[i];
      const T old = u[i], fresh = w[i];
      for (int at = 0; at < width; at += kLanes<T>) {
        store(row + at, load(row + at) + (fresh * load(w + at) - old * load(u + at)));
      }
      row[j] = fresh;
    });
    std::copy_n(w, width, W_[j]);
  }

  const Block<T>& block_;
  Rows<T> dual_;
  SparseMatrix<T> precision_;
  Matrix<T> W_;
  Buffer<T> old_, fitted_;
  WorkingSet<T> working_;
  Lasso<T> lasso_;
  Combination<T> combination_;
};

}  // namespace torchglasso
