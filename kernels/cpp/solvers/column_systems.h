// The systems W[a, a] v = u that the adjoint solves in every sweep, one for each column's support
// a.
//
// They never change, so their inverses are kept as far as memory allows, the smallest first. The
// others are solved roughly, by conjugate gradients from the last sweep's solution.
#pragma once

#include "../foundations/parallel.h"
#include "../problem/support.h"
#include "gram.h"

namespace torchglasso {

template <class T>
class ColumnSystems {
 public:
  ColumnSystems(const Support& support, Rows<T> W, int workers)
      : support_(support), W_(W), place_(support.size(), kNotKept), scratch_(workers) {
    // One more matrix, and about what a core's cache holds.
    const size_t bytes = sizeof(T) * support.size() * support.size() + (1 << 20);
    std::vector<int> order(support.size());
    std::iota(order.begin(), order.end(), 0);
    auto area = [&](int j) { return static_cast<size_t>(support.degree(j)) * support.degree(j); };
    size_t total = 0;
    for (int j : order) total += area(j);
    if (total * sizeof(T) > bytes) {
      std::sort(order.begin(), order.end(), [&](int i, int j) { return area(i) < area(j); });
      while (total * sizeof(T) > bytes) total -= area(order.back()), order.pop_back();
    }
    inverses_.reserve(total + kLanes<T>);
    std::fill_n(inverses_ + total, kLanes<T>, T(0));
    for (size_t next = 0, k = 0; k < order.size(); next += area(order[k++]))
      place_[order[k]] = next;
    share_out(order.size(), workers,
              [&](int64_t k, int w) { keep_inverse(order[k], scratch_[w]); });
  }

  // Improves v. Both arrays are padded to whole vectors, with zeros that may become junk.
  void solve(int worker, int j, T* u, T* v) {
    Scratch& scratch = scratch_[worker];
    if (place_[j] == kNotKept) return conjugate_gradients(scratch, j, u, v);
    const int size = support_.degree(j);
    scratch.gram.view({inverses_ + place_[j], size}, size, Gram<T>::width_for(size));
    scratch.gram.multiply(u, v);
  }

 private:
  static constexpr size_t kNotKept = -1;
  static constexpr T kReduction = T(0.05);  // Of the residual, by conjugate gradients.

  struct alignas(64) Scratch {
    Gram<T> gram;
    Buffer<T> vectors;
  };

  void pick(Scratch& scratch, int j) const {
    const int32_t* index = &support_.index[support_.first[j]];
    scratch.gram.pick(
        support_.degree(j), [index](int a) { return index[a]; }, [this](int i) { return W_[i]; });
    scratch.vectors.reserve(2 * Gram<T>::width_for(support_.degree(j)));
  }

  // Gauss–Jordan elimination, in the symmetric form that ends with minus the inverse. With c the
  // pivot's row but cₖ = −1, it clears row and column k and subtracts ccᵀ / pivot.
  void keep_inverse(int j, Scratch& scratch) {
    pick(scratch, j);
    const int size = support_.degree(j), width = Gram<T>::width_for(size);
    const Rows<T> gram = scratch.gram.rows();
    T* const c = scratch.vectors;
    for (int k = 0; k < size; ++k) {
      const T scale = 1 / gram[k][k];
      for (int at = 0; at < width; at += kLanes<T>) {
        const Vec<T> lanes = lane_numbers<T>() + T(at);
        store(c + at, lanes == T(k)     ? splat(T(-1))
                      : lanes < T(size) ? load(gram[k] + at)
                                        : Vec<T>{});
        store(gram[k] + at, Vec<T>{});
      }
      for (int at = 0; at < width; at += kLanes<T>) {
        const Vec<T> scaled = scale * load(c + at);
        const auto stays = lane_numbers<T>() != T(k - at);
        for (int a = 0; a < size; ++a) {
          store(gram[a] + at, (stays ? load(gram[a] + at) : Vec<T>{}) - c[a] * scaled);
        }
      }
    }
    T* out = inverses_ + place_[j];
    for (int a = 0; a < size; ++a, out += size) {
      for (int b = 0; b < size; ++b) out[b] = -gram[a][b];
    }
  }

  void conjugate_gradients(Scratch& scratch, int j, T* residual, T* v) const {
    pick(scratch, j);
    const int size = support_.degree(j), width = Gram<T>::width_for(size);
    T *const direction = scratch.vectors, *const image = direction + width;
    // Takes a multiple of the image from the residual, and returns that's squared norm.
    auto descend = [=](T step) {
      Vec<T> squares{};
      for (int at = 0; at < width; at += kLanes<T>) {
        const Vec<T> moved = load(residual + at) - step * load(image + at);
        const Vec<T> kept = lane_numbers<T>() < T(size - at) ? moved : Vec<T>{};
        store(residual + at, kept), squares += kept * kept;
      }
      return sum<T>(squares);
    };
    scratch.gram.multiply(v, image);
    T norm = descend(1);
    const T goal = kReduction * kReduction * norm;
    std::copy_n(residual, width, direction);
    for (int iteration = 0; norm > goal && iteration < 2 * size; ++iteration) {
      scratch.gram.multiply(direction, image);
      const T curvature = dot(direction, image, width);
      if (!(curvature > 0)) return;
      const T step = norm / curvature, before = std::exchange(norm, descend(step));
      for (int at = 0; at < width; at += kLanes<T>) {
        store(v + at, load(v + at) + step * load(direction + at));
        store(direction + at, load(residual + at) + norm / before * load(direction + at));
      }
    }
  }

  const Support& support_;
  Rows<T> W_;
  std::vector<size_t> place_;  // Of each column's inverse.
  Buffer<T> inverses_;
  std::vector<Scratch> scratch_;
};

}  // namespace torchglasso
