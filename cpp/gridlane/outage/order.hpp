// The order in which outages go into the lanes.
#pragma once

#include <span>
#include <vector>

#include "gridlane/outage/effect.hpp"

namespace gridlane {

// A group iterates until its slowest lane is done, so like should go with like. How far an outage opens the
// angle across its branch foretells its iterations well.
std::vector<std::size_t> hardest_first(const Anchor& base, const Cuts& cuts, const OutageList& outages);

}  // namespace gridlane
