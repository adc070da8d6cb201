// One block of one problem, rescaled to a unit diagonal, in the type that its sweeps use.
#pragma once

#include <cmath>

#include "../foundations/matrix.h"
#include "../foundations/parallel.h"

namespace torchglasso {

constexpr double kForcedZero = 1e18;  // Stands for inf, whose product with 0 is NaN.
constexpr int kRowsPerWorker = 96;

// The step between the rows of a sample of about a dozen.
constexpr int sample_step(int size) { return (size + 11) / 12; }

// Where a block lies in a matrix, and the factors that rescale it.
struct Place {
  const int64_t* variables;
  const double* scale;
  int size;
  // Are the variables 0, 1, 2, …? Then a row can be read without them.
  bool is_leading = variables[size - 1] == size - 1 && std::is_sorted(variables, variables + size);

  // Returns the reciprocals of the scale, by which a precision is rescaled.
  std::vector<double> units() const {
    std::vector<double> values(size);
    for (int i = 0; i < size; ++i) values[i] = 1 / scale[i];
    return values;
  }

  // Writes tidy(entry) for the block's row i, rescaled as a covariance is.
  template <class U, class T, class Tidy>
  void read_row(Rows<const U> matrix, int i, T* __restrict out, Tidy tidy) const {
    const U* row = matrix[variables[i]];
    auto copy = [=, *this](auto entry) {
      for (int j = 0; j < size; ++j) out[j] = tidy(entry(j) * (scale[i] * scale[j]));
    };
    if (is_leading) {
      copy([row](int j) { return row[j]; });
    } else {
      // The processor cannot foresee scattered reads, so this asks for the next row's meanwhile.
      const U* next = matrix[variables[smaller(i + 1, size - 1)]];
      for (int j = 0; j < size; j += 64 / sizeof(U)) __builtin_prefetch(next + j);
      copy([row, index = variables](int j) { return row[index[j]]; });
    }
  }
};

// A block of the user's matrices, whose type is U.
template <class U>
struct Source : Place {
  Rows<const U> S;
  Rows<const U> penalty;  // A stride of 0 means a scalar.

  U penalty_at(int64_t row, int64_t column) const {
    return penalty[row][penalty.stride ? column : 0];
  }
};

// The bounds |wᵢ − sᵢ| ≤ λᵢ on one column of the dual. They are 0 on the padding.
template <class T>
struct Box {
  const T* centre;
  const T* weights;
  T factor;

  T radius(int i) const { return factor * weights[i]; }
  Vec<T> radii(int at) const { return factor * load(weights + at); }

  Vec<T> project(int at, Vec<T> value) const {
    return clip(value, load(centre + at) - radii(at), load(centre + at) + radii(at));
  }

  // The face on which wᵢ lies where the precision's entry has this sign.
  T face(int i, T sign) const { return sign > 0 ? centre[i] + radius(i) : centre[i] - radius(i); }
  Vec<T> faces(int at, Vec<T> signs) const {
    return load(centre + at) + (signs > 0 ? radii(at) : -radii(at));
  }
};

// The diagonal of S is stored as 0 and means nothing: the dual's diagonal is fixed at 1.
template <class T>
class Block {
 public:
  const int size, width;
  const int workers;  // The threads that may share this block's work.

  template <class U>
  Block(const Source<U>& source, int threads)
      : size(source.size),
        width(padded(size)),
        workers(std::clamp(size / kRowsPerWorker, 1, threads)),
        S_(size, size),
        per_edge_(source.penalty.stride != 0),
        penalty_(per_edge_ ? size : 1, size),
        factors_(size, T(1)) {
    for_each_row([&](int i) {
      read_row(source, source.S, i, S_[i]);
      if (per_edge_) read_row(source, source.penalty, i, penalty_[i]);
    });
    if (per_edge_) return;
    // A scalar penalty rescales to a matrix of rank one, which is never formed.
    const double root = std::sqrt(static_cast<double>(*source.penalty.data));
    for (int i = 0; i < size; ++i) factors_[i] = std::min(root * source.scale[i], kForcedZero);
    std::fill(std::copy_n(factors_.data(), size, penalty_[0]), penalty_[0] + width, T(0));
  }

  Box<T> box(int j) const { return {S_[j], penalty_[per_edge_ ? j : 0], factors_[j]}; }

  template <class Work>
  void for_each_row(Work work) const {
    torchglasso::for_each_row(size, workers, work);
  }

 private:
  template <class U>
  void read_row(Place place, Rows<const U> matrix, int i, T* out) const {
    place.read_row(matrix, i, out, [](double value) { return smaller(value, kForcedZero); });
    std::fill(out + size, out + width, T(0));
    out[i] = 0;
  }

  Matrix<T> S_;
  bool per_edge_;
  Matrix<T> penalty_;
  std::vector<T> factors_;
};

}  // namespace torchglasso
