// One block of the K classes of a joint model, as joint.py lays it out.
#pragma once

#include "../foundations/matrix.h"
#include "links.h"

namespace torchglasso {

// A matrix for each class, or with a step of 0, one for all.
template <class T>
struct Stack {
  Rows<T> first;
  int64_t step;

  T* row(int k, int i) const { return first[i] + k * step; }
};

// Rows are padded with zeros.
template <class T>
struct Family {
  Link link;
  int count, size;
  const double* weights;
  Stack<const T> S, alpha, coupling;
  Stack<T> W;
  Stack<T> theta;  // Row j is the last solution of column j's problem, so this is not symmetric.

  int width() const { return padded(size); }

  // Is positive on the entries (j, at), … where the dual offset(k) may be outside its feasible set.
  // The test is exact, but for the fused link's.
  template <class Offset>
  Vec<T> excess(int j, int at, Offset offset) const {
    const Vec<T> c = load(coupling.row(0, j) + at), zero{};
    if (link == Link::kGroup) {
      Vec<T> squares{};
      for (int k = 0; k < count; ++k) {
        const Vec<T> beyond = soft_threshold(offset(k), load(alpha.row(k, j) + at));
        squares += beyond * beyond;
      }
      return squares - c * c;
    }
    // A class's excess over α must flow to those with room. Along a chain that is decided in one
    // pass. With all links, a fair share of each class's room is sure to be within reach.
    Vec<T> worst{}, above{}, below{};
    const Vec<T> reach = link == Link::kSequence ? c : c * T(count);
    for (int k = 0; k < count; ++k) {
      const Vec<T> u = offset(k), radius = load(alpha.row(k, j) + at);
      if (link == Link::kSequence) {
        above = u - radius + larger(above, -c), below = -u - radius + larger(below, -c);
        worst = larger(worst, larger(above, below) - reach);
      } else {
        above += larger(u - radius, -reach / 2), below += larger(-u - radius, -reach / 2);
        worst = larger(worst, magnitude(u) - radius - reach / 2);
      }
    }
    return larger(worst, larger(larger(above, below), zero));
  }
};

}  // namespace torchglasso
