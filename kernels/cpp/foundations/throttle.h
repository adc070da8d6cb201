// Whether threads are paying their way.
//
// When another process has one of the cores, each parallel loop waits for the scheduler, and a
// solve takes several times as long as on one thread. The workers then take turns on the calling
// thread for a while, which changes no answer.
#pragma once

#include <algorithm>
#include <chrono>

namespace torchglasso {

using Clock = std::chrono::steady_clock;

inline Clock::time_point deadline_in(double seconds) {
  return Clock::now() +
         std::chrono::duration_cast<Clock::duration>(std::chrono::duration<double>(seconds));
}

class Throttle {
 public:
  bool allows_threads(Clock::time_point now) const { return now >= resume_; }

  // Records a loop, with the time that its workers spent at work, added up.
  void record(Clock::time_point begin, Clock::time_point end, Clock::duration work) {
    saved_ = std::min<Clock::duration>(saved_ + work - (end - begin), kReserve);
    if (saved_ >= -kOverdraft) return;
    resume_ = end + std::min<Clock::duration>(-saved_ * kBackoff, kLongestPause);
    saved_ = {};
  }

 private:
  // Gains are kept up to the reserve, so that a rare hiccup costs no threads.
  static constexpr std::chrono::milliseconds kReserve{8}, kOverdraft{2}, kLongestPause{200};
  static constexpr int kBackoff = 25;  // A pause is this many times as long as the loss.

  Clock::duration saved_{};
  Clock::time_point resume_{};
};

}  // namespace torchglasso
