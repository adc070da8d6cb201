// The factor ω by which a sweep oversteps each column's optimum.
#pragma once

#include <algorithm>
#include <cmath>

namespace torchglasso {

// Up to this size a block stays in the nearest cache, and plain sweeps already converge fast.
constexpr int kSmallBlock = 64;

class Relaxation {
 public:
  explicit Relaxation(int size) : first_guess_(size <= kSmallBlock ? 1.1 : 1.3) {}

  double factor() const { return omega_; }

  // Hears the factor by which a sweep shrank the squared change. The first sweep is plain. Then
  // Young's relation between the rates of Gauss–Seidel and of over-relaxation steers ω to its best.
  void adapt(double contraction) {
    const double rate = std::sqrt(contraction), omega = omega_;
    if (omega == 1) {
      omega_ = first_guess_;
    } else if (rate > 1) {
      omega_ = std::max(1.01, (1 + omega) / 2);
    } else if (rate > omega - 1) {
      const double plain = std::min(1.0, std::pow(rate + omega - 1, 2) / (rate * omega * omega));
      omega_ = std::min({2 / (1 + std::sqrt(1 - plain)), omega + 0.2, kLargest});
    }
  }

 private:
  static constexpr double kLargest = 1.6;

  double first_guess_, omega_ = 1;
};

}  // namespace torchglasso
