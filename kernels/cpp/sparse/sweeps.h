// GLASSO with a sparse W. All the columns of a sweep step from the same W, and each entry then
// takes the mean of its two columns' values. So the threads share nothing, and do not change the
// answer.
#pragma once

#include "column.h"

namespace torchglasso {

// Rows of a matrix in compressed form.
struct Compressed {
  const int64_t *first, *index;
  const double* value;
};

class SparseSweeps {
 public:
  const Entries entries;
  std::vector<DualRow> W;

  // `start` is a symmetric guess at W. It has an entry, if only a zero, wherever |S| > α.
  SparseSweeps(Entries source, Compressed start, int workers)
      : entries(std::move(source)),
        W(entries.size),
        next_(entries.size),
        beta_(entries.size),
        diagonal_(entries.size, 1) {
    for (int w = 0; w < workers; ++w)
      solvers_.push_back(std::make_unique<ColumnSolver>(entries, W));
    share_rows(0, entries.size, workers, [&](int j, int) {
      W[j].reserve(start.first[j + 1] - start.first[j]);
      for (int64_t at = start.first[j]; at < start.first[j + 1]; ++at) {
        const int i = static_cast<int>(start.index[at]);
        const double centre = entries.centre(i, j), radius = entries.radius(i, j);
        W[j].push_back({i, clip(start.value[at], centre - radius, centre + radius), centre});
      }
    });
  }

  int workers() const { return static_cast<int>(solvers_.size()); }

  // Steps some columns. It gives up once they have more than `room` entries between them.
  ColumnReport step(int first, int last, double drop, double room) {
    std::vector<ColumnReport> reports(last - first);
    std::atomic<int64_t> used{0};
    share_rows(first, last, workers(), [&](int j, int worker) {
      if (used.load(std::memory_order_relaxed) > room) return;
      reports[j - first] = solvers_[worker]->step(j, drop, beta_[j], diagonal_[j], next_[j]);
      if (next_[j].size() > kShortRow) used += next_[j].size();
    });
    ColumnReport total;
    for (const ColumnReport& own : reports) {
      total.moved += own.moved, total.dropped += own.dropped;
      total.entries += own.entries, total.failures += own.failures;
    }
    return total;
  }

  // Ends a sweep, by moving W this share of the way. An entry that either column dropped is zero.
  void advance(double share) {
    share_rows(0, entries.size, workers(), [&](int j, int) {
      for (DualEntry& entry : next_[j]) {
        if (share == 1) break;
        const DualEntry* old = find_entry(W[j], entry.index);
        const double radius = entries.radius(entry.index, j), before = old ? old->value : 0;
        entry.value = clip(before + share * (entry.value - before), entry.centre - radius,
                           entry.centre + radius);
      }
    });
    share_rows(0, entries.size, workers(), [&](int j, int) {
      W[j].clear(), W[j].reserve(next_[j].size());
      for (const DualEntry& entry : next_[j]) {
        if (const DualEntry* mirror = find_entry(next_[entry.index], j)) {
          W[j].push_back({entry.index, (entry.value + mirror->value) / 2, entry.centre});
        }
      }
    });
  }

  // Θ's column j is (−β, 1)·θⱼⱼ. Each entry is the mean of its two columns' estimates, and is
  // rounded as the user will get it. Rows are in ascending order.
  SparseMatrix<double> precision(bool in_floats) const {
    SparseMatrix<double> theta(entries.size);
    for (int j = 0; j < entries.size; ++j) {
      for (auto [i, beta] : beta_[j]) {
        if (!find_entry(W[j], i)) continue;
        const double half = beta * diagonal_[j] / -2;
        theta.rows[j].push_back({i, half}), theta.rows[i].push_back({j, half});
      }
    }
    auto rounded = [&](int i, int j, double value) {
      return in_floats ? static_cast<float>(value * entries.unit(i, j)) / entries.unit(i, j)
                       : value;
    };
    share_rows(0, entries.size, workers(), [&](int j, int) {
      SparseVector<double>& row = theta.rows[j];
      std::sort(row.begin(), row.end(), [](auto a, auto b) { return a.index < b.index; });
      size_t kept = 0;
      for (size_t at = 0; at < row.size(); ++at) {
        auto [i, value] = row[at];
        if (at + 1 < row.size() && row[at + 1].index == i) value += row[++at].value;
        row[kept] = {i, rounded(i, j, value)};
        kept += row[kept].value != 0;
      }
      row.resize(kept);
      theta.diagonal[j] = rounded(j, j, diagonal_[j]);
    });
    return theta;
  }

 private:
  static constexpr size_t kShortRow = 64;  // Counting shorter ones would only make threads contend.

  std::vector<DualRow> next_;
  std::vector<SparseVector<double>> beta_;
  std::vector<double> diagonal_;  // Of Θ.
  std::vector<std::unique_ptr<ColumnSolver>> solvers_;
};

}  // namespace torchglasso
