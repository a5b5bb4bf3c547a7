#include <array>
#include <type_traits>

#include "bindings/engine.hpp"
#include "gridlane/batch/gradient.hpp"

namespace gridlane::bindings {

namespace {

// An attribute of `owner` with a row each, or with one row that stands for all. `arrays` keeps it alive.
template <class Value>
RowsOf<Value> rows_of(py::handle owner, const char* name, std::size_t rows, py::ssize_t columns,
                      std::vector<py::array>& arrays) {
  using Stored = std::conditional_t<std::is_same_v<Value, double>, double, bool>;
  const auto array = optional_array<Stored>(owner, name);
  if (!array) return {};
  arrays.push_back(*array);
  const bool repeated = array->ndim() == 2 && array->shape(0) == 1;
  const auto all = checked(*array, name, {repeated ? 1 : static_cast<py::ssize_t>(rows), columns});
  return {reinterpret_cast<const Value*>(all.data()), repeated ? 0 : columns};
}

// What touches an isolated bus stays off, as it would in a file.
template <class Element, class IsIsolated>
void require_spares(const StatusRows& status, std::size_t rows, std::span<const Element> elements,
                    const IsIsolated& is_isolated) {
  for (std::size_t k = 0; status.first && k < elements.size(); ++k) {
    if (elements[k].in_service || elements[k].spare || is_isolated(elements[k])) continue;
    for (std::size_t row = 0; row < rows; ++row) {
      if (status[row][k]) throw std::invalid_argument("a row switches on what the engine has no place for");
    }
  }
}

}  // namespace

BatchInput::BatchInput(const Grid& grid, py::handle scenarios) {
  const auto count = field<py::ssize_t>(scenarios, "rows");
  if (count < 0) throw std::invalid_argument("the number of rows is negative");
  const auto rows = static_cast<std::size_t>(count);
  const auto input = [&](const char* name, py::ssize_t columns) {
    return rows_of<double>(scenarios, name, rows, columns, arrays);
  };
  batch = {rows,
           input("load_p_mw", grid.bus_count),
           input("load_q_mvar", grid.bus_count),
           input("gen_p_mw", grid.unit_count),
           input("gen_q_mvar", grid.unit_count),
           input("gen_vm_pu", grid.unit_count),
           rows_of<std::uint8_t>(scenarios, "gen_in_service", rows, grid.unit_count, arrays),
           rows_of<std::uint8_t>(scenarios, "branch_in_service", rows, std::ssize(grid.branches), arrays)};
  const auto isolated = [&](int bus) { return grid.buses[bus].type == BusType::kIsolated; };
  require_spares(batch.unit_status, rows, std::span(grid.generators).first(grid.unit_count),
                 [&](const Generator& unit) { return isolated(unit.bus); });
  require_spares(batch.branch_status, rows, std::span(grid.branches),
                 [&](const Branch& branch) { return isolated(branch.from) || isolated(branch.to); });
}

py::object row_effect_columns(const Grid& grid, const std::vector<RowEffect>& rows) {
  const auto lost_mw = [&](const RowEffect& row) { return row.lost_load * grid.base_mva; };
  return fields("islanded"_a = column<bool>(rows, &RowEffect::split),
                "lost_load_mw"_a = column<double>(rows, lost_mw));
}

namespace {

py::object power_flow_batch(const Engine& engine, py::handle scenarios, py::handle options,
                            std::optional<Array<Complex>> voltage, bool summarize, int threads,
                            py::handle progress) {
  const BatchInput input(engine.grid, scenarios);
  const SolveOptions settings = solve_options(options);
  std::vector<Outcome> outcomes(input.batch.rows);
  std::vector<Summary> summaries(summarize ? outcomes.size() : 0);
  std::vector<RowEffect> effects(outcomes.size());
  const SettingsOutput moved(engine.grid, settings, outcomes.size(), voltage.has_value());
  CaseOutput output{outcomes, summaries, {}, {}, moved.span};
  if (voltage) {
    checked(*voltage, "out", {std::ssize(outcomes), engine.grid.bus_count});
    output.voltages = values(*voltage);
  }
  {
    const WithoutGil released;
    solve_batch(engine, input.batch, settings, execution(threads, progress), output, effects);
  }
  return fields("settings"_a = moved.array, "outcomes"_a = outcome_columns(engine.grid, outcomes),
                "effects"_a = row_effect_columns(engine.grid, effects),
                "summaries"_a = summarize ? summary_columns(summaries) : py::none());
}

// `weights` has vm_pu, va_deg, p_from_mw and loss_mw, each None or with a row each; the last has one column.
py::object gradient(const Engine& engine, py::handle scenarios, py::handle options,
                    const Array<Complex>& voltage, const std::optional<Array<double>>& settings,
                    py::handle weights, int threads) {
  const Grid& grid = engine.grid;
  BatchInput input(grid, scenarios);
  const SolveOptions solved_with = solve_options(options);
  const auto rows = static_cast<py::ssize_t>(input.batch.rows);
  const auto weight = [&](const char* name, py::ssize_t columns) {
    return rows_of<double>(weights, name, rows, columns, input.arrays);
  };
  const GradientRequest request{
      checked(voltage, "voltage", {rows, grid.bus_count}),
      settings ? checked(*settings, "settings", {rows, std::ssize(grid.devices)}) : std::span<const double>{},
      weight("vm_pu", grid.bus_count),
      weight("va_deg", grid.bus_count),
      weight("p_from_mw", std::ssize(grid.branches)),
      weight("loss_mw", 1)};
  const auto table = [&](py::ssize_t columns) { return Array<double>({rows, columns}); };
  std::array found{table(grid.bus_count), table(grid.bus_count), table(grid.unit_count),
                   table(grid.unit_count), table(grid.unit_count)};
  const GradientRows output{values(found[0]), values(found[1]), values(found[2]), values(found[3]),
                            values(found[4])};
  {
    const WithoutGil released;
    batch_gradient(engine.model, input.batch, solved_with, request, execution(threads), output);
  }
  return fields("load_p_mw"_a = found[0], "load_q_mvar"_a = found[1], "gen_p_mw"_a = found[2],
                "gen_q_mvar"_a = found[3], "gen_vm_pu"_a = found[4]);
}

py::object summarize(const Engine& engine, const Array<Complex>& voltage) {
  const auto rows = checked(voltage, "voltage", {kAnyLength, engine.grid.bus_count});
  std::vector<Summary> summaries(voltage.shape(0));
  {
    const WithoutGil released;
    summarize_voltages(engine.model, rows, summaries);
  }
  return summary_columns(summaries);
}

}  // namespace

void bind_batch(py::module_& module) {
  module.def("power_flow_batch", &power_flow_batch);
  module.def("batch_gradient", &gradient);
  module.def("summarize", &summarize);
}

}  // namespace gridlane::bindings
