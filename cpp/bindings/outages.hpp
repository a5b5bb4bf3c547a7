// Lists of outages from Python.
#pragma once

#include "bindings/engine.hpp"
#include "gridlane/outage/effect.hpp"

namespace gridlane::bindings {

OutageList outage_list(const Grid& grid, const Array<std::int64_t>& start,
                       const Array<std::int64_t>& elements);

}  // namespace gridlane::bindings
