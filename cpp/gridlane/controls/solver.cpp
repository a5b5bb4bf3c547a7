#include "gridlane/controls/solver.hpp"

#include <algorithm>
#include <set>

#include "gridlane/controls/interior_newton.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kMostLimitRounds = 30;
constexpr int kMostFailedMoves = 10;
constexpr double kNearStart = 0.05;  // p.u.

int worst_bus(const Equations& equations) {
  const auto buses = std::span(equations.residual).first(equations.model->size());
  const auto worst =
      std::ranges::max_element(buses, {}, [](Pair gap) { return gap[0] * gap[0] + gap[1] * gap[1]; });
  const auto bus = static_cast<int>(worst - buses.begin());
  return equations.model->live(bus) ? equations.model->grid->pattern.file_row[bus] : -1;
}

// Writes the susceptances of the shunts that are solved as sources among the settings.
void note_shunt_sources(Equations& equations) {
  const Model& model = *equations.model;
  for (std::size_t k = 0; k < model.grid->devices.size(); ++k) {
    const Device& device = model.grid->devices[k];
    if (device.generator < 0 || !model.device_on[k]) continue;
    equations.state.controls.settings[k] =
        equations.source_output(device.bus) / squared(equations.state.voltage[device.bus]);
  }
}

Outcome after(const Outcome& earlier, Outcome next) {
  next.iterations += earlier.iterations;
  return next;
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
  options_ = options;
  newton_.begin(*model_, options);
  equations.state.controls.settings.clear();
  Outcome outcome = search();
  // With every source of an island at a limit, voltages under 0.5 p.u. are a collapse, not an operating
  // point.
  if (outcome.converged() && outcome.abnormality > 0 && !is_regulated() && !newton_.is_operable(outcome)) {
    outcome.status = Status::kDiverged;
    outcome.lost_to_limits = true;
  }
  if (options.moves_devices() && !model_->grid->devices.empty()) outcome = move_devices(outcome);
  if (outcome.converged()) {
    if (model_->grid->has_shunt_sources()) note_shunt_sources(equations);
    outcome.excess = worst_excess(equations);
  } else {
    outcome.worst_bus = worst_bus(equations);
  }
  return outcome;
}

Outcome Solver::solve(Start start, const SolveOptions& options) {
  return run(options, [&] { return cold_start(start); });
}

Outcome Solver::solve_from(std::span<const Complex> voltage, const SolveOptions& options) {
  return run(options, [&] { return warm_start(voltage, true); });
}

Outcome Solver::solve_near(const State* near, const SolveOptions& options, bool from_its_limits) {
  if (!near) return solve(Start::kAuto, options);
  return run(options, [&] {
    equations.state.controls.settings = near->controls.settings;
    // As the power flow of the edited network starts from its stored voltages, so that both end alike.
    const Outcome warm = warm_start(near->voltage, from_its_limits || !model_->groups.empty());
    if (warm.converged() || has_limits(options.limits, *model_)) return warm;
    return newton_.better_of(warm, [&] { return newton_.from(Start::kFlat); });
  });
}

Outcome Solver::resume(State state, const SolveOptions& options) {
  return run(options, [&] {
    equations.state = std::move(state);
    return from_state();
  });
}

// Rounds of switching are quickest, but they first solve without limits. A unit that holds a distant bus may
// then need more than its transformer can pass, so that this first solution is far off, or missing.
Outcome Solver::cold_start(Start start) {
  if (!has_limits(options_.limits, *model_)) return newton_.from(start);
  if (model_->groups.empty()) {
    const Outcome unlimited = newton_.from(start);
    const Outcome rounds = switch_limits(unlimited);
    return checked(rounds, is_trusted(rounds, unlimited.abnormality), start);
  }
  if (model_->prefers_stored(start)) return warm_start(model_->stored(), true);
  const Outcome inside = from_inside_limits(start);
  if (is_trusted(inside, 0)) return inside;
  return newton_.better_of(inside, [&] { return switch_limits(newton_.from(start)); });
}

Outcome Solver::warm_start(std::span<const Complex> voltage, bool at_its_limits) {
  equations.state.voltage.assign(voltage.begin(), voltage.end());
  equations.state.shared.clear();
  equations.state.controls.limits.clear();
  turn_to_references(*model_, equations.state.voltage);
  if (at_its_limits && has_limits(options_.limits, *model_)) infer_limits(equations, options_.limits);
  hold_given_values(*model_, equations.state.controls.limits, equations.state.voltage);
  return from_state();
}

// With remote regulation there can be several normal solutions, so one far from its start is checked too.
Outcome Solver::from_state() {
  equations.prepare();
  if (!has_limits(options_.limits, *model_)) return newton_.resume();
  const bool remote = !model_->groups.empty();
  const std::vector<Complex> start = remote ? equations.state.voltage : std::vector<Complex>{};
  const float abnormality = remote ? 0 : newton_.abnormality();
  const Outcome rounds = switch_limits(newton_.resume());
  const bool near =
      std::equal(start.begin(), start.end(), equations.state.voltage.begin(),
                 [](Complex a, Complex b) { return std::abs(squared(a) - squared(b)) < 2 * kNearStart; });
  return checked(rounds, near && is_trusted(rounds, abnormality), Start::kAuto);
}

Outcome Solver::checked(const Outcome& rounds, bool trusted, Start start) {
  return trusted ? rounds : newton_.better_of(rounds, [&] { return from_inside_limits(start); });
}

Outcome Solver::from_inside_limits(Start start) {
  newton_.guess(start);
  const Outcome inside = interior_newton(equations, options_);
  return inside.converged() ? switch_limits(after(inside, newton_.resume())) : inside;
}

// In each round, all that are due switch at once. The rounds give up if a set of limits recurs.
Outcome Solver::switch_limits(Outcome outcome) {
  if (!outcome.converged()) return outcome;
  std::set<std::vector<Limit>> seen;
  while (outcome.converged()) {
    const std::vector<Limit> due = due_limits(equations, options_);
    if (due == equations.state.controls.limits) return outcome;
    if (seen.size() == kMostLimitRounds || !seen.insert(due).second) {
      outcome.status = Status::kLimitsUnsettled;
      break;
    }
    for (int s = 0; s < std::ssize(due); ++s) switch_source(equations, s, due[s]);
    equations.prepare();
    outcome = after(outcome, newton_.resume());
  }
  outcome.lost_to_limits = options_.limits != ReactiveLimits::kIgnored;
  return outcome;
}

// An island in which nothing holds a voltage seldom has only one solution.
bool Solver::is_trusted(const Outcome& outcome, float abnormality_before) const {
  return !is_in_doubt(outcome, abnormality_before, *model_) && is_regulated();
}

bool Solver::is_regulated() const {
  return std::ranges::count(regulated_islands(*model_, equations.state.controls.limits), false) == 0;
}

// A solution stays one: moves that would lose it are not made.
Outcome Solver::move_devices(Outcome outcome) {
  DeviceRule rule(*model_->grid, options_);
  const EquationsView view(equations);
  std::vector<double>& settings = equations.state.controls.settings;
  for (const DeviceKind kind : {DeviceKind::kShunt, DeviceKind::kTap}) {
    std::vector<double> supporting = settings;
    if (outcome.converged() || !rule.support(view, kind, supporting)) continue;
    outcome = newton_.better_of(outcome, [&] {
      settings = supporting;
      return has_limits(options_.limits, *model_) ? from_inside_limits(Start::kAuto)
                                                  : newton_.from(Start::kAuto);
    });
  }
  if (!outcome.converged()) return outcome;
  for (failed_moves_ = 0; failed_moves_ < kMostFailedMoves;) {
    const State before = equations.state;
    const std::span<const Move> moves = rule.adjust(view, settings);
    if (moves.empty()) break;
    outcome = try_moves(outcome, rule, before, moves);
  }
  rule.note_unsettled(view, settings, outcome);
  return outcome;
}

// All at once; failing that the first half, and so on. A device whose move alone fails is locked.
Outcome Solver::try_moves(Outcome outcome, DeviceRule& rule, const State& before,
                          std::span<const Move> moves) {
  for (;; moves = moves.first(moves.size() / 2)) {
    for (const Move& move : moves) equations.state.controls.settings[move.device] = move.to;
    rule.gains().predict(EquationsView(equations), moves, equations.state.voltage);
    const Outcome next = after(outcome, from_state());
    if (newton_.is_operable(next)) return next;
    outcome.iterations = next.iterations;
    newton_.return_to(before);
    if (moves.size() == 1) rule.lock(moves[0].device);
    if (++failed_moves_ == kMostFailedMoves || moves.size() == 1) return outcome;
  }
}

}  // namespace gridlane
