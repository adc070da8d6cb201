// The densities of points under Gaussians, or Student's t, that are given by their precisions.
// nn/_density.py has the same in plain torch.
#pragma once

#include <cmath>
#include <limits>

#include "points.h"

namespace torchglasso {

// Mirrored in _density.py: the (K, n) squared distances or log-densities, or their (n) mixture.
enum class Output { kDistances, kJoint, kMixture };

template <class T>
struct Density {
  Shape shape;
  Output output;
  double df;  // It is 0 for a Gaussian.
  const T *points, *weights, *means, *precisions;

  // `posterior` is for a mixture alone.
  void forward(const double* logdets, T* out, T* distances, T* posterior) const {
    const int count = shape.points;
    T* const joint = output == Output::kMixture ? posterior : out;
    for_each_component(shape, shape.workers(), [&](int k, int) {
      T* const own = distances + int64_t{k} * count;
      if (!measure<T>(k, own)) measure<double>(k, own);
      T* const row = joint + int64_t{k} * count;
      if (output == Output::kDistances) return void(std::copy_n(own, count, row));
      const T level = constant() + logdets[k] / 2 + std::log(weights[k]);
      const T power = (df + shape.features) / 2, nu = df;
      for (int n = 0; n < count; ++n)
        row[n] = level - (df ? power * std::log1p(own[n] / nu) : own[n] / 2);
    });
    if (output == Output::kMixture) add_up(joint, out);
  }

  // log det Θ has the gradient Θ⁻¹, which the covariances are once they have been refined.
  void backward(const T* upstream, const T* distances, const T* posterior, const T* covariances,
                int refinements, T* to_points, T* to_weights, T* to_means, T* to_precisions) const {
    const int count = shape.points, p = shape.features, workers = shape.workers();
    PointGradient<T> gradient(shape, workers, to_points);
    for_each_component(shape, workers, [&](int k, int worker) {
      const int64_t first = int64_t{k} * count;
      std::vector<T> slopes(count), pull(p);  // The first are those for the distances.
      double to_level = 0;
      for (int n = 0; n < count; ++n) {
        const T own =
            output == Output::kMixture ? upstream[n] * posterior[first + n] : upstream[first + n];
        slopes[n] = output == Output::kDistances ? own : own * slope_at(distances[first + n]);
        to_level += output == Output::kDistances ? 0 : own;
      }
      to_weights[k] = weights[k] != 0 ? to_level / weights[k] : 0;

      const Square<T> precision = square_of(precisions + k * shape.area(), p);
      Square<T> total(p);
      Differences<T> tile(p);
      auto visit = [&] {
        tile.transform(precision);
        for (int r = 0; r < tile.count; ++r) {
          T* __restrict const out = gradient.row(k, worker, tile.index[r]);
          T* __restrict const own = pull.data();
          const T weight = 2 * slopes[tile.index[r]], *product = tile.products[r];
          for (int j = 0; j < p; ++j) out[j] += weight * product[j], own[j] -= weight * product[j];
        }
        tile.scatter([&](int n) { return slopes[n]; }, total);
      };
      tile.for_each_tile(
          points + shape.first_entry(k), count, means + int64_t{k} * p,
          [&](int n) { return slopes[n] != 0; }, visit);
      std::copy(pull.begin(), pull.end(), to_means + int64_t{k} * p);
      mirror_lower_triangle(total);
      const T half = to_level / 2;
      const Square<T> inverse = refined(precision, covariances + k * shape.area(), refinements);
      for (int64_t i = 0, at = k * shape.area(); i < p; ++i) {
        for (int j = 0; j < p; ++j, ++at) to_precisions[at] = total[i][j] + half * inverse[i][j];
      }
    });
    gradient.finish();
  }

 private:
  // A form is trusted while its diagonal terms are at most this many times what it should be near.
  static constexpr double kCancellation = 100;

  // Takes so many steps of W ← 2W − WΘW.
  static Square<T> refined(const Square<T>& precision, const T* covariance, int steps) {
    Square<T> W = square_of(covariance, precision.size), residual(W.size), change(W.size);
    for (int step = 0; step < steps; ++step) {
      residual.set_product(precision, W, 1);
      for (int i = 0; i < W.size; ++i) residual[i][i] -= 1;
      change.set_product(W, residual, 1, true);
      W.for_each_vector(
          [&](int i, int at) { store(W[i] + at, load(W[i] + at) - load(change[i] + at)); });
    }
    return W;
  }

  double constant() const {
    constexpr double kPi = 3.141592653589793;
    const double p = shape.features;
    if (!df) return -p * std::log(2 * kPi) / 2;
    return std::lgamma((df + p) / 2) - std::lgamma(df / 2) - p * std::log(df * kPi) / 2;
  }

  T slope_at(T distance) const {
    return df ? -(df + shape.features) / (2 * (df + distance)) : -0.5;
  }

  // Writes component k's squared distances. Returns false if they have cancelled in floats.
  template <class Sum>
  bool measure(int k, T* out) const {
    const int p = shape.features;
    Square<Sum> precision(p);
    for (int i = 0; i < p; ++i) std::copy_n(precisions + k * shape.area() + i * p, p, precision[i]);
    Differences<Sum> tile(p);
    bool is_sound = true;
    auto visit = [&] {
      tile.transform(precision);
      for (int r = 0; r < tile.count; ++r) out[tile.index[r]] = larger<Sum>(0, tile.form(r));
      for (int r = 0; r < tile.count && sizeof(Sum) < sizeof(double); r += kTile / 4) {
        Sum terms = 0;
        for (int j = 0; j < p; ++j) terms += precision[j][j] * tile.rows[r][j] * tile.rows[r][j];
        is_sound &= !(terms > kCancellation * (out[tile.index[r]] + 1));
      }
    };
    tile.for_each_tile(
        points + shape.first_entry(k), shape.points, means + int64_t{k} * p,
        [](int) { return true; }, visit);
    return is_sound;
  }

  // Turns the log-densities into the posterior, and writes the logarithms of their sums.
  void add_up(T* joint, T* out) const {
    const int count = shape.points;
    std::vector<T> total(count);
    std::fill_n(out, count, std::numeric_limits<T>::lowest());
    auto for_each_entry = [&](auto visit) {
      for (int k = 0; k < shape.components; ++k) {
        T* const row = joint + int64_t{k} * count;
        for (int n = 0; n < count; ++n) visit(n, row[n]);
      }
    };
    for_each_entry([&](int n, T value) { out[n] = larger(value, out[n]); });
    // A share that is far below rounding is zero, which spares the backward pass its work.
    const T least = 2 * std::log(std::numeric_limits<T>::epsilon());
    for_each_entry([&](int n, T& value) {
      value = value - out[n] < least ? 0 : std::exp(value - out[n]);
      total[n] += value;
    });
    for_each_entry([&](int n, T& value) { value /= total[n]; });
    for (int n = 0; n < count; ++n) out[n] += std::log(total[n]);
  }
};

}  // namespace torchglasso
