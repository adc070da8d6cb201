// The inner products zᵢⱼ = xᵢᵀ Σₖ cₖⱼxₖ of each variable with each fit, kept up to date as the
// coefficients c change: the two columns of Table 6.
//
// `refit` makes a fit afresh. `at` then serves any i, until the fit is narrowed to its active
// predictors, which are from there on known by their slots.
#pragma once

#include "member.h"

namespace torchglasso {

class FitsFromCorrelation {
 public:
  explicit FitsFromCorrelation(const Member& member)
      : S_(member.design),
        width_(member.width()),
        whole_(member.size, member.size),
        active_(member.size) {}

  double correlation(int i, int j) const { return S_[i][j]; }

  void refit(int j, const SparseVector<double>& coefficients, Combination<double>& combination) {
    combination.clear();
    for (auto [i, value] : coefficients) combination.add(value, S_[i]);
    combination.evaluate(0, width_, whole_[j]);
  }

  double at(int i, int j) const { return whole_[j][i]; }

  int activate(int i, int j) {
    auto& [predictors, products, count] = active_[j];
    predictors.resize(padded(count + 1)), products.resize(padded(count + 1));
    predictors[count] = i, products[count] = at(i, j);
    return count++;
  }

  double in_slot(int slot, int i, int j) const {
    return is_dense(j) ? at(i, j) : active_[j].products[slot];
  }

  // (47), for the active predictors alone, unless the whole row is quicker.
  void add(int i, int j, double change) {
    if (is_dense(j)) return add_multiple(whole_[j], change, S_[i], width_);
    const int32_t* predictors = active_[j].predictors.data();
    const double* row = S_[i];
    double* products = active_[j].products.data();
    for (int slot = 0, count = active_[j].count; slot < count; slot += kLanes<double>) {
      store(products + slot, load(products + slot) + change * gather(row, predictors + slot));
    }
  }

 private:
  struct Active {
    std::vector<int32_t> predictors;
    std::vector<double> products;
    int count = 0;
  };

  bool is_dense(int j) const { return 3 * active_[j].count > width_; }

  Rows<const double> S_;
  int width_;
  Matrix<double> whole_;
  std::vector<Active> active_;
};

// Here the fitted values themselves are kept, so that a look or an update costs O(N).
class FitsFromData {
 public:
  explicit FitsFromData(const Member& member)
      : X_(member.design), length_(member.length()), values_(member.size, length_) {}

  double correlation(int i, int j) const { return dot(X_[i], X_[j], length_); }

  void refit(int j, const SparseVector<double>& coefficients, Combination<double>& combination) {
    combination.clear();
    for (auto [i, value] : coefficients) combination.add(value, X_[i]);
    combination.evaluate(0, length_, values_[j]);
  }

  double at(int i, int j) const { return dot(X_[i], values_[j], length_); }
  int activate(int, int) { return 0; }
  double in_slot(int, int i, int j) const { return at(i, j); }
  void add(int i, int j, double change) { add_multiple(values_[j], change, X_[i], length_); }

 private:
  Rows<const double> X_;
  int length_;
  Matrix<double> values_;
};

}  // namespace torchglasso
