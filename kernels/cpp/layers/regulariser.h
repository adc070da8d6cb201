// The problem that a layer solves, from its covariances: pooled, shrunk, with a ridge, and with a
// penalty in their units. nn/_regulariser.py has the same in plain torch.
#pragma once

#include <cmath>
#include <numeric>
#include <vector>

#include "../foundations/simd.h"

namespace torchglasso {

struct Recipe {
  bool is_relative;  // Are α and the ridge shares of the mean variance?
  double shrinkage;  // A negative one asks for the oracle approximating shrinkage.
  double pooling, ridge, samples;
};

template <class T>
class Regulariser {
 public:
  // Without weights, the matrices are not the components of one mixture, and are not pooled.
  Regulariser(int count, int size, const T* covariances, const T* weights, Recipe recipe)
      : count_(count),
        size_(size),
        area_(int64_t{size} * size),
        covariances_(covariances),
        weights_(weights),
        recipe_(recipe),
        whole_(area_) {
    for (int k = 0; weights && k < count; ++k) add(weights[k], own(k), whole_.data());
  }

  void forward(T alpha, T* out, T* penalties) const {
    for (int k = 0; k < count_; ++k) {
      T* const matrix = out + k * area_;
      const Member member = pool(k, matrix);
      const T kept = 1 - member.share;
      for (int64_t at = 0; at < area_; ++at) matrix[at] *= kept;
      add_to_diagonal(member.share * member.unit + ridge_for(member), matrix);
      penalties[k] = alpha * (recipe_.is_relative ? member.unit : 1);
    }
  }

  // Returns the gradient for α. That of the penalties may be null.
  double backward(T alpha, const T* upstream, const T* of_penalties, T* to_covariances,
                  T* to_weights) const {
    const double ridge = recipe_.is_relative ? recipe_.ridge : 0;
    std::vector<T> pooled(area_), to_whole(area_);
    double to_alpha = 0, to_whole_unit = 0;
    for (int k = 0; k < count_; ++k) {
      const T* G = upstream + k * area_;
      const Member member = pool(k, pooled.data());
      const double own_trace = trace(G);
      double to_unit = member.share * own_trace;
      (weights_ ? to_whole_unit : to_unit) += ridge * own_trace;
      if (of_penalties && std::isfinite(alpha)) {
        to_unit += recipe_.is_relative * alpha * of_penalties[k];
        to_alpha += (recipe_.is_relative ? member.unit : 1) * of_penalties[k];
      }

      T* const out = to_covariances + k * area_;
      std::fill_n(out, area_, T(0));
      add(1 - member.share, G, out);
      if (member.slope != 0) {
        const double to_square = member.slope * (member.unit * own_trace - inner(G, pooled.data()));
        add(2 * to_square / (member.unit * member.unit * area_), pooled.data(), out);
        to_unit -= 2 * to_square * member.square / member.unit;
      }
      if (trace(pooled.data()) > 0) add_to_diagonal(to_unit / size_, out);
      if (member.pooling == 0) continue;
      add(member.pooling, out, to_whole.data());
      for (int64_t at = 0; at < area_; ++at) out[at] *= T(1 - member.pooling);
    }
    if (trace(whole_.data()) > 0) add_to_diagonal(to_whole_unit / size_, to_whole.data());
    for (int k = 0; weights_ && k < count_; ++k) {
      add(weights_[k], to_whole.data(), to_covariances + k * area_);
      to_weights[k] = inner(to_whole.data(), own(k));
    }
    return to_alpha;
  }

 private:
  static constexpr double kNoSpread = 1e-10;  // Of the pooled variance.

  struct Member {
    double pooling, unit, share;
    double square = 0, slope = 0;  // The mean square of S / unit, and the share's derivative in it.
  };

  const T* own(int k) const { return covariances_ + k * area_; }

  // Writes component k's pooled covariance.
  Member pool(int k, T* out) const {
    double pooling = weights_ ? recipe_.pooling : 0;
    // A component of one sample has no units of its own.
    if (weights_ && !pooling && recipe_.is_relative)
      pooling = !(trace(own(k)) > kNoSpread * trace(whole_.data()));
    const T share = pooling, *S = own(k), *whole = whole_.data();
    for (int64_t at = 0; at < area_; ++at) out[at] = (1 - share) * S[at] + share * whole[at];
    Member member{pooling, unit_of(out), recipe_.shrinkage};
    if (recipe_.shrinkage >= 0) return member;

    member.square = mean_square(out, member.unit);
    const double n = samples_of(k) + 1, needed = member.square + 1;
    const double available = n * (member.square - 1.0 / size_);
    member.share = needed / std::max(available, needed);
    member.slope = available > needed ? -n * (1 + 1.0 / size_) / (available * available) : 0;
    return member;
  }

  // Kish's effective size, for the weights that pooling gives.
  double samples_of(int k) const {
    const double n = recipe_.samples, pooling = recipe_.pooling;
    if (!weights_) return n;
    const double own = (1 - pooling) * (1 - pooling) / std::max(weights_[k] * n, 1.0);
    return 1 / (own + pooling * (2 - pooling) / n);
  }

  // Constant data has no scale.
  double unit_of(const T* matrix) const { return trace(matrix) > 0 ? trace(matrix) / size_ : 1; }

  double ridge_for(const Member& member) const {
    if (!recipe_.is_relative) return recipe_.ridge;
    return recipe_.ridge * (weights_ ? unit_of(whole_.data()) : member.unit);
  }

  double trace(const T* matrix) const {
    double total = 0;
    for (int i = 0; i < size_; ++i) total += matrix[i * (size_ + 1)];
    return total;
  }

  // In doubles, where a square of the user's units cannot overflow.
  double inner(const T* first, const T* second) const {
    double totals[kPadding] = {};
    const int64_t whole = area_ / kPadding * kPadding;
    for (int64_t at = 0; at < whole; at += kPadding) {
      for (int j = 0; j < kPadding; ++j) totals[j] += double(first[at + j]) * second[at + j];
    }
    for (int64_t at = whole; at < area_; ++at) totals[0] += double(first[at]) * second[at];
    return std::accumulate(totals, totals + kPadding, 0.0);
  }

  double mean_square(const T* matrix, double unit) const {
    return inner(matrix, matrix) / (unit * unit * area_);
  }

  void add(double weight, const T* matrix, T* __restrict out) const {
    for (int64_t at = 0; at < area_; ++at) out[at] += weight * matrix[at];
  }

  void add_to_diagonal(double value, T* matrix) const {
    for (int i = 0; i < size_; ++i) matrix[i * (size_ + 1)] += value;
  }

  const int count_, size_;
  const int64_t area_;
  const T *covariances_, *weights_;
  const Recipe recipe_;
  std::vector<T> whole_;  // The mean of the covariances, under the weights.
};

}  // namespace torchglasso
