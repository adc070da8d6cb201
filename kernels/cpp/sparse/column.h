// One column's step of GLASSO against a sparse W: its lasso, and then w₁₂ = W₁₁β less what is
// small.
#pragma once

#include "../solvers/lasso.h"
#include "accumulator.h"
#include "dual.h"

namespace torchglasso {

// Squares are of ΘW − I, in this column.
struct ColumnReport {
  double moved = 0, dropped = 0, entries = 0, failures = 0;
};

class ColumnSolver {
 public:
  ColumnSolver(const Entries& entries, const std::vector<DualRow>& W)
      : entries_(entries), W_(W), fitted_(entries.size), notes_(entries.size) {}

  // Updates β and Θⱼⱼ, and writes the new row. A lasso that has no solution leaves the old row.
  ColumnReport step(int j, double drop, SparseVector<double>& beta, double& diagonal,
                    DualRow& row) {
    j_ = j, ++visit_;
    for (const DualEntry& entry : W_[j])
      notes_[entry.index] = {entry.centre, entry.value, visit_, -1};
    working_ = beta;
    bool solved = true;
    for (int round = 0; round < kMaxRounds; ++round) {
      if (!(solved = fit()) || !admit_violators(drop)) break;
    }
    drop_zeros();
    // A start that is not positive definite can have no Schur complement, and still be mended.
    const bool sound = solved && schur_ > 0;
    ColumnReport report{0, 0, 0, double(!sound)};
    diagonal = sound ? 1 / schur_ : 1;
    if (solved) {
      beta = working_;
      write_row(drop, report);
    } else {
      beta.clear(), row_ = W_[j];
    }
    row.assign(row_.begin(), row_.end());
    report.moved *= diagonal * diagonal, report.dropped *= diagonal * diagonal;
    report.entries = row.size();
    return report;
  }

 private:
  static constexpr int kMaxRounds = 30, kLargestSet = 4096;
  static constexpr size_t kGrowth = 32;  // In a round, a working set gains half its size and this.

  // What is known of entry (i, j), if `visit` is this one.
  struct Note {
    double centre, old;
    int64_t visit = 0;
    int32_t slot = -1;  // In the working set.
  };

  Note& note(int i) {
    if (notes_[i].visit != visit_) notes_[i] = {entries_.centre(i, j_), 0, visit_, -1};
    return notes_[i];
  }

  // An entry needs no look at S if it is small, and zero is known to be feasible.
  bool matters(int i, double drop) const {
    if (i == j_) return false;
    if (std::abs(fitted_[i]) >= drop) return true;
    const Note& known = notes_[i];
    return known.visit == visit_ &&
           (known.slot >= 0 || std::abs(known.centre) > entries_.radius(i, j_));
  }

  void drop_zeros() {
    for (const auto& member : working_) note(member.index).slot = -1;
    const auto is_zero = [](const auto& member) { return member.value == 0; };
    working_.erase(std::remove_if(working_.begin(), working_.end(), is_zero), working_.end());
    for (size_t a = 0; a < working_.size(); ++a) note(working_[a].index).slot = static_cast<int>(a);
  }

  // Solves the lasso on the working set, and forms W₁₁β.
  bool fit() {
    const int size = static_cast<int>(working_.size());
    schur_ = 1;
    if (size > kLargestSet || (size && !solve_lasso(size))) return false;
    drop_zeros();
    fitted_.clear();
    for (const DualEntry& entry : W_[j_]) fitted_.add(entry.index, 0);
    for (auto [k, value] : working_) {
      fitted_.add(k, value);
      for (const DualEntry& entry : W_[k]) fitted_.add(entry.index, value * entry.value);
    }
    return true;
  }

  bool solve_lasso(int size) {
    const int width = padded(size + 1);  // The lasso wants a place for j itself.
    storage_.assign(static_cast<size_t>(size + 4) * width, 0);
    const Rows<double> gram{storage_.data(), width};
    double *centre = gram[size + 1], *radius = gram[size + 2], *beta = gram[size + 3];
    for (int a = 0; a < size; ++a) {
      const auto [i, value] = working_[a];
      note(i).slot = a;
      centre[a] = note(i).centre, radius[a] = entries_.radius(i, j_), beta[a] = value;
    }
    for (int a = 0; a < size; ++a) {
      gram[a][a] = 1;
      for (int b = 0; b < a; ++b) {
        const DualEntry* entry = find_entry(W_[working_[a].index], working_[b].index);
        gram[a][b] = gram[b][a] = entry ? entry->value : 0;
      }
    }
    lasso_.pose_whole(gram, size + 1, size, {centre, radius, 1}, beta);
    if (!lasso_.solve({0.05, 0.05})) return false;
    for (int a = 0; a < size; ++a) working_[a].value = beta[a];
    schur_ = lasso_.schur();
    return true;
  }

  // Adds the entries of W₁₁β that are furthest outside the box. Returns whether there were any.
  bool admit_violators(double drop) {
    violators_.clear();
    for (int i : fitted_) {
      if (!matters(i, drop) || note(i).slot >= 0) continue;
      const double excess = std::abs(fitted_[i] - note(i).centre) - entries_.radius(i, j_);
      if (excess > drop / 8) violators_.push_back({i, excess});
    }
    const size_t count = std::min(violators_.size(), working_.size() / 2 + kGrowth);
    std::partial_sort(violators_.begin(), violators_.begin() + count, violators_.end(),
                      [](auto a, auto b) { return a.value > b.value; });
    for (size_t k = 0; k < count; ++k) working_.push_back({violators_[k].index, 0});
    return count > 0;
  }

  void write_row(double drop, ColumnReport& report) {
    row_.clear();
    for (int i : fitted_) {
      const double wanted = fitted_[i];
      if (!matters(i, drop)) {
        report.dropped += i == j_ ? 0 : wanted * wanted;
        continue;
      }
      const Note& known = note(i);
      const double low = known.centre - entries_.radius(i, j_),
                   high = known.centre + entries_.radius(i, j_);
      const double value = known.slot < 0                   ? clip(wanted, low, high)
                           : working_[known.slot].value > 0 ? low
                                                            : high;
      report.moved += (wanted - known.old) * (wanted - known.old);
      row_.push_back({i, value, known.centre});
    }
    std::sort(row_.begin(), row_.end(),
              [](const auto& a, const auto& b) { return a.index < b.index; });
  }

  const Entries& entries_;
  const std::vector<DualRow>& W_;
  Accumulator fitted_;  // W₁₁β
  std::vector<Note> notes_;
  SparseVector<double> working_, violators_;
  std::vector<double> storage_;
  Lasso<double> lasso_;
  DualRow row_;
  int j_ = 0;
  int64_t visit_ = 0;
  double schur_ = 1;
};

}  // namespace torchglasso
