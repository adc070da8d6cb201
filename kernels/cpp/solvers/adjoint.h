// The backward pass's system (WVW)_A = G_A, for V on the support A, by sweeps like GLASSO's.
//
// Keep D ≈ WVW: equal to G on A, and at first zero off it. The system says that VW = ΘD. Row j of
// that, where V is zero off a = {i : (i, j) ∈ A}, gives V's row and a correction to D's:
//
//   u = Θ[j, a] D[a, :]     V[j, a] = W[a, a]⁻¹ u[a]     D[j, :] += ω (V[j, a] W[a, :] − u) / Θⱼⱼ
//
// This is block coordinate descent on ⟨D, ΘDΘ⟩, and the linearisation of GLASSO's own update. So it
// converges at the rate that the forward pass did.
//
// For any symmetric V on A and any such D, the errors of the two are orthogonal. So E = VW − ΘD
// bounds the error of V in the Hessian's norm: that is at most √tr(E²).
#pragma once

#include <optional>

#include "../problem/residual.h"
#include "column_systems.h"
#include "panels.h"
#include "relaxation.h"

namespace torchglasso {

template <class T>
class AdjointSweeps {
 public:
  AdjointSweeps(const Support& support, Rows<T> W, std::vector<T> G, int workers)
      : support_(support),
        size_(support.size()),
        width_(padded(size_)),
        W_(W),
        D_(width_, width_),
        precision_(support.precision.begin(), support.precision.end()),
        rhs_(std::move(G)),
        solution_(rhs_.size()),
        systems_(support, W, workers),
        relaxation_(size_) {
    if (size_ > kSmallBlock) panels_.emplace(D_, size_, workers);
    workers_.reserve(workers);
    for (int w = 0; w < workers; ++w) workers_.emplace_back(width_);
    for_each_row(size_, workers, [&](int j) {
      std::fill_n(D_[j], width_, T(0));
      pin(j, D_[j]);
    });
  }

  int parts() const { return panels_ ? panels_->parts() : 1; }

  // Updates the columns of one part. Returns the squared change in V.
  double update(int part) {
    if (panels_) {
      return panels_->sweep(part, [this](int w, const Panel<T>& panel, int j, T* column) {
        return update_column(w, j, column, read_in_panel(workers_[w], panel, j));
      });
    }
    double change = 0;
    for (int j = 0; j < size_; ++j) {
      combine(j, row(precision_, j), [this](int i) { return D_[i]; }, workers_[0].u);
      change += update_column(0, j, D_[j], 1);
      for (int i = 0; i < size_; ++i) D_[i][j] = D_[j][i];
    }
    return change;
  }

  void adapt(double contraction) { relaxation_.adapt(contraction); }

  // Each row's own estimate of V, which is symmetric only in the limit.
  const std::vector<T>& solution() const { return solution_; }

  // Returns a bound on the relative error of a symmetric V, in the Hessian's norm.
  double error_of(const std::vector<T>& V) const {
    const double energy = inner(V, rhs_);  // That is V's own squared norm, but for the error.
    T largest = 0;
    for (T value : V) largest = larger(largest, std::abs(value));
    auto row_of = [&](int j, int begin, int end, T* out) {
      const int32_t* index = row(support_.index, j);
      const T *own = row(V, j), *theta = row(precision_, j);
      const size_t degree = support_.degree(j);
      auto term = [=, this](size_t k) {
        return k < degree ? Term<T>(W_[index[k]], own[k])
                          : Term<T>(D_[index[k - degree]], -theta[k - degree]);
      };
      combine_rows<T>(2 * degree, term, begin, end, out);
    };
    const int workers = static_cast<int>(workers_.size());
    return measure<T>(size_, workers, largest, row_of).delta / std::sqrt(energy);
  }

  double squared_norm() const { return inner(solution_, solution_); }

 private:
  struct alignas(64) Worker {
    explicit Worker(int width) : u(width), fitted(width), target(width), v(width) {}

    Buffer<T> u, fitted;  // Whole rows of ΘD and VW.
    Buffer<T> target, v;  // u[a] and V[j, a].
  };

  static double inner(const std::vector<T>& first, const std::vector<T>& second) {
    const int whole = static_cast<int>(std::min<size_t>(first.size(), 1 << 30)) & -kLanes<T>;
    const double vectors = dot(first.data(), second.data(), whole);
    return std::inner_product(first.begin() + whole, first.end(), second.begin() + whole, vectors);
  }

  template <class Array>
  auto* row(Array& values, int j) const {
    return values.data() + support_.first[j];
  }

  // Writes Σₖ weights[k] · row_of(a[k]), over column j's support.
  template <class RowOf>
  void combine(int j, const T* weights, RowOf row_of, T* out) const {
    const int32_t* index = row(support_.index, j);
    auto term = [=](size_t k) { return Term<T>(row_of(index[k]), weights[k]); };
    combine_rows<T>(support_.degree(j), term, 0, width_, out);
  }

  void pin(int j, T* column) const {
    for (int64_t at = support_.first[j]; at < support_.first[j + 1]; ++at) {
      column[support_.index[at]] = rhs_[at];
    }
  }

  // Forms u while D lacks the panel's new columns. Returns the damping that other workers call for.
  T read_in_panel(Worker& worker, const Panel<T>& panel, int j) const {
    const int32_t* index = row(support_.index, j);
    const T* theta = row(precision_, j);
    const int degree = support_.degree(j), first = panel.first;
    auto row_of = [&](int i) { return panel.is_new(i, j + 1) ? panel[i - first] : D_[i]; };
    combine(j, theta, row_of, worker.u);
    for (int top = first; top < j; top += 4) {  // Four rows share each index.
      const T* rows[4];
      for (int r = 0; r < 4; ++r) rows[r] = panel[smaller(top + r, j - 1) - first];
      T totals[4] = {};
      for (int k = 0; k < degree; ++k) {
#pragma GCC unroll 4
        for (int r = 0; r < 4; ++r) totals[r] += theta[k] * rows[r][index[k]];
      }
      std::copy_n(totals, smaller(4, j - top), worker.u + top);
    }
    if (workers_.size() == 1) return 1;
    T coupling = 0;
    for (int k = 0; k < degree; ++k) {
      if (panels_->is_contested(index[k], panel)) coupling += std::abs(theta[k]);
    }
    return 1 / (1 + coupling / diagonal(j));
  }

  T diagonal(int j) const {
    const int32_t* index = row(support_.index, j);
    return row(precision_, j)[std::lower_bound(index, index + support_.degree(j), j) - index];
  }

  double update_column(int w, int j, T* column, T damping) {
    Worker& worker = workers_[w];
    const int32_t* index = row(support_.index, j);
    const int degree = support_.degree(j);
    T *const u = worker.u, *const fitted = worker.fitted, *const target = worker.target;
    T *const v = worker.v, *const kept = row(solution_, j);
    const int last = (degree - 1) & -kLanes<T>;
    store(target + last, Vec<T>{}), store(v + last, Vec<T>{});
    for (int k = 0; k < degree; ++k) target[k] = u[index[k]], v[k] = kept[k];
    systems_.solve(w, j, target, v);

    combine(j, v, [this](int i) { return W_[i]; }, fitted);
    const T step = static_cast<T>(relaxation_.factor()) * damping / diagonal(j);
    for (int at = 0; at < width_; at += kLanes<T>) {
      store(column + at, load(column + at) + step * (load(fitted + at) - load(u + at)));
    }
    pin(j, column);
    T change = 0;
    for (int k = 0; k < degree; ++k) change += (v[k] - kept[k]) * (v[k] - kept[k]), kept[k] = v[k];
    return change;
  }

  const Support& support_;
  const int size_, width_;
  Rows<T> W_;
  Matrix<T> D_;
  std::vector<T> precision_, rhs_, solution_;
  ColumnSystems<T> systems_;
  Relaxation relaxation_;
  std::optional<Panels<T>> panels_;
  std::vector<Worker> workers_;
};

}  // namespace torchglasso
