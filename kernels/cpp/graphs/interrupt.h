// Ctrl-C during a long call. Python handles signals only while it runs, so it is given a turn.
#pragma once

#include <atomic>
#include <thread>

#include "../foundations/throttle.h"

namespace torchglasso {

class Interrupt {
 public:
  // The function returns nonzero if the call is to be abandoned. It may be null.
  explicit Interrupt(int (*ask)()) : ask_(ask) {}

  // Any worker may call this, and only the thread that came from Python asks. Once it is true it
  // stays so, and the state that is left is of no use.
  bool is_requested() {
    if (ask_ && std::this_thread::get_id() == caller_ && !requested_ && Clock::now() > next_) {
      requested_ = ask_() != 0;
      next_ = deadline_in(kSeconds);
    }
    return requested_;
  }

 private:
  static constexpr double kSeconds = 0.05;

  int (*const ask_)();
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_ = deadline_in(kSeconds);
  std::atomic<bool> requested_{false};
};

}  // namespace torchglasso
