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

template <class U>
class Member {
 public:
  bool valid = false;
  std::vector<double> variance;  // Sᵢᵢ + Λᵢᵢ
  std::vector<Place> blocks;     // Of two or more variables.

  Member() = default;

  // The penalty has a stride of 0 if it is a scalar.
  Member(Rows<const U> S, Rows<const U> penalty, int size, ReadOptions options, int threads)
      : size_(size), S_(S), penalty_(penalty) {
    if (!read_penalty() || !read_diagonal(options.penalize_diagonal)) return;
    std::vector<int64_t> labels(size);
    const double asymmetry = Survey<U>(S_, penalty_, size).run(threads, labels.data());
    if (!(asymmetry <= options.asymmetry)) return;
    // The sweeps read either triangle, so they must agree as closely as the certificate assumes.
    if (asymmetry > 2 * std::numeric_limits<U>::epsilon()) S_ = symmetric_part(S_, own_S_);
    if (!options.screen) std::fill(labels.begin(), labels.end(), 0);
    if (options.link_free) link_free_entries(labels);
    split(labels);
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
    variance.resize(size_);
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
  void split(const std::vector<int64_t>& labels) {
    std::vector<int> next(size_ + 1);
    for (int64_t label : labels) ++next[label + 1];
    variables_.resize(size_), scale_.resize(size_);
    for (int label = 0; label < size_; ++label) {
      const int first = next[label],
                count = std::exchange(next[label + 1], first + next[label + 1]);
      if (count > 1) blocks.push_back({&variables_[first], &scale_[first], count});
    }
    for (int i = 0; i < size_; ++i) {
      const int slot = next[labels[i]]++;
      variables_[slot] = i, scale_[slot] = 1 / std::sqrt(variance[i]);
    }
  }

  int size_ = 0;
  Rows<const U> S_, penalty_;
  Buffer<U> own_S_, own_penalty_;
  std::vector<int64_t> variables_;  // Block by block.
  std::vector<double> scale_;
};

}  // namespace torchglasso
