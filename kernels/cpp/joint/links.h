// The proximal step of one entry of K precisions. links.py has the algorithm.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <vector>

#include "../foundations/simd.h"

namespace torchglasso {

enum class Link { kGroup, kFused, kSequence };

// Writes v as d∘θ + u, with u a subgradient of Σαₖ|θₖ| + c·P(θ). Beyond the classes, the arrays
// fill a whole number of vectors, with d = 1 and v = 0.
template <class T>
class Splitter {
 public:
  std::vector<T> v, d, alpha;
  std::vector<T> theta, u;
  // The share of a push on θₖ alone that the other classes resist. It means nothing where θₖ = 0.
  std::vector<T> held;
  const int width;

  Splitter(Link link, int count)
      : width((count + kLanes<T> - 1) / kLanes<T> * kLanes<T>),
        link_(link),
        count_(count),
        order_(count),
        side_(count) {
    for (auto* array : {&v, &alpha, &theta, &u, &held, &cost_, &work_}) array->resize(width);
    d.resize(width, 1);
    std::iota(order_.begin(), order_.end(), 0);
  }

  // Returns whether θ may have a non-zero.
  bool split(T c) {
    c_ = c;
    if (link_ == Link::kGroup ? shrink() : fuse()) return true;
    for (int k = 0; k < count_; ++k) theta[k] = 0, u[k] = v[k];
    return false;
  }

 private:
  static constexpr int kNewtonSteps = 50;

  bool shrink() {
    const T c = c_;
    auto excess = [&](int at) { return soft_threshold(load(&v[at]), load(&alpha[at])); };
    Vec<T> squares{}, mass{};
    for (int at = 0; at < width; at += kLanes<T>) {
      squares += excess(at) * excess(at), mass += excess(at) * excess(at) * load(&d[at]);
    }
    T norm = std::sqrt(sum<T>(squares));
    if (!(norm > c)) return false;
    // By Jensen's inequality, the mean of d gives a radius that is not too large.
    T radius = (norm - c) * (norm / sum<T>(mass) * norm);
    for (int step = 0; step < kNewtonSteps; ++step) {
      Vec<T> rate = squares = Vec<T>{};
      for (int at = 0; at < width; at += kLanes<T>) {
        const Vec<T> compliance = 1 / (load(&d[at]) * radius + c), n = excess(at) * compliance;
        store(&work_[at], compliance);
        squares += n * n, rate += n * n * (load(&d[at]) * compliance);
      }
      norm = std::sqrt(sum<T>(squares));
      if (!(norm - 1 > 4 * std::numeric_limits<T>::epsilon())) break;
      radius += (norm - 1) * norm * norm / sum<T>(rate);
    }
    for (int at = 0; at < width; at += kLanes<T>) {
      const Vec<T> n = excess(at) * load(&work_[at]), radii = load(&alpha[at]);
      store(&theta[at], radius * n);
      store(&u[at], clip(load(&v[at]), -radii, radii) + c / norm * n);
      store(&held[at], c * load(&work_[at]) * (1 - n * n));
    }
    return true;
  }

  // Until a class's group is final, u holds the part of it that signs and broken links fix.
  bool fuse() {
    bool any = false;
    for (int sign : {1, -1}) {
      bool wanted = false;
      for (int k = 0; k < count_; ++k) cost_[k] = alpha[k] - sign * v[k], wanted |= cost_[k] < 0;
      if (sign > 0) std::fill(theta.begin(), theta.end(), 0);
      if (!wanted) continue;
      cut(0, count_);
      for (int k = 0; k < count_; ++k) theta[k] += sign * side_[k], any |= side_[k];
    }
    if (!any) return false;
    for (int k = 0; k < count_; ++k)
      side_[k] = static_cast<int>(theta[k]), u[k] = alpha[k] * theta[k];
    divide(0, count_);
    return true;
  }

  // Finds the level of the group order_[begin, end), or divides it. θ holds its sign till then.
  void settle(int begin, int end) {
    const T sign = theta[order_[begin]];
    if (sign == 0) return each(begin, end, [&](int k) { u[k] = v[k]; });
    T mass = 0, total = 0, error = 0;
    each(begin, end, [&](int k) { mass += d[k], total += v[k] - u[k]; });
    const T inverse = 1 / mass, level = total * inverse;
    if (end - begin > 1) {
      each(begin, end, [&](int k) { error += cost_[k] = d[k] * level - (v[k] - u[k]); });
      each(begin, end, [&](int k) { cost_[k] -= d[k] * (error * inverse); });
      if (const int taken = cut(begin, end); 0 < taken && taken < end - begin) {
        return divide(begin, end);
      }
      each(begin, end, [&](int k) { u[k] -= cost_[k]; });
    }
    each(begin, end,
         [&](int k) { theta[k] = level * sign > 0 ? level : 0, held[k] = 1 - d[k] * inverse; });
  }

  // Sets side_ to 1 on the set of least cost, and to 0 off it. Returns its size.
  int cut(int begin, int end) {
    return link_ == Link::kSequence ? cut_chain(begin, end) : cut_all(begin, end);
  }

  int cut_chain(int begin, int end) {
    T message = 0;
    for (int k = begin; k < end; ++k) work_[k] = message = cost_[k] + clip(message, -c_, c_);
    int chosen = side_[end - 1] = message < 0, taken = chosen;
    for (int k = end - 2; k >= begin; --k) {
      taken += side_[k] = chosen = (work_[k] < -c_) | (chosen & (work_[k] < c_));
    }
    return taken;
  }

  int cut_all(int begin, int end) {
    sort(begin, end, [&](int k) { return cost_[k]; });
    const T bound = c_ * count_ + std::numeric_limits<T>::min();
    T sum = 0, least = 0;
    int taken = 0;
    for (int j = 1, size = end - begin; j <= size; ++j) {
      sum += clip(cost_[order_[begin + j - 1]], -bound, bound);
      if (const T total = sum + c_ * (j * (size - j)); total < least) least = total, taken = j;
    }
    for (int at = begin; at < end; ++at) side_[order_[at]] = at - begin < taken;
    return taken;
  }

  // Parts a group by side_, adds the pull of the broken links to u, and settles each part.
  void divide(int begin, int end) {
    if (link_ == Link::kFused) sort(begin, end, [&](int k) { return -side_[k]; });
    for (int first = begin, last; first < end; first = last) {
      const int own = side_[order_[first]];
      for (last = first + 1; last < end && side_[order_[last]] == own;) ++last;
      if (link_ == Link::kFused) {
        each(first, last, [&](int k) { u[k] += c_ * ((end - last) - (first - begin)); });
      } else if (last < end) {
        const T pull = own > side_[last] ? c_ : -c_;
        u[last - 1] += pull, u[last] -= pull;
      }
      settle(first, last);
    }
  }

  template <class Visit>
  void each(int begin, int end, Visit visit) const {
    for (int at = begin; at < end; ++at) visit(order_[at]);
  }

  // By insertion, since a group is mostly in order from the cut that made it.
  template <class Key>
  void sort(int begin, int end, Key key) {
    for (int at = begin + 1; at < end; ++at) {
      const int k = order_[at];
      int place = at;
      for (; place > begin && key(k) < key(order_[place - 1]); --place) {
        order_[place] = order_[place - 1];
      }
      order_[place] = k;
    }
  }

  const Link link_;
  const int count_;
  T c_ = 0;
  std::vector<int> order_, side_;
  std::vector<T> cost_, work_;
};

}  // namespace torchglasso
