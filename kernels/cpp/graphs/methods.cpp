#include "methods.h"

#include "edge_out.h"
#include "neighborhood.h"
#include "pairs.h"

namespace torchglasso {
namespace {

template <class Rule>
Outcome descend(const Member& member, Rule rule) {
  if (member.from_data) return Pairs<Rule, FitsFromData>(member, rule).descend();
  return Pairs<Rule, FitsFromCorrelation>(member, rule).descend();
}

}  // namespace

Outcome advance(Regression method, const Member& member) {
  const PairRule shared{member.alpha, member.variances};
  switch (method) {
    case Regression::kNeighborhood:
      return fit_neighborhoods(member);
    case Regression::kPairedGroup:
      return descend(member, PairedGroup{shared});
    case Regression::kSymmetric:
    case Regression::kHeldSymmetric:
      return descend(member, Symmetric{shared, method == Regression::kHeldSymmetric});
    case Regression::kSpace:
      return Pairs<Space, FitsFromCorrelation>(member, {shared}).descend();
    case Regression::kEdgeOut:
      return EdgeOut(member).descend();
    case Regression::kStatewiseStep:
    case Regression::kStatewiseRefit:
      break;
  }
  return Pairs<Symmetric, FitsFromCorrelation>(member, {shared, false})
      .grow(method == Regression::kStatewiseStep);
}

}  // namespace torchglasso
