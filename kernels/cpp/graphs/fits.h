// The inner products zᵢⱼ = xᵢᵀ Σₖ cₖⱼxₖ of each variable with each fit, made afresh for a check:
// the two columns of Table 6. Between checks, changes.h follows them.
#pragma once

#include "changes.h"

namespace torchglasso {

// Variables are taken in bands of this many, and pairs in tiles of two bands.
constexpr int kBand = 32;

// Entry [j][i] is of the variables top + j and left + i. It may be kept in `room`.
using Tile = Rows<const double>;

class FitsFromCorrelation {
 public:
  template <class T>
  using Changes = ChangesFromCorrelation<T>;

  explicit FitsFromCorrelation(const Member& member)
      : S_(member.design), width_(member.width()), whole_(member.size, member.size) {}

  Tile correlations(int top, int left, double* /*room*/) const {
    return {S_[top] + left, S_.stride};
  }

  Tile products(int top, int left, double* /*room*/) const {
    return {whole_[top] + left, whole_.stride};
  }

  void refit(int j, const SparseVector<double>& coefficients, Combination<double>& combination) {
    combination.clear();
    for (auto [i, value] : coefficients) combination.add(value, S_[i]);
    combination.evaluate(0, width_, whole_[j]);
  }

  double at(int i, int j) const { return whole_[j][i]; }

 private:
  Rows<const double> S_;
  int width_;
  Matrix<double> whole_;
};

// Here the fitted values themselves are kept, so that a look costs O(N).
class FitsFromData {
 public:
  template <class T>
  using Changes = ChangesFromData<T>;

  explicit FitsFromData(const Member& member)
      : member_(member),
        X_(member.samples()),
        length_(static_cast<int>(X_.stride)),
        values_(member.size, length_) {}

  Tile correlations(int top, int left, double* room) const {
    if (member_.from_data) return inner_products(X_, top, left, room);
    return {member_.design[top] + left, member_.design.stride};
  }

  Tile products(int top, int left, double* room) const {
    return inner_products({values_.data, values_.stride}, top, left, room);
  }

  void refit(int j, const SparseVector<double>& coefficients, Combination<double>& combination) {
    combination.clear();
    for (auto [i, value] : coefficients) combination.add(value, X_[i]);
    combination.evaluate(0, length_, values_[j]);
  }

  double at(int i, int j) const { return dot(X_[i], values_[j], length_); }

 private:
  // Of some rows with those of X. They go two by four, so that each load serves several.
  Tile inner_products(Rows<const double> rows, int top, int left, double* room) const {
    constexpr int kDown = 2, kAcross = 4;
    const int height = std::min(kBand, member_.size - top), last = member_.size - 1;
    for (int j = 0; j < height; j += kDown) {
      for (int i = 0; i < kBand; i += kAcross) {
        const double *down[kDown], *across[kAcross];
        for (int r = 0; r < kDown; ++r) down[r] = rows[std::min(top + j + r, last)];
        for (int c = 0; c < kAcross; ++c) across[c] = X_[std::min(left + i + c, last)];
        Vec<double> totals[kDown][kAcross] = {};
        for (int at = 0, length = length_; at < length; at += kLanes<double>) {
          const Vec<double> own[] = {load(down[0] + at), load(down[1] + at)};
#pragma GCC unroll 4
          for (int c = 0; c < kAcross; ++c) {
            const Vec<double> x = load(across[c] + at);
            totals[0][c] += x * own[0], totals[1][c] += x * own[1];
          }
        }
#pragma GCC unroll 2
        for (int r = 0; r < kDown; ++r) {
#pragma GCC unroll 4
          for (int c = 0; c < kAcross; ++c)
            room[(j + r) * kBand + i + c] = sum<double>(totals[r][c]);
        }
      }
    }
    return {room, kBand};
  }

  const Member& member_;
  Rows<const double> X_;
  int length_;
  Matrix<double> values_;
};

}  // namespace torchglasso
