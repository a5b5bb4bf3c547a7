#include "bindings/outages.hpp"
#include "gridlane/continuation/margins.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane::bindings {
namespace {

// Python's Direction is one row of scenarios.
Scenario only_row(const BatchInput& direction) {
  if (direction.batch.rows != 1 || direction.arrays.size() != 4)
    throw std::invalid_argument("a direction needs all four arrays");
  return direction.batch.scenario(0);
}

TraceOptions trace_options(const Grid& grid, py::handle options, py::handle rules) {
  const auto given = field<Array<double>>(rules, "vm_min_pu");
  const auto vm_min = checked(given, "vm_min_pu", {grid.bus_count});
  return {solve_options(options),
          {field<double>(rules, "last_lambda"),
           {vm_min.begin(), vm_min.end()},
           field<double>(rules, "max_loading"),
           field<bool>(rules, "past_nose")},
          field<double>(rules, "max_step"),
          field<int>(rules, "max_steps")};
}

py::object margin_columns(const std::vector<Margin>& margins) {
  return fields("lambda_max"_a = column<double>(margins, &Margin::lambda),
                "load_growth_pu"_a = column<Complex>(margins, &Margin::load_growth),
                "critical_row"_a = column<std::int64_t>(margins, &Margin::critical_bus),
                "end"_a = column<std::int8_t>(margins, &Margin::end),
                "islanded"_a = column<bool>(margins, &Margin::split),
                "lost_load_pu"_a = column<double>(margins, &Margin::lost_load));
}

py::object continuation(const Engine& engine, py::handle direction, py::handle options, py::handle rules,
                        py::handle progress) {
  const Model& model = engine.model;
  const Injections growth(model, only_row(BatchInput(engine.grid, direction)));
  const TraceOptions tracing = trace_options(engine.grid, options, rules);
  Curve curve;
  {
    const WithoutGil released;
    int steps = 0;
    const Execution reporting = execution(1, progress);
    parallel_for(1, 1, {1, [&](std::size_t) { reporting.progress(steps); }},
                 [&](std::size_t, std::size_t, int) {
                   const Engine::Lease solver = engine.solver();
                   solver->set_case(engine.model);
                   if (!solver->solve(Start::kAuto, tracing.solve).converged()) return;
                   curve = trace(*solver, growth, tracing, [&](int done) {
                     steps = done;
                     checkpoint();
                   });
                 });
  }
  const py::ssize_t points = std::ssize(curve.points);
  Array<Complex> voltage({points, py::ssize_t{engine.grid.bus_count}});
  Array<Complex> tangent({points, py::ssize_t{engine.grid.bus_count}});
  const SettingsOutput moved(engine.grid, tracing.solve, curve.points.size(), true);
  std::vector<Complex> rates(model.size());
  for (py::ssize_t k = 0; k < points; ++k) {
    write_voltages(model, curve.points[k].voltage, voltage.mutable_data(k, 0));
    if (!moved.span.empty())
      std::ranges::copy(curve.points[k].settings, &moved.span[k * engine.grid.devices.size()]);
    std::ranges::transform(curve.points[k].tangent, rates.begin(),
                           [](Pair rate) { return Complex(rate[1], rate[0]); });
    write_voltages(model, rates, tangent.mutable_data(k, 0));
  }
  const py::object events = fields("lambdas"_a = column<double>(curve.events, &Event::lambda),
                                   "kinds"_a = column<std::int8_t>(curve.events, &Event::kind),
                                   "elements"_a = column<std::int64_t>(curve.events, &Event::element));
  return fields("margin"_a = margin_columns({margin_of(curve, model, growth)}), "peak"_a = curve.peak,
                "lambdas"_a = column<double>(curve.points, &CurvePoint::lambda),
                "lambda_rates"_a = column<double>(curve.points, &CurvePoint::lambda_rate),
                "voltage"_a = voltage, "settings"_a = moved.array, "tangents"_a = tangent,
                "events"_a = events);
}

py::object margins(const Engine& engine, py::handle listed, py::handle direction, py::handle options,
                   py::handle rules, int threads, py::handle progress) {
  const OutageInput outages(engine.grid, listed);
  const BatchInput growth(engine.grid, direction);
  const TraceOptions tracing = trace_options(engine.grid, options, rules);
  std::vector<Margin> result;
  {
    const WithoutGil released;
    result = outage_margins(engine, outages.list, only_row(growth), tracing, execution(threads, progress));
  }
  return margin_columns(result);
}

}  // namespace

void bind_continuation(py::module_& module) {
  module.def("continuation", &continuation);
  module.def("outage_margins", &margins);
}

}  // namespace gridlane::bindings
