#include "gridlane/continuation/margins.hpp"

#include <algorithm>

#include <cmath>
#include <optional>

namespace gridlane {

Margin margin_of(const Curve& curve, const Model& model, const Injections& direction) {
  Margin margin{.end = curve.end, .split = model.split};
  for (const Complex load : direction.load) margin.load_growth += load;
  if (curve.peak < 0) return margin;
  const CurvePoint& peak = curve.points[curve.peak];
  margin.lambda = peak.lambda;
  // Where every magnitude is held, only an angle can be critical.
  const auto fastest = std::ranges::max_element(
      peak.tangent, {}, [](Pair rate) { return std::abs(rate[1]) + 1e-9 * std::abs(rate[0]); });
  const auto bus = static_cast<int>(fastest - peak.tangent.begin());
  margin.critical_bus = model.grid->pattern.file_row[model.live(bus) ? bus : model.references[0]];
  return margin;
}

std::vector<Margin> outage_margins(const Engine& engine, const OutageList& outages, const Scenario& direction,
                                   TraceOptions options, const Execution& execution) {
  options.keep_curve = false;
  std::optional<State> base;
  std::vector<Engine::Lease> solvers(execution.threads);
  solvers[0] = engine.solver();
  solvers[0]->set_case(engine.model);
  if (solvers[0]->solve(Start::kAuto, options.solve).converged()) base = solvers[0]->equations.state;
  const Injections intact(engine.model);
  std::vector<Margin> margins(outages.size());
  parallel_for(outages.size(), 1, execution, [&](std::size_t row, std::size_t /*end*/, int worker) {
    Case after;
    outages.read(row, engine.model, {}, after);
    const PreparedModel model(engine.model, after.outage);
    if (!solvers[worker]) solvers[worker] = engine.solver();
    Solver& solver = *solvers[worker];
    solver.set_case(model, after.scenario);
    const Injections growth(model, direction);
    const bool solved = solver.solve_near(base ? &*base : nullptr, options.solve).converged();
    margins[row] = margin_of(solved ? trace(solver, growth, options, [](int) { checkpoint(); }) : Curve{},
                             model, growth);
    const Injections left(model);
    for (std::size_t bus = 0; bus < left.load.size(); ++bus)
      margins[row].lost_load += std::max(intact.load[bus].real(), 0.0) - std::max(left.load[bus].real(), 0.0);
  });
  return margins;
}

}  // namespace gridlane
