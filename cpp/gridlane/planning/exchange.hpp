// The radial network of least lifetime cost that serves every load, by branch exchange.
//
// With all substations taken as one root, a radial network is a spanning tree. Closing one more corridor
// makes one loop, and opening another corridor of that loop gives the next tree. Such an exchange alters at
// most two feeders, and only those are sized and solved again. Exchanges are first taken at random, under
// simulated annealing, and at last in turn until none helps. A part of the tree without load is not built.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/planning/sizing.hpp"

namespace gridlane::planning {

struct Layout {
  std::vector<int> conductor;  // per corridor; -1 if it is not built
  std::vector<std::uint8_t> closed;
};

// Every node must have a path to a substation. `start` is empty, or marks the closed corridors of a good
// layout for similar trunks, from which a large area needs only a short search. Calls checkpoint() now and
// then.
Layout best_layout(const Area& area, const Trunks& trunks, std::span<const bool> start, std::uint64_t seed);

}  // namespace gridlane::planning
