// The entries of a block's precision that are free to move: the edges, and the diagonal.
#pragma once

#include <numeric>

#include "../foundations/matrix.h"

namespace torchglasso {

// Compressed rows, each in ascending order. A matrix on the support is an array of values.
struct Support {
  std::vector<int64_t> first;  // Of each row, and then the end.
  std::vector<int32_t> index;
  std::vector<double> precision;

  Support() = default;

  template <class T>
  explicit Support(const SparseMatrix<T>& matrix) : first(matrix.size() + 1) {
    for (int j = 0; j < size(); ++j) first[j + 1] = first[j] + matrix.rows[j].size() + 1;
    index.resize(first.back()), precision.resize(first.back());
    // The matrix is symmetric, so transposing it sorts its rows.
    std::vector<int64_t> next = first;
    for (int j = 0; j < size(); ++j) {
      auto put = [&](int i, T value) { index[next[i]] = j, precision[next[i]++] = value; };
      put(j, matrix.diagonal[j]);
      for (auto [i, value] : matrix.rows[j]) put(i, value);
    }
  }

  int size() const { return static_cast<int>(first.size()) - 1; }
  int degree(int j) const { return static_cast<int>(first[j + 1] - first[j]); }

  // Calls visit(i, j, place of (i, j), place of (j, i)) for each entry with i ≤ j.
  template <class Visit>
  void for_each_pair(Visit visit) const {
    std::vector<int64_t> next = first;
    for (int i = 0; i < size(); ++i) {
      for (int64_t at = next[i]; at < first[i + 1]; ++at)
        visit(i, index[at], at, next[index[at]]++);
    }
  }
};

}  // namespace torchglasso
