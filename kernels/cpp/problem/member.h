// One problem of a batch, as the user gave it: checked, made symmetric, and split into blocks.
// problem.py makes the same checks, and words the errors.
#pragma once

#include "block.h"
#include "survey.h"

namespace torchglasso {

struct ReadOptions {
  bool penalize_diagonal;
  double asymmetry;  // The most that is taken for rounding, relative to √(SᵢᵢSⱼⱼ).
  bool screen;
  bool link_free;  // Does an unpenalised entry link its variables even where S is zero?
};

// What Python has found, if it has checked and screened a problem itself.
struct Screening {
  const int64_t* labels = nullptr;  // Each variable's block, from 0 to p − 1. −1 means invalid.
  const int64_t* order = nullptr;   // The order in which to sweep the variables.
};

// A problem's arrays, with an entry for each variable. Tiny problems cannot afford to allocate.
struct Room {
  double *variance, *scale;
  int64_t* variables;
};

template <class U>
class Member {
 public:
  bool valid = false;
  double* variance = nullptr;  // Sᵢᵢ + Λᵢᵢ
  std::vector<Place> blocks;   // Of two or more variables.

  Member() = default;

  // The penalty has a stride of 0 if it is a scalar.
  Member(Rows<const U> S, Rows<const U> penalty, int size, ReadOptions options, Screening known,
         Room room, int threads)
      : variance(room.variance),
        size_(size),
        S_(S),
        penalty_(penalty),
        variables_(room.variables),
        scale_(room.scale) {
    if (!read_diagonal(options.penalize_diagonal)) return;
    if (known.labels) {
      valid = known.labels[0] >= 0;
      if (valid) split(known.labels, known.order);
      return;
    }
    if (!read_penalty()) return;
    std::vector<int64_t> labels(size);
    const double asymmetry = Survey<U>(S_, penalty_, size).run(threads, labels.data());
    if (!(asymmetry <= options.asymmetry)) return;
    // The sweeps read either triangle, so they must agree as closely as the certificate assumes.
    if (asymmetry > 2 * std::numeric_limits<U>::epsilon()) S_ = symmetric_part(S_, own_S_);
    if (!options.screen) std::fill(labels.begin(), labels.end(), 0);
    if (options.link_free) link_free_entries(labels);
    split(labels.data(), nullptr);
    valid = true;
  }

  Source<U> source(Place place) const { return {place, S_, penalty_}; }

 private:
  Rows<const U> symmetric_part(Rows<const U> matrix, Buffer<U>& storage) const {
    storage.reserve(static_cast<size_t>(size_) * size_);
    const Rows<U> out{storage, size_};
    for (int i = 0; i < size_; ++i) {
      for (int j = 0; j <= i; ++j) out[i][j] = out[j][i] = (matrix[i][j] + matrix[j][i]) / 2;
    }
    return {out.data, out.stride};
  }

  bool read_penalty() {
    if (!penalty_.stride) return *penalty_.data >= 0;
    bool allowed = true, symmetric = true;
    for (int i = 0; i < size_; ++i) {
      for (int j = 0; j <= i; ++j) {
        allowed &= (penalty_[i][j] >= 0) & (penalty_[j][i] >= 0);
        symmetric &= penalty_[i][j] == penalty_[j][i];
      }
    }
    if (!symmetric) penalty_ = symmetric_part(penalty_, own_penalty_);
    return allowed;
  }

  // Θᵢᵢ is from 1 to 1 / eps times the variance's reciprocal, and must not overflow.
  bool read_diagonal(bool penalized) {
    constexpr double least = std::numeric_limits<U>::min() / std::numeric_limits<U>::epsilon();
    for (int i = 0; i < size_; ++i) {
      variance[i] = double(S_[i][i]) + (penalized ? penalty_[i][penalty_.stride ? i : 0] : 0);
      if (!(variance[i] >= least && variance[i] <= 1 / least)) return false;
    }
    return true;
  }

  void link_free_entries(std::vector<int64_t>& labels) const {
    if (!penalty_.stride && *penalty_.data > 0) return;
    Forest<U> forest(size_);
    for (int i = 0; i < size_; ++i) {
      forest.join(i, static_cast<int>(labels[i]));
      for (int j = 0; j < i; ++j) {
        if (penalty_[i][penalty_.stride ? j : 0] == 0) forest.join(i, j);
      }
    }
    for (int i = 0; i < size_; ++i) labels[i] = forest.root(i);
  }

  // Sorts the variables by label, by counting.
  void split(const int64_t* labels, const int64_t* order) {
    std::vector<int> next(size_ + 1);
    for (int i = 0; i < size_; ++i) ++next[labels[i] + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (int k = 0; k < size_; ++k) {
      const int64_t i = order ? order[k] : k;
      const int slot = next[labels[i]]++;
      variables_[slot] = i;
      scale_[slot] = 1 / std::sqrt(variance[i]);
    }
    for (int label = 0, first = 0; label < size_; first = next[label++]) {
      const int count = next[label] - first;
      if (count > 1) blocks.push_back({&variables_[first], &scale_[first], count});
    }
  }

  int size_ = 0;
  Rows<const U> S_, penalty_;
  Buffer<U> own_S_, own_penalty_;
  int64_t* variables_ = nullptr;  // Block by block.
  double* scale_ = nullptr;
};

}  // namespace torchglasso
