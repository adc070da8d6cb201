// The pairs of a strip of S that exceed a threshold, found by products of bytes.
//
// A vector x, of norm at most 1, is rounded to q / scale with an error of norm e. Then
//
//     |xᵢ·xⱼ − qᵢ·qⱼ / scale²| ≤ (eᵢ + eᵢ² / 2) + (eⱼ + eⱼ² / 2).
//
// The scale keeps ‖q‖ within 181, so that qᵢ·qⱼ fits 16 bits, and its sum may wrap on the way. AVX2
// forms four times as many such products as of floats. They are compared while still in registers,
// and the few pairs that the bound leaves in doubt are computed again in floats.
#pragma once

#include <cmath>

#include "../foundations/matrix.h"
#include "../foundations/parallel.h"
#include "entries.h"

namespace torchglasso {

class NarrowScreen {
 public:
  struct Pair {
    int32_t row, column;
  };

#if defined(__AVX2__)
  static constexpr bool kAvailable = true;
#else
  static constexpr bool kAvailable = false;
#endif

  // The vectors must outlive this.
  NarrowScreen(Rows<const float> vectors, int count, int length)
      : vectors_(vectors),
        length_(length),
        steps_((length + 1) / 2),
        scale_(std::max(1.0, 180 - std::sqrt(length) / 2)),
        panels_(static_cast<size_t>(whole(count, kPanel)) * 2 * steps_),
        origins_(whole(count, kPanel)),
        slacks_(whole(count, kPanel)) {
    share_out(whole(count, kPanel) / kPanel, torch_threads(), [&](int64_t panel, int) {
      std::vector<int8_t> q(2 * steps_);
      for (int lane = 0; lane < kPanel; ++lane) {
        const int j = static_cast<int>(panel) * kPanel + lane;
        if (j >= count) break;
        const double error = round(j, q.data());
        int total = 0;
        for (int k = 0; k < 2 * steps_; ++k) {
          panels_[((panel * steps_ + k / 2) * kPanel + lane) * 2 + k % 2] = q[k];
          total += q[k];
        }
        origins_[j] = static_cast<int16_t>(-kShift * total);
        slacks_[j] = static_cast<int16_t>(
            std::min(32767.0, std::ceil((error + error * error / 2) * scale_ * scale_) + 1));
      }
    });
  }

  // Lists the pairs of a strip, above the diagonal, that may exceed the threshold: unless there are
  // more than `most`, when it returns false.
  bool find_doubtful(int top, int bottom, int left, int right, double threshold, int64_t most,
                     std::vector<Pair>& pairs) const {
    const int height = whole(bottom - top, kRows), workers = torch_threads();
    std::vector<uint32_t> band(static_cast<size_t>(height) * steps_, 0x01010101u * kShift);
    std::vector<int16_t> bars(height, 32767);
    std::vector<int8_t> q(2 * steps_);
    for (int i = top; i < bottom; ++i) {
      round(i, q.data());
      for (int k = 0; k < steps_; ++k) {
        const uint32_t two = (q[2 * k] + kShift) | (q[2 * k + 1] + kShift) << 8;
        band[((i - top) / kRows * steps_ + k) * kRows + (i - top) % kRows] = two | two << 16;
      }
      const double bar = std::floor(threshold * scale_ * scale_) - slacks_[i];
      bars[i - top] = static_cast<int16_t>(std::clamp(bar, -1.0, 32766.0));
    }
    std::vector<std::vector<Pair>> found(workers);
    std::atomic<int64_t> total{0};
    const int first = left / kPanel;
    share_out(whole(right, kPanel) / kPanel - first, workers, [&](int64_t item, int worker) {
      const int start = (first + static_cast<int>(item)) * kPanel;
      std::vector<Pair>& own = found[worker];
      const size_t before = own.size();
      for (int at = 0; at < height && top + at < start + kPanel && total <= most; at += kRows) {
        compare(&band[static_cast<size_t>(at) * steps_], &bars[at], start, [&](int r, int j) {
          const int i = top + at + r;
          if (i < bottom && i < j && left <= j && j < right) own.push_back({i, j});
        });
      }
      if (own.size() > before) total += own.size() - before;
    });
    for (const auto& own : found) pairs.insert(pairs.end(), own.begin(), own.end());
    return total <= most;
  }

  float product(Pair pair) const {
    return dot_of_any_length(vectors_[pair.row], vectors_[pair.column], length_);
  }

 private:
  static constexpr int kPanel = 32, kRows = 4;
  // One factor must be unsigned, and a sum of two products must not saturate.
  static constexpr int kShift = 64, kLargest = 63;

  static int whole(int size, int unit) { return (size + unit - 1) / unit * unit; }

  // Returns the norm of the error.
  double round(int j, int8_t* q) const {
    double squares = 0;
    for (int k = 0; k < length_; ++k) {
      const double value = vectors_[j][k] * scale_;
      q[k] = static_cast<int8_t>(clip<double>(std::nearbyint(value), -kLargest, kLargest));
      squares += (value - q[k]) * (value - q[k]);
    }
    return std::sqrt(squares) / scale_;
  }

  // Calls visit(r, j) for each of kRows rows, and each column of a panel, whose bound passes.
  template <class Visit>
  void compare([[maybe_unused]] const uint32_t* rows, [[maybe_unused]] const int16_t* bars,
               [[maybe_unused]] int start, [[maybe_unused]] Visit visit) const {
#if defined(__AVX2__)
    auto read = [](const void* from) {
      return _mm256_loadu_si256(static_cast<const __m256i*>(from));
    };
    const int8_t* panel = &panels_[static_cast<size_t>(start) * 2 * steps_];
    __m256i sums[kRows][2];
#pragma GCC unroll 8
    for (int s = 0; s < 2 * kRows; ++s) sums[s / 2][s % 2] = read(&origins_[start + s % 2 * 16]);
    for (int k = steps_; k > 0; --k, panel += 2 * kPanel, rows += kRows) {
      __m256i low = read(panel), high = read(panel + kPanel);
      __asm__("" : "+x"(low), "+x"(high));  // Or GCC would load them again for every row.
#pragma GCC unroll 4
      for (int r = 0; r < kRows; ++r) {
        const __m256i two = _mm256_set1_epi32(static_cast<int>(rows[r]));
        sums[r][0] = _mm256_add_epi16(sums[r][0], _mm256_maddubs_epi16(two, low));
        sums[r][1] = _mm256_add_epi16(sums[r][1], _mm256_maddubs_epi16(two, high));
      }
    }
    unsigned hits[2 * kRows], any = 0;
#pragma GCC unroll 8
    for (int s = 0; s < 2 * kRows; ++s) {
      const __m256i bound = _mm256_adds_epi16(_mm256_abs_epi16(sums[s / 2][s % 2]),
                                              read(&slacks_[start + s % 2 * 16]));
      any |= hits[s] =
          _mm256_movemask_epi8(_mm256_cmpgt_epi16(bound, _mm256_set1_epi16(bars[s / 2])));
    }
    for (int s = 0; any && s < 2 * kRows; ++s) {
      for (unsigned rest = hits[s] & 0x55555555u; rest; rest &= rest - 1) {
        visit(s / 2, start + s % 2 * 16 + __builtin_ctz(rest) / 2);
      }
    }
#endif
  }

  const Rows<const float> vectors_;
  const int length_, steps_;  // A step takes two samples.
  const double scale_;
  std::vector<int8_t> panels_;
  std::vector<int16_t> origins_;  // What the shift adds to a column's sums, negated.
  std::vector<int16_t> slacks_;
};

}  // namespace torchglasso
