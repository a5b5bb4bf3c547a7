#include "bindings/outages.hpp"
#include "gridlane/continuation/margins.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane::bindings {
namespace {

// Load P and Q per bus, then generator P and Q.
using Direction = std::tuple<Array<double>, Array<double>, Array<double>, Array<double>>;

// The fields of StopRules, the longest step and the most steps.
using Rules = std::tuple<double, double, double, bool, double, int>;

Scenario scenario(const Grid& grid, const Direction& direction) {
  const auto& [load_p, load_q, gen_p, gen_q] = direction;
  const py::ssize_t generators = std::ssize(grid.generators);
  return {checked(load_p, "load_p_mw", {grid.size()}).data(),
          checked(load_q, "load_q_mvar", {grid.size()}).data(),
          checked(gen_p, "gen_p_mw", {generators}).data(), checked(gen_q, "gen_q_mvar", {generators}).data()};
}

TraceOptions trace_options(const OptionTuple& options, const Rules& rules) {
  const auto [lambda, vm_min, loading, past_nose, longest_step, max_steps] = rules;
  return {solve_options(options), {lambda, vm_min, loading, past_nose}, longest_step, max_steps};
}

py::tuple margin_columns(const std::vector<Margin>& margins) {
  return py::make_tuple(column<double>(margins, &Margin::lambda),
                        column<double>(margins, &Margin::load_growth),
                        column<std::int64_t>(margins, &Margin::critical_bus),
                        column<std::int8_t>(margins, &Margin::end), column<bool>(margins, &Margin::split));
}

py::tuple continuation(const Engine& engine, const Direction& direction, const OptionTuple& options,
                       const Rules& rules, py::handle progress) {
  const Model& model = engine.model;
  const Injections growth(model, scenario(engine.grid, direction));
  const TraceOptions tracing = trace_options(options, rules);
  Curve curve;
  {
    const py::gil_scoped_release released;
    int steps = 0;
    const Execution reporting = execution(1, progress);
    parallel_for(1, 1, {1, [&](std::size_t) { reporting.progress(steps); }},
                 [&](std::size_t, std::size_t, int) {
                   const Engine::Lease solver = engine.solver();
                   solver->pose(engine.model);
                   if (!solver->solve(Start::kAuto, tracing.solve).converged()) return;
                   curve = trace(solver->equations, growth, tracing, [&](int done) {
                     steps = done;
                     checkpoint();
                   });
                 });
  }
  const py::ssize_t points = std::ssize(curve.points);
  Array<Complex> voltage({points, py::ssize_t{model.size()}});
  Array<Complex> tangent({points, py::ssize_t{model.size()}});
  std::vector<Complex> rates(model.size());
  for (py::ssize_t k = 0; k < points; ++k) {
    write_voltages(model, curve.points[k].voltage, voltage.mutable_data(k, 0));
    std::ranges::transform(curve.points[k].tangent, rates.begin(),
                           [](Pair rate) { return Complex(rate[1], rate[0]); });
    write_voltages(model, rates, tangent.mutable_data(k, 0));
  }
  const Margin margin = margin_of(curve, model, growth);
  return py::make_tuple(
      py::make_tuple(margin.load_growth, margin.critical_bus, static_cast<int>(margin.end), curve.peak),
      py::make_tuple(column<double>(curve.points, &CurvePoint::lambda),
                     column<double>(curve.points, &CurvePoint::lambda_rate), voltage, tangent),
      py::make_tuple(column<double>(curve.events, &Event::lambda),
                     column<std::int8_t>(curve.events, &Event::kind),
                     column<std::int64_t>(curve.events, &Event::element)));
}

py::tuple margins(const Engine& engine, const Array<std::int64_t>& start, const Array<std::int64_t>& elements,
                  const Direction& direction, const OptionTuple& options, const Rules& rules, int threads,
                  py::handle progress) {
  const OutageList outages = outage_list(engine.grid, start, elements);
  const Scenario growth = scenario(engine.grid, direction);
  std::vector<Margin> result;
  {
    const py::gil_scoped_release released;
    result =
        outage_margins(engine, outages, growth, trace_options(options, rules), execution(threads, progress));
  }
  return margin_columns(result);
}

}  // namespace

void bind_continuation(py::module_& module) {
  module.def("continuation", &continuation);
  module.def("outage_margins", &margins);
}

}  // namespace gridlane::bindings
