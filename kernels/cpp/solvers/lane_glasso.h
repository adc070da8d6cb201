// GLASSO on a block that is small, or whose graph is dense, with a column in each SIMD lane.
//
// Column by column, a small block is too short for the vector units, and a dense one is bound by
// memory. Here the columns of a panel move at once, and where two of them meet they get the mean.
#pragma once

#include "../problem/dense.h"
#include "dual_ascent.h"
#include "lane_lassos.h"

namespace torchglasso {

template <class T>
class LaneGlasso : public DualAscent<T, DenseMatrix<T>> {
  using Base = DualAscent<T, DenseMatrix<T>>;
  using Base::block_, Base::W_;
  using V = Vec<T>;

 public:
  LaneGlasso(const Block<T>& block, Rows<T> dual, const Start<T>& start, int workers)
      : Base(block, dual, start),
        coefficients_(block.size),
        diagonal_(block.width),
        panel_(std::min(workers * kLanes<T>, coefficients_.width)),
        proposals_(block.width, panel_) {
    for (int i = block.size; i < block.width; ++i) {
      std::fill_n(W_[i], block.width, T(0));
      std::fill_n(proposals_[i], panel_, T(0));
    }
    std::fill_n(diagonal_.data(), block.width, T(1));
    lassos_.reserve(workers);
    for (int w = 0; w < workers; ++w) lassos_.emplace_back(W_, block.size);
    if (!start.warm()) return;
    for (int i = 0; i < block.size; ++i) {
      start.copy_precision(block.box(i), i, coefficients_[i]);
      diagonal_[i] = std::exchange(coefficients_[i][i], 0);
    }
    coefficients_.for_each_vector([&](int i, int at) {
      store(coefficients_[i] + at, load(coefficients_[i] + at) / -load(diagonal_ + at));
    });
  }

  int parts() const override { return (coefficients_.width + panel_ - 1) / panel_; }

  double update(int part) override {
    const int first = part * panel_, count = std::min(panel_, coefficients_.width - first);
    double change = 0;
    if (count == kLanes<T>) {
      change = propose(lassos_[0], first, 0);
    } else {
      std::vector<double> changes(count / kLanes<T>);
      on_workers(count / kLanes<T>,
                 [&](int w) { changes[w] = propose(lassos_[w], first, w * kLanes<T>); });
      change = std::accumulate(changes.begin(), changes.end(), 0.0);
    }
    if (std::isfinite(change)) commit(first, count);
    return change;
  }

  // Θ's column j is (−β, 1)·θⱼⱼ (2.14). Each entry is the mean of its two columns' estimates.
  DenseMatrix<T> answer() override {
    DenseMatrix<T> precision(block_.size);
    Square<T>& entries = precision.entries;
    entries.for_each_vector([&](int i, int at) {
      store(entries[i] + at, 0 - load(coefficients_[i] + at) * load(diagonal_ + at));
    });
    take_symmetric_part(entries);
    for (int i = 0; i < block_.size; ++i) entries[i][i] = precision.diagonal[i] = diagonal_[i];
    return precision;
  }

 private:
  // Solves the columns from first + offset on, and proposes their new values. Returns their change.
  double propose(LaneLassos<T>& lassos, int first, int offset) {
    const int j = first + offset, size = block_.size;
    const V columns = lane_numbers<T>() + T(j);
    for (int i = 0; i < size; ++i) {
      const Box<T> box = block_.box(i);
      lassos.target[i] = load(box.centre + j);
      lassos.radius[i] = columns == T(i) ? splat(T(kForcedZero)) : box.radii(j);
      lassos.beta[i] = load(coefficients_[i] + j);
    }
    const V schur = lassos.solve(this->accuracy());
    if (bits(schur > 0) != bits(columns >= 0)) return std::nan("");

    // Columns that move at once already overstep together.
    const T omega = parts() == 1 ? 1 : std::min(this->relaxation_.factor(), 1.15);
    V squares{};
    for (int i = 0; i < size; ++i) {
      const V centre = lassos.target[i], radius = lassos.radius[i], beta = lassos.beta[i];
      const V old = load(W_[i] + j);
      const V move = columns == T(i) ? V{} : centre - lassos.residual[i] - old;
      const V relaxed = clip(old + omega * move, centre - radius, centre + radius);
      const V face = centre - (beta > 0 ? radius : -radius);
      store(proposals_[i] + offset, beta != 0 ? face : relaxed);
      store(coefficients_[i] + j, beta);
      squares += move * move;
    }
    const V own = 1 / schur;
    store(diagonal_ + j, own);
    return sum<T>(squares * own * own);
  }

  // Writes the proposals as columns and as rows.
  void commit(int first, int count) {
    take_symmetric_part<T>({proposals_[first], proposals_.stride}, count);
    for (int i = 0; i < block_.size; ++i) {
      for (int at = 0; at < count; at += kLanes<T>)
        store(W_[i] + first + at, load(proposals_[i] + at));
    }
    for (auto [top, end] : {Span{0, first}, Span{first + count, coefficients_.width}}) {
      transpose<T>(proposals_[top], proposals_.stride, end - top, count, W_[first] + top,
                   W_.stride);
    }
  }

  Square<T> coefficients_;  // Each column's β.
  Buffer<T> diagonal_;      // Of Θ.
  const int panel_;         // The columns that move at once.
  Matrix<T> proposals_;
  std::vector<LaneLassos<T>> lassos_;  // One for each worker.
};

}  // namespace torchglasso
