// The most generation that each of many places can take, one place at a time, before the first limit.
#pragma once

#include <span>

#include "gridlane/parallel/threads.hpp"
#include "gridlane/threephase/solver.hpp"

namespace gridlane::threephase {

// The circuit must keep them without added generation. Any may be infinite.
struct HostingLimits {
  std::span<const double> vm_min, vm_max;  // by node
  std::span<const double> max_loading;     // by branch
};

struct Capacity {
  double p_mw;  // infinite if no limit is met, and NaN if nothing is solved
  Limit limit;
  int element;  // a node or a branch; -1 for none
};

// `demand` has one row. Its last table has a column of zeros for each place, which that place's generator
// takes. The devices start from `state` at each power that is tried.
void find_capacities(const Layout& layout, const Demand& demand, const Options& options,
                     std::span<const double> state, const HostingLimits& limits,
                     std::span<Capacity> capacities, const Execution& execution);

}  // namespace gridlane::threephase
