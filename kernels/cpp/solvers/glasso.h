// GLASSO on a sparse graph, by working sets and panels.
//
// That workers do not see each other's panels may also cost W its definiteness, so after a
// breakdown there is one worker.
#pragma once

#include "dual_ascent.h"
#include "panels.h"
#include "working_set.h"

namespace torchglasso {

template <class T>
class Glasso : public DualAscent<T, SparseMatrix<T>> {
  using Base = DualAscent<T, SparseMatrix<T>>;
  using Base::block_, Base::W_;

 public:
  Glasso(const Block<T>& block, Rows<T> dual, const Start<T>& start, int workers)
      : Base(block, dual, start), panels_(dual, block.size, workers) {
    SparseMatrix<T> precision = start.sparse_precision(block);
    diagonal_ = std::move(precision.diagonal);
    coefficients_ = std::move(precision.rows);
    for (int j = 0; j < block.size; ++j) {
      for (auto& entry : coefficients_[j]) entry.value /= -diagonal_[j];
    }
    workers_.reserve(workers);
    for (int w = 0; w < workers; ++w) workers_.emplace_back(block.width);
  }

  int parts() const override { return panels_.parts(); }

  double update(int part) override {
    return panels_.sweep(part, [this](int w, const Panel<T>& panel, int j, T* column) {
      return update_column(workers_[w], panel, j, column);
    });
  }

  double density() const override {
    double edges = 0, entries = 0;
    for (const Worker& worker : workers_) {
      edges += worker.edges;
      entries += static_cast<double>(worker.columns) * block_.size;
    }
    return edges / entries;
  }

  Effort effort() const override {
    Effort total;
    for (const Worker& worker : workers_) total += worker.lasso.effort;
    return total;
  }

  SparseMatrix<T> answer() override {
    SparseMatrix<T> precision(block_.size);
    precision.diagonal = diagonal_;
    const int size = block_.size, workers = block_.workers;
    on_workers(workers,
               [&](int w) { write_rows(size * w / workers, size * (w + 1) / workers, precision); });
    return precision;
  }

 private:
  static constexpr int kMaxRounds = 50;
  // In a round, a working set gains half its size and this many, or as many as the last column
  // kept.
  static constexpr int kGrowth = 32;

  struct alignas(64) Worker {
    explicit Worker(int width) : fitted(width), terms(width), working(width) {}

    Buffer<T> fitted;  // W₁₁β
    Buffer<Term<T>> terms;
    WorkingSet<T> working;
    Lasso<T> lasso;
    size_t last_degree = 0, edges = 0, columns = 0;
  };

  // Moves a column past W₁₁β, within the box. Returns the squared distance to W₁₁β.
  T relax(const Box<T> box, const T* fitted, T* column, T damping) const {
    Vec<T> squares{};
    const T omega = static_cast<T>(this->relaxation_.factor()) * damping;
    for (int at = 0, width = block_.width; at < width; at += kLanes<T>) {
      const Vec<T> old = load(column + at), move = load(fitted + at) - old;
      squares += move * move;
      store(column + at, box.project(at, old + omega * move));
    }
    return sum<T>(squares);
  }

  // Θ's column j is (−β, 1)·θⱼⱼ (2.14). Each entry is the mean of its two columns' estimates.
  T half_entry(int j, T beta) const { return beta * diagonal_[j] / -2; }

  // Adds each coefficient's half to its mirror image's.
  void write_rows(int begin, int end, SparseMatrix<T>& precision) const {
    for (int j = begin; j < end; ++j) precision.rows[j].reserve(coefficients_[j].size() + 8);
    for (int j = 0; j < block_.size; ++j) {
      for (auto [i, beta] : coefficients_[j]) {
        if (i < begin || i >= end) continue;
        Entry<T>& entry = precision.rows[i].emplace_back();
        entry.index = j, entry.value = half_entry(j, beta);
      }
    }
    std::vector<T> own(block_.size, T(0));
    for (int j = begin; j < end; ++j) {
      for (auto [i, beta] : coefficients_[j]) own[i] = half_entry(j, beta);
      for (auto& entry : precision.rows[j]) entry.value += std::exchange(own[entry.index], 0);
      for (const auto& entry : coefficients_[j]) {
        const T alone = std::exchange(own[entry.index], 0);
        if (alone != 0) precision.rows[j].push_back({entry.index, alone});
      }
    }
  }

  double update_column(Worker& worker, const Panel<T>& panel, int j, T* column) {
    const Box<T> box = block_.box(j);
    WorkingSet<T>& working = worker.working;
    working.open(j, coefficients_[j]);
    propose_boundary(working, box, column);
    T schur = 0;
    for (int round = 0; round < kMaxRounds; ++round) {
      working.admit(std::max(working.members.size() / 2 + kGrowth, worker.last_degree));
      schur = fit(worker, panel, j);
      if (!(schur > 0)) break;
      // Violators can wait for the next sweep if clipping them is harmless, and a small part of
      // the move.
      const T change = propose_violators(worker, box, column, j);
      worker.lasso.effort.add_pass(block_.size - 1);
      const T harmless = (this->cautious() ? T(1e-3) : T(0.05)) * schur;
      if (working.proposed_squares() <= smaller(harmless * harmless, T(0.1) * change)) break;
    }
    if (!(schur > 0)) return std::nan("");

    const T change = relax(box, worker.fitted, column, 1 / (1 + coupling(worker, panel)));
    for (auto [i, value] : working.members) column[i] = box.face(i, -value);
    column[j] = 1;
    coefficients_[j] = working.members;
    worker.last_degree = working.members.size();
    worker.edges += worker.last_degree;
    ++worker.columns;
    diagonal_[j] = 1 / schur;
    return change / (schur * schur);
  }

  // Returns Σ|β| over the columns that other workers are moving just now.
  T coupling(const Worker& worker, const Panel<T>& panel) const {
    T total = 0;
    for (auto [i, value] : worker.working.members) {
      if (panels_.is_contested(i, panel)) total += std::abs(value);
    }
    return total;
  }

  // Entries that other columns have left on the boundary are likely to be non-zero.
  void propose_boundary(WorkingSet<T>& working, const Box<T> box, const T* column) const {
    working.propose(
        [box, column](int at) {
          return magnitude(load(column + at) - load(box.centre + at)) > T(0.9999) * box.radii(at);
        },
        [box](int i) { return std::abs(box.centre[i]); });
  }

  // Solves column j's lasso on the working set, and forms W₁₁β. Returns 1 − βᵀW₁₁β, or 0 on
  // failure.
  T fit(Worker& worker, const Panel<T>& panel, int j) {
    // W lacks the panel's new columns, so those entries come from the panel's rows instead.
    auto is_new = [&](int i) { return panel.is_new(i, j); };
    auto row_of = [&](int i) { return is_new(i) ? panel[i - panel.first] : W_[i]; };
    SparseVector<T>& beta = worker.working.members;
    const Rows<T> gram = worker.lasso.pose_on(beta, block_.box(j), row_of);
    // The new columns come last in the set, so only the diagonal's squares have stale entries.
    for (int a = static_cast<int>(beta.size()) - 1; a >= 0 && is_new(beta[a].index); --a) {
      for (int b = a & -kLanes<T>; b < a; ++b) gram[b][a] = gram[a][b];
    }
    if (!worker.lasso.solve(this->accuracy())) return 0;
    worker.lasso.copy_to(beta);
    worker.working.drop_zeros();

    Term<T>* const terms = worker.terms;
    for (size_t k = 0; k < beta.size(); ++k) {
      terms[k].row = row_of(beta[k].index), terms[k].weight = beta[k].value;
    }
    combine_rows<T>(
        beta.size(), [=](size_t k) { return terms[k]; }, 0, block_.width, worker.fitted);
    panel.multiply(beta, j, worker.fitted);
    return worker.lasso.schur();
  }

  // Proposes the entries of W₁₁β that are outside the box. Returns its squared distance from `old`.
  T propose_violators(Worker& worker, const Box<T> box, const T* old, int j) const {
    T* fitted = worker.fitted;
    fitted[j] = 1;
    Vec<T> squares{};
    worker.working.propose(
        [&squares, box, fitted, old](int at) {
          const Vec<T> value = load(fitted + at), move = value - load(old + at);
          squares += move * move;
          return magnitude(value - load(box.centre + at)) > box.radii(at);
        },
        [=](int i) { return std::abs(fitted[i] - box.centre[i]) - box.radius(i); });
    return sum<T>(squares);
  }

  std::vector<T> diagonal_;  // Of Θ.
  std::vector<SparseVector<T>> coefficients_;
  std::vector<Worker> workers_;
  Panels<T> panels_;
};

}  // namespace torchglasso
