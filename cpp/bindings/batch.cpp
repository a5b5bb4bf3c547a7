#include "gridlane/lanes/batch.hpp"

#include "bindings/engine.hpp"

namespace gridlane::bindings {

BatchInput::BatchInput(const Grid& grid, py::handle scenarios) {
  const auto rows = field<py::ssize_t>(scenarios, "rows");
  if (rows < 0) throw std::invalid_argument("the number of rows is negative");
  // One row stands for all.
  const auto input = [&](const char* name, py::ssize_t columns) -> InputRows {
    const py::object given = scenarios.attr(name);
    if (given.is_none()) return {};
    const Array<double>& array = arrays.emplace_back(given.cast<Array<double>>());
    const bool repeated = array.ndim() == 2 && array.shape(0) == 1;
    return {checked(array, name, {repeated ? 1 : rows, columns}).data(), repeated ? 0 : columns};
  };
  const py::ssize_t generators = grid.unit_count;
  batch = {static_cast<std::size_t>(rows), input("load_p_mw", grid.bus_count),
           input("load_q_mvar", grid.bus_count), input("gen_p_mw", generators),
           input("gen_q_mvar", generators)};
}

namespace {

py::object power_flow_batch(const Engine& engine, py::handle scenarios, py::handle options,
                            std::optional<Array<Complex>> voltage, bool summarize, int threads,
                            py::handle progress) {
  const BatchInput input(engine.grid, scenarios);
  const SolveOptions settings = solve_options(options);
  std::vector<Outcome> outcomes(input.batch.rows);
  std::vector<Summary> summaries(summarize ? outcomes.size() : 0);
  const SettingsOutput moved(engine.grid, settings, outcomes.size(), voltage.has_value());
  BatchOutput output{outcomes, summaries, {}, {}, moved.span};
  if (voltage) {
    checked(*voltage, "out", {std::ssize(outcomes), engine.grid.bus_count});
    output.voltages = values(*voltage);
  }
  {
    const py::gil_scoped_release released;
    solve_batch(engine, input.batch, settings, execution(threads, progress), output);
  }
  return fields("settings"_a = moved.array, "outcomes"_a = outcome_columns(engine.grid, outcomes),
                "summaries"_a = summarize ? summary_columns(summaries) : py::none());
}

py::object summarize(const Engine& engine, const Array<Complex>& voltage) {
  const auto rows = checked(voltage, "voltage", {kAnyLength, engine.grid.bus_count});
  std::vector<Summary> summaries(voltage.shape(0));
  {
    const py::gil_scoped_release released;
    summarize_voltages(engine.model, rows, summaries);
  }
  return summary_columns(summaries);
}

}  // namespace

void bind_batch(py::module_& module) {
  module.def("power_flow_batch", &power_flow_batch);
  module.def("summarize", &summarize);
}

}  // namespace gridlane::bindings
