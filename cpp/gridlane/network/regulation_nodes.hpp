// Where remote regulation stands in the sparse pattern.
//
// Units that hold a bus m from afar add one unknown, their joint reactive power q, and one equation, |V_m| =
// set-point. Both go into a node of their own, joined to m and to the units' buses. Its pivot is d|V_m|/dq
// through the buses eliminated before it, so it waits for a path from each unit to m.
#pragma once

#include <vector>

#include "gridlane/linalg/pattern.hpp"
#include "gridlane/network/case_tables.hpp"

namespace gridlane {

// One per bus that a running unit regulates from afar, and one per held bus that ties join to another. That
// bus is the node's first neighbour.
std::vector<ExtraNode> regulation_nodes(const CaseTables& tables);

}  // namespace gridlane
