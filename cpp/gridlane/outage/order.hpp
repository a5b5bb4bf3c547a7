// The order in which a list of outages goes into the lanes.
#pragma once

#include <numeric>
#include <vector>

#include "gridlane/cases/order.hpp"
#include "gridlane/outage/effect.hpp"

namespace gridlane {

inline std::vector<std::size_t> hardest_first(const Anchor& base, const Cuts& cuts,
                                              const OutageList& outages) {
  std::vector<std::size_t> order(outages.size());
  std::iota(order.begin(), order.end(), 0);
  put_hardest_first(base, cuts, order,
                    [&](std::size_t row, Outage& outage) { outages.read(row, base.model(), outage); });
  return order;
}

}  // namespace gridlane
