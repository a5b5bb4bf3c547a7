// What the bindings of studies on an Engine share.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/stl.h>

#include <cstdint>
#include <optional>
#include <tuple>

#include "bindings/bindings.hpp"
#include "gridlane/powerflow/engine.hpp"
#include "gridlane/powerflow/lane_solver.hpp"

namespace gridlane::bindings {

// Tolerance, most iterations, reactive limits (0, 1 or 2).
using OptionTuple = std::tuple<double, int, int>;

inline SolveOptions solve_options(const OptionTuple& options) {
  const auto [tolerance, iterations, limits] = options;
  return {tolerance, iterations, static_cast<ReactiveLimits>(std::clamp(limits, 0, 2))};
}

// Rows of a table of `total` rows.
inline std::span<const std::int64_t> checked_rows(const Array<std::int64_t>& array, const char* name,
                                                  std::size_t total, py::ssize_t length = kAnyLength) {
  const auto rows = checked(array, name, {length});
  if (std::ranges::any_of(rows, [&](std::int64_t row) { return static_cast<std::size_t>(row) >= total; })) {
    throw std::invalid_argument(std::string(name) + " holds a row that does not exist");
  }
  return rows;
}

// One value per bus, from the core's order to the file's.
template <class T, class Value>
Array<T> by_file_row(const Grid& grid, const Value& value_at) {
  Array<T> array(grid.bus_count);
  const std::span<T> out = values(array);
  for (int row = 0; row < grid.bus_count; ++row) out[row] = value_at(grid.pattern.position[row]);
  return array;
}

// One field of an array of structures.
template <class T, class Item, class Field>
Array<T> column(const std::vector<Item>& items, Field field) {
  Array<T> array(std::ssize(items));
  std::ranges::transform(items, array.mutable_data(),
                         [field](const Item& item) { return static_cast<T>(item.*field); });
  return array;
}

// A power flow's end as Python keeps it: voltages in the file's order, and the limits and shared values as
// bytes.
py::bytes pack_controls(const State& state);

// Puts `equations` at that point, with the network's own injections, and evaluates them.
void restore(Equations& equations, const Array<Complex>& voltage, std::string_view controls);

// In the order of the fields of Verdict.
inline py::tuple verdict_columns(const std::vector<Verdict>& verdicts) {
  return py::make_tuple(
      column<std::int8_t>(verdicts, &Verdict::status), column<std::int32_t>(verdicts, &Verdict::iterations),
      column<double>(verdicts, &Verdict::mismatch), column<bool>(verdicts, &Verdict::in_lanes));
}

// In the order of the fields of Summary.
inline py::tuple summary_columns(const std::vector<Summary>& rows) {
  return py::make_tuple(column<double>(rows, &Summary::loss), column<double>(rows, &Summary::min_vm),
                        column<double>(rows, &Summary::max_vm), column<double>(rows, &Summary::max_loading),
                        column<std::int64_t>(rows, &Summary::min_bus),
                        column<std::int64_t>(rows, &Summary::max_bus),
                        column<std::int64_t>(rows, &Summary::worst_branch));
}

void bind_network(py::module_& module);
void bind_power_flow(py::module_& module);
void bind_batch(py::module_& module);
void bind_outages(py::module_& module);
void bind_continuation(py::module_& module);

}  // namespace gridlane::bindings
