// Starts for outages of several elements, as in N-2: the sum of what each element's own outage does.
#pragma once

#include "gridlane/batch/starts.hpp"
#include "gridlane/outage/effect.hpp"

namespace gridlane {

// It solves the outages of those elements that recur often enough to pay for it. `outages` must outlive it.
Starts summed_starts(CaseSolver& solver, const Anchor& base, const Cuts& cuts, const OutageList& outages,
                     const Execution& execution);

}  // namespace gridlane
