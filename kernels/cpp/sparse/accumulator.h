// A sparse row that is being summed in dense storage.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace torchglasso {

class Accumulator {
 public:
  explicit Accumulator(int size) : values_(size), marks_(size), touched_(size + 1) {}

  void add(int i, double value) {
    touched_[count_] = i;
    count_ += !marks_[i];
    marks_[i] = true;
    values_[i] += value;
  }

  double operator[](int i) const { return values_[i]; }

  // The places that have been added to.
  int32_t* begin() { return touched_.data(); }
  int32_t* end() { return begin() + count_; }

  void clear() {
    for (int i : *this) values_[i] = 0, marks_[i] = false;
    count_ = 0;
  }

 private:
  std::vector<double> values_;
  std::vector<int16_t> marks_;  // Not bytes, which a compiler must assume to alias everything.
  std::vector<int32_t> touched_;
  int64_t count_ = 0;
};

}  // namespace torchglasso
