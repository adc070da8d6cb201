// GLASSO on small blocks of one size, with a whole block in each SIMD lane.
//
// Every lane takes the same steps, so there are no working sets and no tests within a sweep: each
// column gets a few passes of coordinate descent. A block that needs more is left to other sweeps.
#pragma once

#include <algorithm>
#include <array>

#include "../foundations/pack.h"
#include "../problem/block.h"
#include "../problem/residual.h"

namespace torchglasso {

template <class T>
class PackResidual {
 public:
  explicit PackResidual(const Pack<T>& E) {
    for (int i = 0; i < E.size; ++i) {
      for (int j = 0; j < E.size; ++j) crossed_ += E(i, j) * E(j, i), squares_ += E(i, j) * E(i, j);
    }
  }

  Residual in(int lane, double largest) const {
    return Residual::of<T>(crossed_[lane], squares_[lane], largest);
  }

 private:
  Vec<T> crossed_{}, squares_{};
};

// A lane with no block holds the identity.
template <class T>
class PackGlasso {
  using V = Vec<T>;

 public:
  const int size;
  Pack<T> centre, radius, precision, dual;
  V trace{}, largest{};  // Of Θ's diagonal, as last measured.

  explicit PackGlasso(int size)
      : size(size),
        centre(size),
        radius(size),
        precision(size),
        dual(size),
        beta_(size),
        work_(size) {
    for (int i = 0; i < size; ++i) precision(i, i) = dual(i, i) = splat(T(1));
  }

  // Rescales a block into a lane, with the Θ and W to start from if there are any.
  template <class U>
  void read(int lane, const Source<U> source, Rows<const U> theta, Rows<const U> W) {
    const int64_t* index = source.variables;
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j <= i; ++j) {
        const int64_t row = index[i], column = index[j];
        const double unit = source.scale[i] * source.scale[j];
        centre.at(lane, i, j) = source.S[row][column] * unit;
        radius.at(lane, i, j) = smaller(source.penalty_at(row, column) * unit, kForcedZero);
        if (!theta.data) continue;
        precision.at(lane, i, j) = theta[row][column] / unit;
        dual.at(lane, i, j) = W[row][column] * unit;
      }
    }
  }

  void end_reading() {
    for (Pack<T>* matrix : {&centre, &radius, &precision, &dual}) mirror_lower_triangle(*matrix);
  }

  // Moves S straight towards the start's W, as far as the box allows, which keeps it definite.
  void begin() {
    V overshoot = splat(T(1));
    dual.for_each_pair([&](int i, int j) {
      const V ratio = magnitude(dual(i, j) - centre(i, j)) / radius(i, j);
      overshoot = radius(i, j) > 0 ? larger(overshoot, ratio) : overshoot;
    });
    const V share = 1 / overshoot;
    dual.for_each_pair([&](int i, int j) {
      const V offset = clip(share * (dual(i, j) - centre(i, j)), -radius(i, j), radius(i, j));
      dual(i, j) = dual(j, i) = centre(i, j) + offset;
      const V edge = radius(i, j) < T(kForcedZero) ? precision(i, j) : V{};
      precision(i, j) = precision(j, i) = edge;
      beta_(i, j) = -edge / precision(i, i);
      beta_(j, i) = -edge / precision(j, j);
    });
    for (int i = 0; i < size; ++i) dual(i, i) = splat(T(1));
  }

  // Each entry of Θ is the mean of its two columns' estimates.
  void sweep() {
    const int passes = kPasses << std::clamp(++sweeps_ - kQuickSweeps, 0, 3);
    for (int j = 0; j < size; ++j) update(j, passes);
    precision.for_each_pair([&](int i, int j) {
      const V mean = (beta_(i, j) * precision(i, i) + beta_(j, i) * precision(j, j)) / 2;
      precision(i, j) = precision(j, i) = 0 - mean;
    });
  }

  // Puts W on the box's faces where Θ has an edge, and returns the size of ΘW − I.
  PackResidual<T> measure() {
    dual.for_each_pair([&](int i, int j) {
      dual(i, j) = dual(j, i) = precision(i, j) != 0 ? face(i, j, precision(i, j)) : dual(i, j);
    });
    work_.set_product(precision, dual, 1);
    trace = largest = V{};
    for (int i = 0; i < size; ++i) {
      work_(i, i) -= 1;
      trace += precision(i, i);
      largest = larger(largest, precision(i, i));
    }
    return PackResidual<T>(work_);
  }

  // Returns each log det Θ by Gaussian elimination. It is not finite unless Θ is positive definite.
  std::array<double, kLanes<T>> logdets() {
    std::copy_n(precision.data, size * precision.stride, work_.data);
    for (int k = 0; k < size; ++k) {
      const V scale = 1 / work_(k, k);
      for (int i = k + 1; i < size; ++i) {
        const V factor = work_(k, i) * scale;
        for (int j = i; j < size; ++j) work_(i, j) -= factor * work_(k, j);
      }
    }
    std::array<double, kLanes<T>> found;
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      double product = 1;
      for (int k = 0; k < size; ++k) product *= larger<T>(0, work_.at(lane, k, k));
      found[lane] = std::log(product);
    }
    return found;
  }

  // As `support_margin` is for one block.
  V margin() const {
    V margin = splat(std::numeric_limits<T>::max());
    dual.for_each_pair([&](int i, int j) {
      const V edge = magnitude(precision(i, j)) / larger(precision(i, i), precision(j, j));
      const V room = radius(i, j) - magnitude(dual(i, j) - centre(i, j));
      margin = radius(i, j) > 0 ? smaller(margin, edge > 0 ? edge : room) : margin;
    });
    return margin;
  }

 private:
  // A block that outlasts the quick sweeps is ill-conditioned, and its columns need more passes.
  static constexpr int kPasses = 3, kQuickSweeps = 3;

  V face(int i, int j, V sign) const {
    return centre(i, j) + (sign > 0 ? radius(i, j) : -radius(i, j));
  }

  // Calls visit(i, entry) for each entry of Wβ in turn. That returns the step that it has given βᵢ.
  template <class Visit>
  void for_each_fitted(const V* beta, Visit visit) const {
    for (int top = 0; top < size; top += kTileRows) {
      V sums[kTileRows] = {};
      for (int k = 0; k < size; ++k) {
#pragma GCC unroll 4
        for (int r = 0; r < kTileRows; ++r) sums[r] += dual(top + r, k) * beta[k];
      }
#pragma GCC unroll 4
      for (int r = 0; r < kTileRows; ++r) {
        if (top + r == size) return;
        const V step = visit(top + r, sums[r]);
#pragma GCC unroll 4
        for (int below = r + 1; below < kTileRows; ++below)
          sums[below] += dual(top + below, top + r) * step;
      }
    }
  }

  void update(int j, int passes) {
    V *const beta = beta_.row(j), *const column = work_.row(0);
    const V *const middle = centre.row(j), *const reach = radius.row(j);
    for (int pass = 0; pass < passes; ++pass) {
      for_each_fitted(beta, [&](int i, V fitted) {
        const V slope = middle[i] - fitted;
        const V step = i == j ? V{} : clip(-beta[i], slope - reach[i], slope + reach[i]);
        beta[i] += step;
        return step;
      });
    }
    V explained{};  // βᵀWβ at the optimum, written so that its error is second order in β's.
    for_each_fitted(beta, [&](int i, V fitted) {
      const V nearest = clip(fitted, middle[i] - reach[i], middle[i] + reach[i]);
      column[i] = beta[i] != 0 ? face(j, i, -beta[i]) : nearest;
      explained += beta[i] * (2 * column[i] - fitted);
      return V{};
    });
    column[j] = splat(T(1));
    for (int i = 0; i < size; ++i) dual(i, j) = dual(j, i) = column[i];
    precision(j, j) = 1 / (1 - explained);
  }

  Pack<T> beta_;  // Row j holds column j's coefficients.
  Pack<T> work_;
  int sweeps_ = 0;
};

}  // namespace torchglasso
