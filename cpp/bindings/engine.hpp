// What the bindings of studies on an Engine share.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/stl.h>

#include <cstdint>
#include <functional>
#include <optional>
#include <tuple>

#include "bindings/bindings.hpp"
#include "gridlane/batch/scenarios.hpp"
#include "gridlane/controls/engine.hpp"

namespace gridlane::bindings {

template <class T>
T field(py::handle object, const char* name) {
  return object.attr(interned(name)).cast<T>();
}

// Empty if the attribute is None or absent.
template <class T>
std::optional<Array<T>> optional_array(py::handle object, const char* name) {
  py::object given = py::getattr(object, interned(name), py::none());
  return given.is_none() ? std::nullopt : std::optional<Array<T>>(std::move(given));
}

// From Python's SolveOptions, by position: looking up the names is a twentieth of a small solve.
inline SolveOptions solve_options(py::handle options) {
  const auto [tolerance, max_iterations, q_limits, p_limits, taps, shunts, phase_shifters] =
      options.cast<std::tuple<double, int, int, bool, bool, bool, bool>>();
  return {.tolerance = tolerance,
          .max_iterations = max_iterations,
          .limits = static_cast<ReactiveLimits>(std::clamp(q_limits, 0, 2)),
          .p_limits = p_limits,
          .taps = taps,
          .shunts = shunts,
          .phase_shifters = phase_shifters};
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

inline void require_bus_rows(const Table& table, int column, int buses, const char* name) {
  for (int row = 0; row < table.rows; ++row) {
    if (!(table(row, column) >= 0 && table(row, column) < buses))
      throw std::invalid_argument(std::string(name) + " names a bus that does not exist");
  }
}

// One value per bus, from the core's order to the file's.
template <class T, class Value>
Array<T> by_file_row(const Grid& grid, const Value& value_at) {
  Array<T> array(grid.bus_count);
  const std::span<T> out = values(array);
  for (int row = 0; row < grid.bus_count; ++row) out[row] = value_at(grid.pattern.position[row]);
  return array;
}

// Calls visit(row, column, entry of Pattern::neighbours or -1 on the diagonal) for the matrix of the file's
// buses.
template <class Visit>
void for_each_bus_entry(const Grid& grid, const Visit& visit) {
  const Pattern& pattern = grid.pattern;
  for (const int bus : std::span(pattern.position).first(grid.bus_count)) {
    visit(bus, bus, -1);
    for (int k = pattern.neighbours.start[bus]; k < pattern.neighbours.start[bus + 1]; ++k) {
      if (pattern.file_row[pattern.neighbours.column[k]] < grid.bus_count)
        visit(bus, pattern.neighbours.column[k], k);
    }
  }
}

// One field of an array of structures, or a function of each.
template <class T, class Item, class Field>
Array<T> column(const std::vector<Item>& items, Field field) {
  Array<T> array(std::ssize(items));
  std::ranges::transform(items, array.mutable_data(),
                         [field](const Item& item) { return static_cast<T>(std::invoke(field, item)); });
  return array;
}

// A power flow's end as Python keeps it: voltages in the file's order, and the limits and shared values as
// bytes.
py::bytes pack_controls(const Equations& equations);

// Puts `equations` at that point, with the network's own injections, and evaluates them.
void restore(Equations& equations, const Array<Complex>& voltage, std::string_view controls);

inline py::object outcome_columns(const Grid& grid, const std::vector<Outcome>& rows) {
  return fields(
      "status"_a = column<std::int8_t>(rows, &Outcome::status),
      "iterations"_a = column<std::int32_t>(rows, &Outcome::iterations),
      "mismatch_pu"_a = column<double>(rows, &Outcome::mismatch),
      "in_lanes"_a = column<bool>(rows, &Outcome::in_lanes),
      "lost_to_limits"_a = column<bool>(rows, &Outcome::lost_to_limits),
      "worst_row"_a = column<std::int32_t>(rows, &Outcome::worst_bus),
      "p_excess_mw"_a = column<double>(
          rows,
          [&](const Outcome& row) { return row.converged() ? row.excess.power * grid.base_mva : kNaN; }),
      "p_excess_generator"_a =
          column<std::int32_t>(rows, [](const Outcome& row) { return row.excess.generator; }),
      "unsettled"_a = column<std::int32_t>(rows, &Outcome::unsettled),
      "first_unsettled"_a = column<std::int32_t>(rows, &Outcome::first_unsettled));
}

inline py::object summary_columns(const std::vector<Summary>& rows) {
  return fields("loss_mw"_a = column<double>(rows, &Summary::loss),
                "min_vm_pu"_a = column<double>(rows, &Summary::min_vm),
                "max_vm_pu"_a = column<double>(rows, &Summary::max_vm),
                "max_loading"_a = column<double>(rows, &Summary::max_loading),
                "min_vm_row"_a = column<std::int64_t>(rows, &Summary::min_bus),
                "max_vm_row"_a = column<std::int64_t>(rows, &Summary::max_bus),
                "worst_branch"_a = column<std::int64_t>(rows, &Summary::worst_branch));
}

// A table for the devices' settings in so many rows, if they are wanted and any device may move; else None.
struct SettingsOutput {
  SettingsOutput(const Grid& grid, const SolveOptions& options, std::size_t rows, bool wanted) {
    if (!wanted || !options.moves_devices()) return;
    Array<double> table({static_cast<py::ssize_t>(rows), std::ssize(grid.devices)});
    span = values(table);
    array = std::move(table);
  }

  py::object array = py::none();
  std::span<double> span;
};

// Python's Scenarios, with the arrays that `batch` points into.
struct BatchInput {
  BatchInput(const Grid& grid, py::handle scenarios);

  std::vector<py::array> arrays;
  Batch batch;
};

py::object row_effect_columns(const Grid& grid, const std::vector<RowEffect>& rows);

void bind_network(py::module_& module);
void bind_power_flow(py::module_& module);
void bind_batch(py::module_& module);
void bind_outages(py::module_& module);
void bind_continuation(py::module_& module);

}  // namespace gridlane::bindings
