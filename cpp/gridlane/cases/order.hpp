// The order in which cases go into the lanes.
#pragma once

#include <functional>
#include <span>

#include "gridlane/cases/anchor.hpp"
#include "gridlane/cases/cuts.hpp"

namespace gridlane {

// A group iterates until its slowest lane is done, so like should go with like. How far an outage opens the
// angle across its branch foretells its iterations well. read(row, outage) gives a row's outage.
void put_hardest_first(const Anchor& base, const Cuts& cuts, std::span<std::size_t> rows,
                       const std::function<void(std::size_t, Outage&)>& read);

}  // namespace gridlane
