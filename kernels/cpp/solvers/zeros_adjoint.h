// The backward pass's system (WVW)_A = G_A, solved on the zeros of a dense precision.
//
// D = WVW equals G on A, and is unknown off it. V = ΘDΘ must vanish there, which is a positive
// definite system in those unknowns. Conjugate gradients solve it, scaled by its diagonal ΘᵢᵢΘⱼⱼ.
// The fewer the zeros, the fewer the iterations, and W is needed only to measure the error.
#pragma once

#include "../problem/dense.h"

namespace torchglasso {

// M is a `Square`, or a `Pack` of them.
template <class M>
class ZerosAdjoint {
  using T = typename M::Entry;
  using Number = typename M::Number;
  using Dual = std::conditional_t<std::is_same_v<Number, T>, Rows<T>, const M&>;

 public:
  // `weights` is 1 / ΘᵢᵢΘⱼⱼ off the support and 0 on it, and G is zero off it.
  ZerosAdjoint(const M& precision, Dual W, M weights, M G, int workers)
      : precision_(precision),
        W_(W),
        workers_(workers),
        weights_(std::move(weights)),
        D_(std::move(G)),
        V_(precision.size),
        direction_(precision.size),
        half_(precision.size),
        image_(precision.size) {
    sandwich(D_, V_, true);
    restart();
  }

  // Takes an iteration, unless V's relative error seems to be below the aim. Says whether it has.
  bool step(Number aim) {
    const auto is_wanted = squares_ > aim * aim * magnitude(energy_);
    if (!any(is_wanted)) return false;
    sandwich(direction_, image_, true);
    Vec<T> curvature{};
    V_.for_each_vector(
        [&](int i, int at) { curvature += load(direction_[i] + at) * load(image_[i] + at); });
    const Number before = norm_, length = is_wanted ? before / M::total(curvature) : Number{};
    if (!any(length > 0)) return false;
    V_.for_each_vector([&](int i, int at) {
      store(D_[i] + at, load(D_[i] + at) + length * load(direction_[i] + at));
      store(V_[i] + at, load(V_[i] + at) + length * load(image_[i] + at));
    });
    measure_residual();
    turn(is_wanted ? norm_ / before : Number{});
    return true;
  }

  // Makes V symmetric and zero off A, and returns (V − ΘDΘ)W. For any D, the δ of that bounds V's
  // error in the Hessian's norm, as adjoint.h explains.
  const M& finish() {
    take_symmetric_part(D_);
    take_symmetric_part(V_);
    // V began as the upper triangle of such a product. The lower shows what rounding has done.
    sandwich(D_, image_, false);
    mirror_lower_triangle(image_);
    V_.for_each_vector([&](int i, int at) {
      const Vec<T> kept = load(weights_[i] + at) > 0 ? Vec<T>{} : load(V_[i] + at);
      store(V_[i] + at, kept);
      store(direction_[i] + at, kept - load(image_[i] + at));
    });
    half_.set_product(direction_, W_, workers_);
    return half_;
  }

  Number energy() const { return energy_; }
  const M& solution() const { return V_; }

  // Goes on after `finish`, from the true residual, which the iterations had drifted from.
  void resume() {
    std::swap(V_, image_);
    restart();
  }

 private:
  void sandwich(const M& middle, M& out, bool may_mirror) {
    half_.set_product(middle, precision_, workers_);
    out.set_product(precision_, half_, workers_, may_mirror);
  }

  void restart() {
    measure_residual();
    turn(Number{});
  }

  // The residual is −V on the zeros.
  void measure_residual() {
    Vec<T> norm{}, squares{}, energy{};
    V_.for_each_vector([&](int i, int at) {
      const Vec<T> value = load(V_[i] + at), weight = load(weights_[i] + at);
      norm += weight * value * value;
      squares += weight > 0 ? value * value : Vec<T>{};
      energy += value * load(D_[i] + at);
    });
    norm_ = M::total(norm);
    squares_ = M::total(squares);
    energy_ = M::total(energy);
  }

  void turn(Number memory) {
    V_.for_each_vector([&](int i, int at) {
      const Vec<T> downhill = load(weights_[i] + at) * load(V_[i] + at);
      store(direction_[i] + at, memory * load(direction_[i] + at) - downhill);
    });
  }

  const M& precision_;
  Dual W_;
  const int workers_;
  M weights_, D_, V_, direction_, half_, image_;
  Number norm_, squares_;  // Of the residual, with the weights and without.
  Number energy_;          // ⟨V, D⟩, which tends to V's own squared norm.
};

}  // namespace torchglasso
