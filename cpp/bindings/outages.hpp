// Lists of outages from Python.
#pragma once

#include "bindings/engine.hpp"
#include "gridlane/outage/effect.hpp"

namespace gridlane::bindings {

// Python's OutageList, with the arrays that `list` points into.
struct OutageInput {
  OutageInput(const Grid& grid, py::handle outages);

  Array<std::int64_t> start, elements;
  Array<double> bus_losses;
  OutageList list;
};

}  // namespace gridlane::bindings
