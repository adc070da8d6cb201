// A block too large to hold: its entries of S are found when they are asked for.
#pragma once

#include <functional>

#include "../foundations/matrix.h"

namespace torchglasso {

template <class T>
T dot_of_any_length(const T* a, const T* b, int length) {
  const int whole = length & -kLanes<T>;
  T total = dot(a, b, whole);
  for (int k = whole; k < length; ++k) total += a[k] * b[k];
  return total;
}

// The block is rescaled so that W has a unit diagonal.
class Entries {
 public:
  const int size;

  // Variable i is row `variables[i]` of the data: of S, or of vectors whose products are S.
  template <class U>
  Entries(Rows<const U> data, bool are_vectors, const int64_t* variables, const double* scale,
          int size, double alpha)
      : size(size), scale_(scale), alpha_(alpha) {
    read_ = [=](int i, int j) -> double {
      const int64_t a = std::min(variables[i], variables[j]),
                    b = std::max(variables[i], variables[j]);
      return are_vectors ? dot_of_any_length(data[a], data[b], data.stride) : data[a][b];
    };
  }

  // Each of these gives (i, j) exactly what it gives (j, i).
  double unit(int i, int j) const { return scale_[i] * scale_[j]; }
  double centre(int i, int j) const { return read_(i, j) * unit(i, j); }
  double radius(int i, int j) const { return alpha_ * unit(i, j); }

 private:
  const double* scale_;
  const double alpha_;
  std::function<double(int, int)> read_;
};

}  // namespace torchglasso
