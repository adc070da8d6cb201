// Each component's share, mean and covariance, from points and their responsibilities.
// nn/_moments.py has the same in plain torch.
#pragma once

#include <cmath>
#include <numeric>

#include "points.h"

namespace torchglasso {

template <class T>
class Moments {
 public:
  // `responsibilities` is (n, K), or null if they are all 1.
  Moments(Shape shape, const T* points, const T* responsibilities, double least_share)
      : shape_(shape),
        points_(points),
        responsibilities_(responsibilities),
        mass_(shape.components),
        floor_(shape.components) {
    for (int n = 0; n < shape.points; ++n) {
      for (int k = 0; k < shape.components; ++k) mass_[k] += given(k, n);
    }
    // An empty component takes all the points.
    for (int k = 0; k < shape.components; ++k) {
      floor_[k] = mass_[k] < 1e-6 ? 1e-10 : 0;
      mass_[k] += floor_[k] * shape.points;
    }
    least_mass_ = least_share * std::accumulate(mass_.begin(), mass_.end(), 0.0);
    for (int k = 0; k < shape.components; ++k) kept_mass_ += is_kept(k) * mass_[k];
  }

  void forward(T* weights, T* means, T* covariances) const {
    const int p = shape_.features, workers = shape_.workers();
    for_each_component(shape_, workers, [&](int k, int) {
      const std::vector<T> w = shares(k);
      const T* points = points_ + shape_.first_entry(k);
      T* const mean = means + int64_t{k} * p;
      weights[k] = weight(k);
      find_mean(points, w, mean);

      Differences<T> tile(p);
      Square<T> total(p);
      tile.for_each_tile(
          points, shape_.points, mean, [&](int n) { return w[n] != 0; },
          [&] { tile.scatter([&](int n) { return w[n]; }, total); });
      mirror_lower_triangle(total);
      for (int i = 0; i < p; ++i) std::copy_n(total[i], p, covariances + k * shape_.area() + i * p);
    });
  }

  // Any upstream gradient may be null, and so may the output for the responsibilities.
  void backward(const T* means, const T* of_weights, const T* of_means, const T* of_covariances,
                T* to_points, T* to_responsibilities) const {
    const int p = shape_.features, workers = shape_.workers();
    double mean_of_weights = 0;
    for (int k = 0; of_weights && k < shape_.components; ++k)
      mean_of_weights += weight(k) * of_weights[k];
    PointGradient<T> gradient(shape_, workers, to_points);
    for_each_component(shape_, workers, [&](int k, int worker) {
      const std::vector<T> w = shares(k);
      Square<T> G =
          of_covariances ? square_of(of_covariances + k * shape_.area(), p) : Square<T>(p);
      take_symmetric_part(G);
      std::vector<T> pull(padded(p)), to_shares(shape_.points);
      if (of_means) std::copy_n(of_means + int64_t{k} * p, p, pull.begin());

      // The differences have a mean of zero, so the covariance does not feel the mean move.
      Differences<T> tile(p);
      auto visit = [&] {
        tile.transform(G);
        for (int r = 0; r < tile.count; ++r) {
          const int n = tile.index[r];
          T* __restrict const out = gradient.row(k, worker, n);
          T* __restrict const product = tile.products[r];
          const T share = w[n], *own = pull.data();
          for (int j = 0; j < p; ++j) {
            out[j] += share * (2 * product[j] + own[j]);
            product[j] += own[j];
          }
          to_shares[n] = tile.form(r);
        }
      };
      auto is_wanted = [&](int n) { return to_responsibilities || w[n] != 0; };
      tile.for_each_tile(points_ + shape_.first_entry(k), shape_.points, means + int64_t{k} * p,
                         is_wanted, visit);
      if (!to_responsibilities) return;
      const double mean = std::inner_product(w.begin(), w.end(), to_shares.begin(), 0.0);
      const double by_weight =
          of_weights && is_kept(k) ? (of_weights[k] - mean_of_weights) / kept_mass_ : 0;
      for (int n = 0; n < shape_.points; ++n)
        to_responsibilities[int64_t{n} * shape_.components + k] =
            (to_shares[n] - mean) / mass_[k] + by_weight;
    });
    gradient.finish();
  }

 private:
  T given(int k, int n) const {
    return responsibilities_ ? responsibilities_[int64_t{n} * shape_.components + k] : 1;
  }

  bool is_kept(int k) const { return !(mass_[k] < least_mass_); }
  double weight(int k) const { return is_kept(k) * mass_[k] / kept_mass_; }

  std::vector<T> shares(int k) const {
    std::vector<T> w(shape_.points);
    const double scale = 1 / mass_[k];
    for (int n = 0; n < shape_.points; ++n) w[n] = (given(k, n) + floor_[k]) * scale;
    return w;
  }

  // Summed from the heaviest point, so that a constant feature's mean is exact.
  void find_mean(const T* points, const std::vector<T>& w, T* mean) const {
    const int p = shape_.features;
    const T* origin = points + (std::max_element(w.begin(), w.end()) - w.begin()) * p;
    std::vector<double> sums(p);
    double* __restrict const total = sums.data();
    for (int n = 0; n < shape_.points; ++n) {
      const T share = w[n], *point = points + int64_t{n} * p;
      for (int j = 0; j < p; ++j) total[j] += share * (point[j] - origin[j]);
    }
    for (int j = 0; j < p; ++j) mean[j] = origin[j] + total[j];
  }

  const Shape shape_;
  const T *points_, *responsibilities_;
  std::vector<double> mass_, floor_;
  double least_mass_, kept_mass_ = 0;  // A component with less than the least has no weight.
};

}  // namespace torchglasso
