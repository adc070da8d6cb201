#include "methods.h"

#include "edge_out.h"
#include "neighborhood.h"
#include "pairs.h"

namespace torchglasso {
namespace {

// An update reads scattered entries of S, one for each predictor, or else whole rows of the factor.
bool prefers_data(const Member& member) {
  if (member.from_data || !member.factor.data) return member.from_data;
  constexpr int kSample = 32, kRowCost = 4;  // So many entries of a row cost as much as one of S.
  size_t predictors = 0;
  for (int k = 0; k < kSample; ++k) predictors += member.nonzeros(k * member.size / kSample).size();
  return static_cast<int64_t>(predictors) * kRowCost > member.factor.stride * kSample;
}

template <class Rule>
Outcome descend(const Member& member, Rule rule) {
  if (prefers_data(member)) return Pairs<Rule, FitsFromData, float>(member, rule).descend();
  return Pairs<Rule, FitsFromCorrelation, float>(member, rule).descend();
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
      return descend(member, Space{shared});
    case Regression::kEdgeOut:
      return EdgeOut(member).descend();
    case Regression::kStatewiseStep:
    case Regression::kStatewiseRefit:
      break;
  }
  return Pairs<Symmetric, FitsFromCorrelation, double>(member, {shared, false})
      .grow(method == Regression::kStatewiseStep);
}

}  // namespace torchglasso
