#include "gridlane/controls/solver.hpp"

#include <algorithm>

#include "gridlane/controls/device_loop.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {
namespace {

int worst_bus(const Equations& equations) {
  const auto buses = std::span(equations.residual).first(equations.model->size());
  const auto worst =
      std::ranges::max_element(buses, {}, [](Pair gap) { return gap[0] * gap[0] + gap[1] * gap[1]; });
  const auto bus = static_cast<int>(worst - buses.begin());
  return equations.model->live(bus) ? equations.model->grid->pattern.file_row[bus] : -1;
}

}  // namespace

void Solver::set_case(const PreparedModel& model, const Scenario& scenario) {
  model_ = &model;
  equations.use(model);
  equations.injections.assign(model, scenario);
}

template <class Search>
Outcome Solver::run(const SolveOptions& options, const Search& search) {
  if (model_->islands == 0) return {.status = Status::kNoSource};
  if (!equations.injections.finite()) return {.status = Status::kInvalidInput};
  newton_.begin(*model_, options);
  equations.state.controls.limits.clear();
  equations.state.controls.settings.clear();
  LimitLoop limits(equations, newton_, options);
  Outcome outcome = search(limits);
  if (options.moves_devices() && !model_->grid->devices.empty())
    outcome =
        DeviceLoop(equations, newton_, limits, {*model_->grid, intact_.gains(), options}).settle(outcome);
  if (outcome.converged()) {
    if (model_->grid->has_shunt_sources()) note_shunt_sources(equations);
    outcome.excess = worst_excess(equations);
  } else {
    outcome.worst_bus = worst_bus(equations);
  }
  return outcome;
}

Outcome Solver::from(Start start) {
  const bool stored_first =
      start == Start::kStored || (start == Start::kAuto && model_->stored_is_promising());
  const auto attempt = [&](bool stored) { return stored ? newton_.from_stored() : newton_.from_flat(); };
  const Outcome outcome = attempt(stored_first);
  if (start != Start::kAuto || newton_.is_operable(outcome)) return outcome;
  return newton_.better_of(outcome, [&] { return attempt(!stored_first); });
}

Outcome Solver::solve(Start start, const SolveOptions& options) {
  return run(options,
             [&](LimitLoop& limits) { return limits.restart_remote_sources(limits.settle(from(start))); });
}

Outcome Solver::solve_from(std::span<const Complex> voltage, const SolveOptions& options) {
  return run(options, [&](LimitLoop& limits) {
    return limits.restart_remote_sources(limits.settle(newton_.from_voltages(voltage)));
  });
}

Outcome Solver::solve_near(const State* near, const SolveOptions& options) {
  if (!near) return solve(Start::kAuto, options);
  return run(options, [&](LimitLoop& limits) {
    equations.state.controls.settings = near->controls.settings;
    const Outcome first = newton_.from_voltages(near->voltage);
    return limits.restart_remote_sources(limits.settle(first.converged() ? first : newton_.from_flat()));
  });
}

Outcome Solver::resume(State state, const SolveOptions& options) {
  return run(options, [&](LimitLoop& limits) {
    equations.state = std::move(state);
    equations.prepare();
    return limits.settle(newton_.resume());
  });
}

}  // namespace gridlane
