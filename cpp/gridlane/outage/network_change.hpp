// An outage as a change of an anchor's equations, which a lane can solve on the anchor's factors.
#pragma once

#include "gridlane/lanes/lane_case.hpp"
#include "gridlane/outage/effect.hpp"

namespace gridlane {

// False if the lanes cannot take it: where a unit comes to hold another bus, where an island with shared
// slack falls into two live ones or loses all its sharing units, or where several references move.
//
// The rows of dead buses stay as they are: the live rows no longer depend on them, and so the matrix stays
// regular.
bool describe(const Equations& anchor, const Outage& outage, const Separation& separation,
              NetworkChange& change);

}  // namespace gridlane
