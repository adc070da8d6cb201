// How far the inner products zᵢⱼ of the active pairs have moved since the last check.
//
// Rounding is relative to that move, so floats serve for any tolerance, and halve the work.
// `activate` gives a predictor i its slot in the fit j, before anything is added.
#pragma once

#include "member.h"

namespace torchglasso {

// Rows of a design, in the type T.
template <class T>
class Copy : public Rows<const T> {
 public:
  Copy(const Member& member, Rows<const double> rows) {
    this->stride = rows.stride;
    if constexpr (std::is_same_v<T, double>) {
      this->data = rows.data;
    } else {
      storage_.reserve(member.size * rows.stride);
      this->data = storage_;
      for_each_row(member.size, member.workers(),
                   [&](int i) { std::copy_n(rows[i], rows.stride, storage_ + i * rows.stride); });
    }
  }

 private:
  Buffer<T> storage_;
};

template <class T>
class ChangesFromCorrelation {
 public:
  explicit ChangesFromCorrelation(const Member& member)
      : S_(member, member.design), width_(member.width()), fits_(member.size) {}

  int activate(int i, int j) {
    fits_[j].predictors.push_back(i);
    return static_cast<int>(fits_[j].predictors.size()) - 1;
  }

  // Call this once a fit has all its predictors. With many of them, a whole row is quicker.
  void open(int j) {
    Fit& fit = fits_[j];
    const int count = static_cast<int>(fit.predictors.size());
    fit.is_dense = count * kLanes<T> > width_;
    fit.predictors.resize(padded(count));
    fit.products.assign(fit.is_dense ? width_ : padded(count), T(0));
    fit.count = count;
  }

  T at(int slot, int i, int j) const { return fits_[j].products[fits_[j].is_dense ? i : slot]; }

  // (47)
  void add(int i, int j, T change) {
    T* const products = fits_[j].products.data();
    const T* row = S_[i];
    if (fits_[j].is_dense) return add_multiple(products, change, row, width_);
    const int32_t* predictors = fits_[j].predictors.data();
    for (int slot = 0, count = fits_[j].count; slot < count; slot += kLanes<T>) {
      store(products + slot, load(products + slot) + change * gather(row, predictors + slot));
    }
  }

 private:
  struct Fit {
    std::vector<int32_t> predictors;
    std::vector<T> products;
    int count = 0;
    bool is_dense = false;
  };

  Copy<T> S_;
  int width_;
  std::vector<Fit> fits_;
};

// Here the changes in the fitted values are kept, so that a look or an update costs O(N).
template <class T>
class ChangesFromData {
 public:
  explicit ChangesFromData(const Member& member)
      : X_(member, member.samples()),
        length_(static_cast<int>(X_.stride)),
        values_(member.size, length_) {}

  int activate(int, int) { return 0; }
  void open(int j) { std::fill_n(values_[j], length_, T(0)); }
  T at(int, int i, int j) const { return dot(X_[i], values_[j], length_); }
  void add(int i, int j, T change) { add_multiple(values_[j], change, X_[i], length_); }

 private:
  Copy<T> X_;
  int length_;
  Matrix<T> values_;
};

}  // namespace torchglasso
