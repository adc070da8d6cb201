// How the change that a sweep makes has been falling.
#pragma once

#include <limits>
#include <utility>

namespace torchglasso {

struct Trend {
  int idle = 0, since_tenfold = 0;
  double last = 0, lowest = std::numeric_limits<double>::infinity(), milestone = lowest;

  // Has rounding had the last word? A float gives up sooner, as it has a double to go to.
  template <class T>
  bool is_idle() const {
    return idle >= (sizeof(T) == sizeof(float) ? 4 : 12);
  }

  // Returns the ratio to the last change, or 1 if there was none.
  double observe(double change) {
    idle = change < 0.95 * lowest ? 0 : idle + 1;
    if (idle == 0) lowest = change;
    since_tenfold = change < milestone / 10 ? 0 : since_tenfold + 1;
    if (since_tenfold == 0) milestone = change;
    const double before = std::exchange(last, change);
    return before > 0 ? change / before : 1.0;
  }
};

}  // namespace torchglasso
