// Lists of outages, and their criteria, from Python.
#pragma once

#include "bindings/engine.hpp"
#include "gridlane/outage/contingency.hpp"

namespace gridlane::bindings {

// Python's OutageList, with the arrays that `list` points into.
struct OutageInput {
  OutageInput(const Grid& grid, py::handle outages);

  Array<std::int64_t> start, elements;
  std::optional<Array<double>> bus_losses, power_changes, netted_mw;
  OutageList list;
};

// From Python's CoreCriteria.
Criteria read_criteria(const Grid& grid, py::handle given);

// Per quantity, with the buses in the file's order: its base value, and its `Extremes` as (low, high) pairs.
py::object extreme_columns(const Grid& grid, const Contingencies& result);

}  // namespace gridlane::bindings
