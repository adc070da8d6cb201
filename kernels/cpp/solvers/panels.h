// A sweep over the columns of a large symmetric matrix, shared among workers.
//
// Each worker updates a panel of successive columns without seeing the others' panels. The new
// columns are written back together, a cache line to each row.
#pragma once

#include "../foundations/matrix.h"
#include "../foundations/parallel.h"

namespace torchglasso {

constexpr int kPanel = kPadding;

// The new columns first, …, first + count − 1, as rows.
template <class T>
struct alignas(64) Panel : Matrix<T> {
  int first = 0, count = 0;
  double change = 0;

  explicit Panel(int width) : Matrix<T>(kPanel, width) {}

  // While column j is being updated: is column i's new value here, and not yet in the matrix?
  bool is_new(int i, int j) const { return static_cast<unsigned>(i - first) < unsigned(j - first); }

  // Writes a vector's product with each of those new columns, to its place in `out`.
  void multiply(const SparseVector<T>& vector, int j, T* out) const {
    constexpr int kTogether = 4;
    for (int c = 0, done = j - first; c < done; c += kTogether) {
      const T* rows[kTogether];
      T totals[kTogether] = {};
      for (int r = 0; r < kTogether; ++r) rows[r] = (*this)[std::min(c + r, done - 1)];
      for (auto [i, value] : vector) {
#pragma GCC unroll 4
        for (int r = 0; r < kTogether; ++r) totals[r] += value * rows[r][i];
      }
      for (int r = 0; r < kTogether; ++r) out[first + std::min(c + r, done - 1)] = totals[r];
    }
  }
};

template <class T>
class Panels {
 public:
  Panels(Rows<T> matrix, int size, int workers)
      : matrix_(matrix), size_(size), width_(padded(size)), workers_(workers) {
    panels_.reserve(workers);
    for (int w = 0; w < workers; ++w) panels_.emplace_back(width_);
  }

  int parts() const { return (width_ / kPanel + workers_ - 1) / workers_; }

  // Calls update(worker, panel, j, column) for each column of one part, to change it in place.
  // Returns the sum of what it returned.
  template <class Update>
  double sweep(int part, Update update) {
    in_any_panel_.assign(workers_ * parts(), false);
    for (int w = 0; w < workers_; ++w) in_any_panel_[w * parts() + part] = true;
    on_workers(workers_, [&](int w) {
      Panel<T>& panel = panels_[w];
      const int first = panel.first = (w * parts() + part) * kPanel;
      panel.count = std::clamp(size_ - first, 0, kPanel);
      panel.change = 0;
      for (int done = 0; done < panel.count; ++done) {
        T* const column = panel[done];
        std::copy_n(matrix_[first + done], width_, column);
        for (int c = 0; c < done; ++c) column[first + c] = panel[c][first + done];
        panel.change += update(w, panel, first + done, column);
        for (int c = 0; c < done; ++c) panel[c][first + done] = column[first + c];
      }
    });
    reconcile();
    on_workers(workers_, [&](int w) { write_back(panels_[w]); });
    double change = 0;
    for (const Panel<T>& panel : panels_) change += panel.change;
    return change;
  }

  // Is another worker moving column i just now? Two coupled columns then correct the same error
  // twice, which over-relaxation would turn into divergence.
  bool is_contested(int i, const Panel<T>& own) const {
    return in_any_panel_[i / kPanel] && i / kPanel != own.first / kPanel;
  }

 private:
  // Two workers have each updated the entries where their panels cross. They get the mean.
  void reconcile() {
    for (int v = 1; v < workers_; ++v) {
      for (int w = 0; w < v; ++w) {
        Panel<T>&one = panels_[v], &other = panels_[w];
        for (int c = 0; c < one.count; ++c) {
          for (int d = 0; d < other.count; ++d) {
            T &a = one[c][other.first + d], &b = other[d][one.first + c];
            a = b = (a + b) / 2;
          }
        }
      }
    }
  }

  // Copies a panel to its rows of the matrix, and to its columns in the rows that are in no panel.
  void write_back(Panel<T>& panel) {
    if (panel.count == 0) return;
    for (int c = 0; c < panel.count; ++c) std::copy_n(panel[c], width_, matrix_[panel.first + c]);
    for (int c = panel.count; c < kPanel; ++c) std::fill_n(panel[c], width_, T(0));
    for (int row = 0; row < width_; row += kPanel) {
      if (in_any_panel_[row / kPanel]) continue;
      for (int r = row + kPanel; r < std::min(row + 2 * kPanel, width_); ++r) {
        __builtin_prefetch(matrix_[r] + panel.first, 1);
      }
      transpose<T>(panel[0] + row, panel.stride, kPanel, kPanel, matrix_[row] + panel.first,
                   matrix_.stride);
    }
  }

  Rows<T> matrix_;  // With padded rows and columns.
  int size_, width_, workers_;
  std::vector<Panel<T>> panels_;
  std::vector<char> in_any_panel_;  // For each panel of the matrix: is a worker on it?
};

}  // namespace torchglasso
