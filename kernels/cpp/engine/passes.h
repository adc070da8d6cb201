// The backward pass on one block, in one type: for a sparse graph, and for a dense one.
#pragma once

#include <optional>

#include "adjoint_task.h"
#include "attempt.h"

namespace torchglasso {

// A block's part of the backward pass's matrices, in the user's units.
template <class U>
struct System {
  Source<U> source;
  Rows<const U> precision, dual, upstream;
  Rows<U> solution;
  Rows<int8_t> sign;

  // Returns the symmetric part of G, rescaled as the block is.
  double upstream_at(int i, int j) const {
    const int64_t row = source.variables[i], column = source.variables[j];
    const double mean = upstream[row][column] / 2.0 + upstream[column][row] / 2.0;
    return mean * (source.scale[i] * source.scale[j]);
  }

  void write(int i, int j, double value, double theta) const {
    const int64_t row = source.variables[i], column = source.variables[j];
    solution[row][column] = value * (source.scale[i] * source.scale[j]);
    sign[row][column] = (theta > 0) - (theta < 0);
  }

  // The same for every entry. A byte may alias anything, so the signs have a loop of their own.
  template <class Value, class Theta>
  void write_all(Value value, Theta theta) const {
    const auto [index, scale, size, is_leading] = Place(source);
    for (int i = 0; i < size; ++i) {
      U* const row = solution[index[i]];
      int8_t* const signs = sign[index[i]];
      for (int j = 0; j < size; ++j) row[index[j]] = value(i, j) * (scale[i] * scale[j]);
      for (int j = 0; j < size; ++j) signs[index[j]] = (theta(i, j) > 0) - (theta(i, j) < 0);
    }
  }

  // Resumes the forward pass's sweeps. δ² / 2 is the gap, and δ / √p the relative error of Θ.
  template <class T, class Precision>
  Attempt<T, Precision> settling(const AdjointSettings& wanted) const {
    const Settings settings{Algorithm::kGlasso, wanted.rtol * wanted.rtol / 2, 0, wanted.patience,
                            Goal::kSupport,     wanted.slack * wanted.slack};
    return {source, Start<T>(source, precision, dual), settings, wanted.workers};
  }
};

// Divides by the largest size, and returns that. It is NaN if any value is not finite.
inline double normalise(std::vector<double>& values) {
  double unit = 0, poison = 0;
  for (double value : values) unit = larger(unit, std::abs(value)), poison += value * 0;
  for (double& value : values) value /= unit;
  return unit + poison;
}

class Pass {
 public:
  Status status = Status::kRunning;

  virtual ~Pass() = default;
  virtual void advance(Clock::time_point deadline) = 0;
};

template <class U, class T>
class SparsePass : public Pass {
 public:
  SparsePass(const System<U>& system, AdjointSettings settings)
      : system_(system),
        settings_(settings),
        settling_(system.template settling<T, SparseMatrix<T>>(settings)) {}

  void advance(Clock::time_point deadline) override {
    if (!adjoint_) {
      if (!settling_.advance(settings_.max_sweeps, deadline)) return;
      if (settling_.task->report.status != Status::kConverged)
        return void(status = Status::kStalled);
      support_ = Support(settling_.task->precision());
      settling_.task.reset();
      std::vector<double> G(support_.index.size());
      support_.for_each_pair([&](int i, int j, int64_t upper, int64_t lower) {
        G[upper] = G[lower] = system_.upstream_at(i, j);
      });
      unit_ = normalise(G);
      // Like any other operation, this hands on a gradient of zero, or one that is not a number.
      if (!(unit_ > 0)) return write(std::vector<double>(G.size()));
      adjoint_ = make_adjoint_task<T>(support_, *settling_.dual, {G.begin(), G.end()}, settings_);
    }
    adjoint_->advance(deadline);
    status = adjoint_->status;
    if (status == Status::kConverged) write(adjoint_->solution);
  }

 private:
  void write(const std::vector<double>& values) {
    for (int i = 0; i < support_.size(); ++i) {
      for (int64_t at = support_.first[i]; at < support_.first[i + 1]; ++at)
        system_.write(i, support_.index[at], values[at] * unit_, support_.precision[at]);
    }
    status = Status::kConverged;
  }

  const System<U>& system_;
  const AdjointSettings settings_;
  Attempt<T, SparseMatrix<T>> settling_;
  Support support_;
  double unit_ = 0;  // The largest entry of the right-hand side.
  std::unique_ptr<AdjointTask> adjoint_;
};

template <class U, class T>
class DensePass : public Pass {
 public:
  // Unless it `settles`, it differentiates the precision as it is, on the graph that that has.
  DensePass(const System<U>& system, AdjointSettings settings, bool settles)
      : system_(system), settings_(settings), size_(system.source.size) {
    if (settles) {
      settling_.emplace(system.template settling<T, DenseMatrix<T>>(settings));
      return;
    }
    const Start<T> given(system.source, system.precision, system.dual);
    precision_ = Square<T>(size_);
    dual_ = std::make_shared<Matrix<T>>(size_, size_);
    for (int i = 0; i < size_; ++i) {
      given.copy_precision(i, precision_[i]);
      given.copy_covariance(i, (*dual_)[i]);
      // With no dual point there is nothing to measure the error by.
      if (!((*dual_)[i][i] > T(0.5))) status = Status::kStalled;
    }
  }

  void advance(Clock::time_point deadline) override {
    if (settling_) {
      if (!settling_->advance(settings_.max_sweeps, deadline)) return;
      if (settling_->task->report.status != Status::kConverged) status = Status::kStalled;
      precision_ = std::move(settling_->task->precision().entries);
      dual_ = settling_->dual;
      settling_.reset();
    }
    if (status == Status::kRunning && !adjoint_) pose();
    if (status != Status::kRunning) return;
    adjoint_->advance(deadline);
    status = adjoint_->status;
    if (status == Status::kConverged) write(adjoint_->solution);
  }

 private:
  // An unpenalised entry is free to move even if it happens to be zero.
  bool is_free(int i, int j) const {
    const Source<U>& source = system_.source;
    return (precision_[i][j] != 0) |
           (source.penalty_at(source.variables[i], source.variables[j]) == 0);
  }

  void pose() {
    Square<T> weights(size_), G(size_);
    std::vector<double> lower(size_ * (size_ + size_t{1}) / 2);
    for (int i = 0, k = 0; i < size_; ++i) {
      for (int j = 0; j <= i; ++j, ++k) {
        const double value = system_.upstream_at(i, j);
        lower[k] = is_free(i, j) ? value : 0;
        weights[i][j] = !is_free(i, j) / (precision_[i][i] * precision_[j][j]);
      }
    }
    unit_ = normalise(lower);
    if (!(unit_ > 0)) return write(std::vector<double>(size_ * size_t(size_)));
    const double* row = lower.data();
    for (int i = 0; i < size_; row += ++i) std::copy_n(row, i + 1, G[i]);
    mirror_lower_triangle(weights);
    mirror_lower_triangle(G);
    adjoint_ = make_zeros_task<T>(precision_, *dual_, std::move(weights), std::move(G), settings_);
  }

  void write(const std::vector<double>& values) {
    system_.write_all(
        [&](int i, int j) { return is_free(i, j) ? values[i * size_t(size_) + j] * unit_ : 0; },
        [theta = Rows<T>(precision_)](int i, int j) { return theta[i][j]; });
    status = Status::kConverged;
  }

  const System<U>& system_;
  const AdjointSettings settings_;
  const int size_;
  std::optional<Attempt<T, DenseMatrix<T>>> settling_;
  Square<T> precision_;
  std::shared_ptr<Matrix<T>> dual_;
  double unit_ = 0;
  std::unique_ptr<AdjointTask> adjoint_;
};

}  // namespace torchglasso
