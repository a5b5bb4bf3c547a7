#include "gridlane/powerflow/batch.hpp"

#include "bindings/engine.hpp"

namespace gridlane::bindings {
namespace {

using Optional = std::optional<Array<double>>;

// One row stands for all.
InputRows input_rows(const Optional& array, const char* name, py::ssize_t rows, py::ssize_t columns) {
  if (!array) return {};
  const bool repeated = array->ndim() == 2 && array->shape(0) == 1;
  return {checked(*array, name, {repeated ? 1 : rows, columns}).data(), repeated ? 0 : columns};
}

py::tuple power_flow_batch(const Engine& engine, py::ssize_t rows, const Optional& load_p,
                           const Optional& load_q, const Optional& gen_p, const Optional& gen_q,
                           const OptionTuple& options, std::optional<Array<Complex>> voltage, bool summarize,
                           int threads, py::handle progress) {
  if (rows < 0) throw std::invalid_argument("the number of rows is negative");
  const py::ssize_t buses = engine.grid.size();
  const py::ssize_t generators = std::ssize(engine.grid.generators);
  const Batch batch{static_cast<std::size_t>(rows), input_rows(load_p, "load_p_mw", rows, buses),
                    input_rows(load_q, "load_q_mvar", rows, buses),
                    input_rows(gen_p, "gen_p_mw", rows, generators),
                    input_rows(gen_q, "gen_q_mvar", rows, generators)};
  std::vector<Verdict> verdicts(rows);
  std::vector<Summary> summaries(summarize ? rows : 0);
  BatchOutput output{verdicts, summaries, {}};
  if (voltage) {
    checked(*voltage, "out", {rows, buses});
    output.voltages = values(*voltage);
  }
  {
    const py::gil_scoped_release released;
    solve_batch(engine, batch, solve_options(options), execution(threads, progress), output);
  }
  return py::make_tuple(verdict_columns(verdicts),
                        summarize ? py::object(summary_columns(summaries)) : py::none());
}

py::tuple summarize(const Engine& engine, const Array<Complex>& voltage) {
  const auto rows = checked(voltage, "voltage", {kAnyLength, engine.grid.size()});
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
