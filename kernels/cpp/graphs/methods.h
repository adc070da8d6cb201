// The regression methods by name. methods.cpp compiles them apart from torch's headers.
#pragma once

#include "member.h"

namespace torchglasso {

// Mirrored in regression.py.
enum class Regression {
  kNeighborhood,
  kPairedGroup,
  kSymmetric,
  kHeldSymmetric,
  kSpace,
  kEdgeOut,
  kStatewiseStep,
  kStatewiseRefit,
};

Outcome advance(Regression method, const Member& member);

}  // namespace torchglasso
