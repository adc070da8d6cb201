// GLASSO on a large block: working sets, and panels of columns that are written back together.
//
// Each worker sweeps its own panel without seeing the others'. That too may cost W its
// definiteness, so the cautious form has one worker.
#pragma once

#include "dual_ascent.h"
#include "working_set.h"

namespace torchglasso {

template <class T>
class Glasso : public DualAscent<T> {
  using DualAscent<T>::block_, DualAscent<T>::W_, DualAscent<T>::diagonal_;

 public:
  Glasso(const Block<T>& block, Rows<T> dual, const Start<T>& start, bool cautious)
      : DualAscent<T>(block, dual, start, cautious), coefficients_(start.precision.rows) {
    for (int j = 0; j < block.size; ++j) {
      for (auto& entry : coefficients_[j]) entry.value /= -diagonal_[j];
    }
    const int workers = start.bold && !cautious ? block.workers : 1;
    workers_.reserve(workers);
    for (int w = 0; w < workers; ++w) workers_.emplace_back(block.width);
  }

  int parts() const override {
    const int workers = static_cast<int>(workers_.size());
    return (block_.width / kPanel + workers - 1) / workers;
  }

  double update(int part) override {
    const int workers = static_cast<int>(workers_.size());
    in_any_panel_.assign(workers * parts(), false);
    for (int w = 0; w < workers; ++w) in_any_panel_[w * parts() + part] = true;
    on_workers(workers, [&](int w) {
      Worker& worker = workers_[w];
      worker.first = (w * parts() + part) * kPanel;
      worker.count = std::clamp(block_.size - worker.first, 0, kPanel);
      worker.change = 0;
      for (int c = 0; c < worker.count; ++c)
        worker.change += update_column(worker, worker.first + c);
    });
    reconcile_panels();
    on_workers(workers, [&](int w) { write_back(workers_[w]); });
    double change = 0;
    for (const Worker& worker : workers_) change += worker.change;
    return change;
  }

  Effort effort() const override {
    Effort total;
    for (const Worker& worker : workers_) total += worker.lasso.effort;
    return total;
  }

  SparseMatrix<T> answer() override {
    SparseMatrix<T> precision(block_.size);
    precision.diagonal = diagonal_;
    for (int j = 0; j < block_.size; ++j) precision.rows[j].reserve(coefficients_[j].size() + 4);
    for (int j = 0; j < block_.size; ++j) {
      for (auto [i, beta] : coefficients_[j])
        precision.rows[i].push_back({j, this->half_entry(j, beta)});
    }
    std::vector<T> own(block_.size, T(0));
    for (int j = 0; j < block_.size; ++j) {
      for (auto [i, beta] : coefficients_[j]) own[i] = this->half_entry(j, beta);
      for (auto& entry : precision.rows[j]) entry.value += std::exchange(own[entry.index], 0);
      for (const auto& entry : coefficients_[j]) {
        const T alone = std::exchange(own[entry.index], 0);
        if (alone != 0) precision.rows[j].push_back({entry.index, alone});
      }
    }
    return precision;
  }

 private:
  // New columns are written back this many at a time, a cache line to each row.
  static constexpr int kPanel = kPadding;
  static constexpr int kMaxRounds = 50;
  // In a round, a working set gains half its size and this many.
  static constexpr int kGrowth = 32;

  struct alignas(64) Worker {
    explicit Worker(int width) : panel(kPanel, width), fitted(width), working(width) {}

    Matrix<T> panel;  // The new columns first, …, first + count − 1, as rows.
    int first = 0, count = 0;
    double change = 0;
    Buffer<T> fitted;  // W₁₁β
    WorkingSet<T> working;
    Lasso<T> lasso;
    Combination<T> combination;
  };

  double update_column(Worker& worker, int j) {
    const Box<T> box = block_.box(j);
    WorkingSet<T>& working = worker.working;
    const int done = j - worker.first;
    T* const column = worker.panel[done];
    std::copy_n(W_[j], block_.width, column);
    for (int c = 0; c < done; ++c) column[worker.first + c] = worker.panel[c][j];

    working.open(j, coefficients_[j]);
    propose_boundary(working, box, column);
    T schur = 0;
    for (int round = 0; round < kMaxRounds; ++round) {
      working.admit(working.members.size() / 2 + kGrowth);
      schur = fit(worker, j);
      if (!(schur > 0)) break;
      // Violators can wait for the next sweep if clipping them is harmless, and a small part of
      // the move.
      const T change = propose_violators(worker, box, column, j);
      worker.lasso.effort.add_pass(block_.size - 1);
      const T harmless = (this->cautious_ ? T(1e-3) : T(0.05)) * schur;
      if (working.proposed_squares() <= smaller(harmless * harmless, T(0.1) * change)) break;
    }
    if (!(schur > 0)) return std::nan("");

    const T change = this->relax(box, worker.fitted, column, 1 / (1 + coupling(worker)));
    for (auto [i, value] : working.members) column[i] = box.face(i, -value);
    column[j] = 1;
    for (int c = 0; c < done; ++c) worker.panel[c][j] = column[worker.first + c];
    coefficients_[j] = working.members;
    diagonal_[j] = 1 / schur;
    return change / (schur * schur);
  }

  // Returns Σ|β| over the columns that other workers are moving just now. Two such columns correct
  // the same error twice, which over-relaxation would turn into divergence.
  T coupling(const Worker& worker) const {
    T total = 0;
    for (auto [i, value] : worker.working.members) {
      if (in_any_panel_[i / kPanel] && i / kPanel != worker.first / kPanel)
        total += std::abs(value);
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
  T fit(Worker& worker, int j) {
    // W lacks the panel's new columns, so those entries come from the panel's rows instead.
    auto is_new = [&](int i) {
      return static_cast<unsigned>(i - worker.first) < unsigned(j - worker.first);
    };
    auto row_of = [&](int i) { return is_new(i) ? worker.panel[i - worker.first] : W_[i]; };
    SparseVector<T>& beta = worker.working.members;
    const Rows<T> gram = worker.lasso.pose_on(beta, block_.box(j), row_of);
    // The new columns come last in the set, so only the diagonal's squares have stale entries.
    for (int a = static_cast<int>(beta.size()) - 1; a >= 0 && is_new(beta[a].index); --a) {
      for (int b = a & -kLanes<T>; b < a; ++b) gram[b][a] = gram[a][b];
    }
    if (!worker.lasso.solve(this->accuracy_)) return 0;
    worker.lasso.copy_to(beta);
    worker.working.drop_zeros();

    worker.combination.clear();
    for (auto [i, value] : beta) worker.combination.add(value, row_of(i));
    worker.combination.evaluate(0, block_.width, worker.fitted);
    for (int i = worker.first; i < j; ++i) worker.fitted[i] = worker.lasso.dot(row_of(i));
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

  // Two workers have each updated the entries where their panels cross. They get the mean.
  void reconcile_panels() {
    for (size_t v = 1; v < workers_.size(); ++v) {
      for (size_t w = 0; w < v; ++w) {
        Worker &one = workers_[v], &other = workers_[w];
        for (int c = 0; c < one.count; ++c) {
          for (int d = 0; d < other.count; ++d) {
            T &a = one.panel[c][other.first + d], &b = other.panel[d][one.first + c];
            a = b = (a + b) / 2;
          }
        }
      }
    }
  }

  // Copies a panel to its rows of W, and to its columns in the rows that are in no panel.
  void write_back(Worker& worker) {
    if (worker.count == 0) return;
    for (int c = 0; c < worker.count; ++c)
      std::copy_n(worker.panel[c], block_.width, W_[worker.first + c]);
    for (int c = worker.count; c < kPanel; ++c) std::fill_n(worker.panel[c], block_.width, T(0));
    for (int row = 0; row < block_.width; row += kPanel) {
      if (in_any_panel_[row / kPanel]) continue;
      for (int r = row + kPanel; r < std::min(row + 2 * kPanel, block_.width); ++r) {
        __builtin_prefetch(W_[r] + worker.first, 1);
      }
      transpose<T>(worker.panel[0] + row, worker.panel.stride, kPanel, kPanel,
                   W_[row] + worker.first, W_.stride);
    }
  }

  std::vector<SparseVector<T>> coefficients_;
  std::vector<Worker> workers_;
  std::vector<char> in_any_panel_;  // For each panel: is a worker on it?
};

}  // namespace torchglasso
