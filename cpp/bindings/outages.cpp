#include "bindings/outages.hpp"

#include "gridlane/outage/contingency_batch.hpp"
#include "gridlane/outage/factors.hpp"

namespace gridlane::bindings {

OutageInput::OutageInput(const Grid& grid, py::handle outages)
    : start(field<Array<std::int64_t>>(outages, "start")),
      elements(field<Array<std::int64_t>>(outages, "elements")),
      bus_losses(optional_array<double>(outages, "bus_losses")),
      power_changes(optional_array<double>(outages, "power_changes")),
      netted_mw(optional_array<double>(outages, "netted_mw")),
      list{checked(start, "start", {kAnyLength}), checked(elements, "elements", {kAnyLength})} {
  const auto table = [&](const char* name, const std::optional<Array<double>>& given, int columns) {
    if (!given) return Table{};
    const Table found{checked(*given, name, {kAnyLength, columns}).data(), static_cast<int>(given->shape(0)),
                      columns};
    require_bus_rows(found, 0, grid.bus_count, name);
    return found;
  };
  constexpr int kLossColumns = 7;
  list.bus_losses = table("bus_losses", bus_losses, kLossColumns);
  list.power_changes = table("power_changes", power_changes, OutageList::kChangeColumns);
  if (netted_mw) list.netted_mw = checked(*netted_mw, "netted_mw", {grid.bus_count});
  const auto exists = [&](std::int64_t e) {
    if (e < OutageList::kFirstBusLoss) return e < std::ssize(grid.branches) && e >= -grid.unit_count;
    const std::int64_t index = e % OutageList::kFirstBusLoss;
    switch (e - index) {
      case OutageList::kFirstBusLoss:
        return index < list.bus_losses.rows;
      case OutageList::kFirstChange: {
        if (index >= list.power_changes.rows) return false;
        const double to = list.power_changes(static_cast<int>(index), OutageList::kToBusRow);
        return to >= -1 && to < grid.bus_count;
      }
      case OutageList::kFirstClosing:
        return index < std::ssize(grid.branches) &&
               (grid.branches[index].in_service || grid.branches[index].spare);
      default:
        return e - index == OutageList::kFirstFault;
    }
  };
  if (list.start.empty() || list.start.front() != 0 || list.start.back() != std::ssize(list.elements) ||
      !std::ranges::is_sorted(list.start) || !std::ranges::all_of(list.elements, exists)) {
    throw std::invalid_argument("the list of outages is malformed");
  }
}

namespace {

// A structured array, which costs less to make than one array per field.
template <class Item>
py::array records(const std::vector<Item>& items) {
  return py::array_t<Item>(std::ssize(items), items.data());
}

py::object effect_columns(const Grid& grid, const Contingencies& result) {
  const auto in_mw = [&](const auto& power) {
    return column<double>(result.effects,
                          [&](const Effect& effect) { return power(effect) * grid.base_mva; });
  };
  return fields("islanded"_a = column<bool>(result.effects, &Effect::split),
                "lost_load_mw"_a = in_mw([](const Effect& effect) { return effect.lost.load; }),
                "lost_generation_mw"_a = in_mw([](const Effect& effect) { return effect.lost.generation; }),
                "shortfall_mw"_a = in_mw([](const Effect& effect) { return effect.shortfall; }),
                "past_p_limit"_a = column<bool>(result.effects, &Effect::past_p_limit),
                "new_violations"_a = column<std::int64_t>(result.effects, &Effect::new_violations),
                "severity"_a = column<double>(result.effects, &Effect::severity));
}

std::span<Complex> voltage_rows(const Grid& grid, std::optional<Array<Complex>>& voltage, std::size_t rows) {
  if (!voltage) return {};
  checked(*voltage, "voltage", {static_cast<py::ssize_t>(rows), grid.bus_count});
  return values(*voltage);
}

py::object contingency_analysis(const Engine& engine, py::handle listed, py::handle limits,
                                py::handle options, bool dc, std::size_t most_violations,
                                std::optional<Array<Complex>> voltage, bool keep_settings, bool all_extremes,
                                int threads, py::handle progress) {
  const OutageInput outages(engine.grid, listed);
  const SolveOptions settings = solve_options(options);
  const SettingsOutput moved(engine.grid, settings, outages.list.size(), keep_settings);
  const Criteria criteria = read_criteria(engine.grid, limits);
  const ContingencyRequest request{outages.list,
                                   settings,
                                   &criteria,
                                   most_violations,
                                   {voltage_rows(engine.grid, voltage, outages.list.size()), moved.span},
                                   all_extremes ? KeptExtremes::kAll : KeptExtremes::kPastLimits};
  const Contingencies result = [&] {
    const WithoutGil released;
    const Execution how = execution(threads, progress);
    return dc ? analyze_dc(engine.model, request, how) : analyze_ac(engine, request, how);
  }();
  return fields(
      "settings"_a = moved.array, "base_settings"_a = to_array(result.base_settings),
      "base_status"_a = static_cast<int>(result.base.status),
      "outcomes"_a = outcome_columns(engine.grid, result.outcomes),
      "summaries"_a = summary_columns(result.summaries), "effects"_a = effect_columns(engine.grid, result),
      "violations"_a = records(result.violations), "extremes"_a = extreme_columns(engine.grid, result));
}

py::object contingency_batch(const Engine& engine, py::handle scenarios, py::handle listed, py::handle limits,
                             py::handle options, bool dc, std::size_t most_violations,
                             std::optional<Array<Complex>> voltage, int threads, py::handle progress) {
  const Grid& grid = engine.grid;
  const BatchInput input(grid, scenarios);
  const OutageInput outages(grid, listed);
  const SolveOptions settings = solve_options(options);
  const std::size_t cells = input.batch.rows * outages.list.size();
  const SettingsOutput moved(grid, settings, cells, voltage.has_value());
  const Criteria criteria = read_criteria(grid, limits);
  const ContingencyRequest request{
      outages.list, settings, &criteria, most_violations, {voltage_rows(grid, voltage, cells), moved.span}};
  const ContingencyBatch result = [&] {
    const WithoutGil released;
    return (dc ? analyze_dc_batch : analyze_ac_batch)(engine, input.batch, request,
                                                      execution(threads, progress));
  }();
  return fields(
      "settings"_a = moved.array, "base_status"_a = column<std::int8_t>(result.base, &Outcome::status),
      "base_violations"_a = to_array(result.base_violations),
      "base_effects"_a = row_effect_columns(grid, result.base_effects),
      "worst_of_base"_a = records(result.worst_of_base),
      "outcomes"_a = outcome_columns(grid, result.cells.outcomes),
      "summaries"_a = summary_columns(result.cells.summaries),
      "effects"_a = effect_columns(grid, result.cells), "violations"_a = records(result.cells.violations));
}

template <auto kCompute>
Array<double> factors(const Engine& engine, FileRows branches, FileRows columns, int threads) {
  Array<double> matrix({std::ssize(branches), std::ssize(columns)});
  const std::span<double> out = values(matrix);

  {
    const WithoutGil released;
    if (!kCompute(engine.model, branches, columns, execution(threads), out)) std::ranges::fill(out, kNaN);
  }
  return matrix;
}

}  // namespace

void bind_outages(py::module_& module) {
  PYBIND11_NUMPY_DTYPE(Violation, scenario, element, value, base_value, limit, severity, kind, is_new);
  module.def("contingency_analysis", &contingency_analysis);
  module.def("contingency_batch", &contingency_batch);
  module.def("ptdf", [](const Engine& engine, const Array<std::int64_t>& branches,
                        const Array<std::int64_t>& buses, int threads) {
    return factors<power_transfer_factors>(engine,
                                           checked_rows(branches, "branches", engine.grid.branches.size()),
                                           checked_rows(buses, "buses", engine.grid.bus_count), threads);
  });
  module.def("lodf", [](const Engine& engine, const Array<std::int64_t>& branches,
                        const Array<std::int64_t>& outages, int threads) {
    const std::size_t count = engine.grid.branches.size();
    return factors<line_outage_factors>(engine, checked_rows(branches, "branches", count),
                                        checked_rows(outages, "outages", count), threads);
  });
}

}  // namespace gridlane::bindings
