// GLASSO on a block so small that W is its own working set, and stays in the nearest cache.
#pragma once

#include "dual_ascent.h"

namespace torchglasso {

template <class T>
class SmallGlasso : public DualAscent<T> {
  using DualAscent<T>::block_, DualAscent<T>::W_, DualAscent<T>::diagonal_;

 public:
  SmallGlasso(const Block<T>& block, Rows<T> dual, const Start<T>& start)
      : DualAscent<T>(block, dual, start),
        coefficients_(block.size, block.size),
        fitted_(block.width) {
    for (int j = 0; j < block.size; ++j) {
      std::fill_n(coefficients_[j], block.width, T(0));
      for (auto [i, value] : start.precision.rows[j]) coefficients_[j][i] = -value / diagonal_[j];
    }
  }

  int parts() const override { return 1; }

  double update(int) override {
    double change = 0;
    for (int j = 0; j < block_.size; ++j) change += update_column(j);
    return change;
  }

  Effort effort() const override { return lasso_.effort; }

  SparseMatrix<T> answer() override {
    SparseMatrix<T> precision(block_.size);
    precision.diagonal = diagonal_;
    SparseVector<T> row(block_.size);
    for (int j = 0; j < block_.size; ++j) {
      int count = 0;
      for (int i = 0; i < block_.size; ++i) {
        // Entry (i, j) must round as (j, i) does, even if the compiler fuses a product with the
        // sum.
        const int low = std::min(i, j), high = std::max(i, j);
        row[count] = {i, this->half_entry(low, coefficients_[low][high]) +
                             this->half_entry(high, coefficients_[high][low])};
        count += row[count].value != 0;
      }
      precision.rows[j].assign(row.begin(), row.begin() + count);
    }
    return precision;
  }

 private:
  double update_column(int j) {
    const Box<T> box = block_.box(j);
    T *beta = coefficients_[j], *column = W_[j];
    lasso_.pose_whole(W_, block_.size, j, box, beta);
    if (!lasso_.solve(this->accuracy()) || !(lasso_.schur() > 0)) return std::nan("");

    for (int at = 0; at < block_.width; at += kLanes<T>) store(fitted_ + at, lasso_.fitted(at));
    fitted_[j] = 1;
    const T change = this->relax(box, fitted_, column);
    for (int at = 0; at < block_.width; at += kLanes<T>) {
      const Vec<T> value = load(beta + at), radii = box.radii(at);
      const Vec<T> face = load(box.centre + at) - (value > 0 ? radii : -radii);
      store(column + at, value != 0 ? face : load(column + at));
    }
    column[j] = 1;
    for (int i = 0; i < block_.size; ++i) W_[i][j] = column[i];
    diagonal_[j] = 1 / lasso_.schur();
    return change * diagonal_[j] * diagonal_[j];
  }

  Matrix<T> coefficients_;
  Buffer<T> fitted_;
  Lasso<T> lasso_;
};

}  // namespace torchglasso
