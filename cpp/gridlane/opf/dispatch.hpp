// From a case to its best dispatch, or else to the point that breaks its limits least.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/opf/case.hpp"
#include "gridlane/opf/interior_point.hpp"
#include "gridlane/opf/kkt.hpp"
#include "gridlane/opf/problem.hpp"

namespace gridlane::opf {

enum class Outcome : std::uint8_t { kSolved, kInfeasible, kUnbounded, kIterationLimit, kFailed };

// In the case's own units. Only a solved dispatch has prices, and only it or an infeasible one has a point.
struct Dispatch {
  Outcome outcome = Outcome::kFailed;
  int iterations = 0;
  Vector x;
  Vector served;  // the share of each bus's load
  std::vector<BranchFlow> flows;
  double mismatch = kNaN;       // the largest in a bus's balance
  double power_unit = kNaN;     // about that of one bus; the tolerances are shares of it
  std::vector<Complex> prices;  // of P and Q at each bus
  ShadowPrices shadow_prices;
  Vector y, z;  // the multipliers in the method's units, but for those of the dense limits
};

// `start.x` holds the first of the unknowns, or none. For a warm start, the multipliers are an earlier
// dispatch's, followed by the shadow prices of the dense limits.
// `found.iterations` is up to date at every checkpoint().
void find_dispatch(Case data, const KktLayout& layout, int max_iterations, const Start& start,
                   Dispatch& found);

}  // namespace gridlane::opf
