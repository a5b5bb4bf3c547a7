#include "gridlane/powerflow/solver.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/parallel/threads.hpp"

namespace gridlane {
namespace {

// Factors are reused while each step shrinks the mismatch this much: a step costs a fraction of a new LU.
constexpr double kReuseContraction = 0.1;
constexpr double kStartContraction = 0.2;
constexpr int kLeastStartSteps = 2;
constexpr double kLargestMagnitudeStep = 0.5;
constexpr double kShortestStep = 1.0 / 64;
constexpr double kNearlySolved = 1e-6;
constexpr int kMostLimitRounds = 100;
constexpr int kFreeReleases = 2;  // after these, a source returns only once nothing else is due
constexpr int kMostReleases = 6;

double contraction(const Mismatch& before, const Mismatch& after) {
  return std::sqrt(after.sum_of_squares / before.sum_of_squares);
}

}  // namespace

const LinearStart& PreparedModel::linear_start() const {
  std::call_once(linear_start_made_, [this] { linear_start_.emplace(*this); });
  return *linear_start_;  // NOLINT(bugprone-unchecked-optional-access)
}

const std::vector<Complex>& PreparedModel::stored() const {
  std::call_once(stored_made_, [this] { stored_ = stored_voltages(*this); });
  return stored_;
}

void Solver::pose(const PreparedModel& model, const Scenario& scenario) {
  equations.model = model_ = &model;
  equations.injections.assign(model, scenario);
}

std::optional<Verdict> Solver::refusal() const {
  if (model_->islands == 0) return Verdict{.status = Status::kNoSource};
  if (!equations.injections.finite()) return Verdict{.status = Status::kInvalidInput};
  return std::nullopt;
}

void Solver::reset_controls() {
  equations.state.shared.clear();
  equations.state.limits.clear();
  equations.prepare();
}

double Solver::lowest_voltage() const {
  double lowest = kInfinity;
  for (const Complex v : equations.state.voltage) lowest = std::min(lowest, squared(v));
  return std::sqrt(lowest);
}

Verdict Solver::solve(Start start, const SolveOptions& options) {
  if (const auto refused = refusal()) return *refused;
  if (start == Start::kStored) return enforce_limits(options, from_stored(options));
  if (start == Start::kFlat || !has_stored_solution(*model_))
    return enforce_limits(options, from_flat(options));

  const Verdict stored = from_stored(options);
  const double lowest = lowest_voltage();
  if (stored.converged() && lowest > kLowVoltage) return enforce_limits(options, stored);
  State stored_end = equations.state;
  Verdict flat = from_flat(options);
  const bool better = stored.converged() ? flat.converged() && lowest_voltage() > lowest
                                         : flat.converged() || flat.mismatch < stored.mismatch;
  if (!better) {
    equations.state = std::move(stored_end);
    equations.evaluate();
  }
  flat = {better ? flat.status : stored.status, flat.iterations + stored.iterations,
          better ? flat.mismatch : stored.mismatch};
  return enforce_limits(options, flat);
}

Verdict Solver::solve_from(std::span<const Complex> voltage, const SolveOptions& options) {
  if (const auto refused = refusal()) return *refused;
  equations.state.voltage.assign(voltage.begin(), voltage.end());
  conform(*model_, equations.state.voltage);
  reset_controls();
  return enforce_limits(options, newton(options));
}

Verdict Solver::solve_near(std::span<const Complex> voltage, const SolveOptions& options) {
  if (voltage.empty()) return solve(Start::kAuto, options);
  SolveOptions unlimited = options;
  unlimited.limits = ReactiveLimits::kIgnored;
  const Verdict near = solve_from(voltage, unlimited);
  return near.converged() ? enforce_limits(options, near) : solve(Start::kFlat, options);
}

Verdict Solver::from_stored(const SolveOptions& options) {
  equations.state.voltage = model_->stored();
  reset_controls();
  return newton(options);
}

// The linear estimate, then steps on its factors, which stay near the high-voltage solution where Newton's
// first steps may leap away. Plain Newton from flat is the second try.
Verdict Solver::from_flat(const SolveOptions& options) {
  reset_controls();
  Verdict first{.mismatch = kInfinity};
  State first_end;
  if (const LinearStart& start = model_->linear_start(); start.regular()) {
    start.estimate(equations.injections, step_, equations.state.voltage);
    Mismatch mismatch = equations.evaluate();
    int steps = 1;
    next_step_ = 0;
    while (!model_->has_border() && !settled(mismatch, options) && steps < options.max_iterations) {
      const bool held_back = start.correct(equations, step_);
      const Mismatch before = mismatch;
      if (!try_step(1, 1, mismatch)) break;
      const bool slow = contraction(before, mismatch) > kStartContraction;
      if (++steps > (held_back ? 2 * kLeastStartSteps : kLeastStartSteps) && slow) break;
    }
    first = iterate(options, mismatch, steps);
    if (first.converged()) return first;
    first_end = equations.state;
  }
  equations.state.voltage = flat_voltages(*model_);
  reset_controls();
  Verdict second = newton(options);
  second.iterations += first.iterations;
  if (second.converged() || !(first.mismatch < second.mismatch)) return second;
  equations.state = std::move(first_end);
  equations.evaluate();
  return {first.status, second.iterations, first.mismatch};
}

bool Solver::try_step(double length, double wanted_contraction, Mismatch& mismatch) {
  before_step_.voltage = equations.state.voltage;
  before_step_.shared = equations.state.shared;
  equations.advance(step_, length);
  const Mismatch after = equations.evaluate();
  // At the rounding floor the sum of squares is noise, and only what lies above the floor can tell.
  const bool noisy = after.above_floor < after.largest && after.above_floor <= mismatch.above_floor;
  if (noisy || contraction(mismatch, after) < wanted_contraction) {
    double longest = 0;
    if (after.above_floor < kNearlySolved) {
      for (int bus = 0; bus < model_->size(); ++bus)
        longest = std::max({longest, std::abs(step_[bus][0]), std::abs(step_[bus][1])});
    }
    next_step_ = longest * contraction(mismatch, after);
    mismatch = after;
    return true;
  }
  equations.state.voltage.swap(before_step_.voltage);
  equations.state.shared.swap(before_step_.shared);
  equations.evaluate();
  return false;
}

// Behind high impedances, many mismatches within the tolerance can still add up to a visible error of
// voltage.
bool Solver::settled(const Mismatch& mismatch, const SolveOptions& options) const {
  return mismatch.above_floor <= options.tolerance && next_step_ <= kStepPerTolerance * options.tolerance;
}

Verdict Solver::newton(const SolveOptions& options) {
  next_step_ = 0;
  return iterate(options, equations.evaluate(), 0);
}

Verdict Solver::iterate(const SolveOptions& options, Mismatch mismatch, int iterations) {
  bool reuse = false;
  bool was_at_floor = false;
  int short_steps = 0;
  for (;; ++iterations) {
    const auto ended = [&](Status status) { return Verdict{status, iterations, mismatch.largest}; };
    if (mismatch.largest <= options.tolerance &&
        (settled(mismatch, options) || iterations >= options.max_iterations)) {
      return ended(Status::kSolved);
    }
    // One more step at the floor removes any true error that hides under it.
    const bool at_floor = mismatch.above_floor <= options.tolerance;
    if (at_floor && was_at_floor) {
      return ended(mismatch.largest <= options.tolerance ? Status::kSolved : Status::kSolvedToRounding);
    }
    was_at_floor = at_floor;
    if (!std::isfinite(mismatch.largest)) return ended(Status::kDiverged);
    if (iterations >= options.max_iterations) return ended(Status::kIterationLimit);

    const bool fresh = !reuse;
    if (fresh) checkpoint();
    if (fresh && !equations.factorize()) return ended(Status::kSingular);
    step_ = equations.residual;
    equations.lu.solve(step_);

    const Mismatch before = mismatch;
    double length = 1;
    if (fresh) {
      double largest = 0;
      for (int bus = 0; bus < model_->size(); ++bus) largest = std::max(largest, std::abs(step_[bus][1]));
      length = std::min(1.0, kLargestMagnitudeStep / largest);
    }
    // A border's unknown may start far off, or a source may have just returned: let the first step through.
    const double allowed = iterations == 0 ? 1e3 : 1;
    bool moved = try_step(length, allowed, mismatch);
    while (!moved && fresh && !at_floor && (length /= 4) >= kShortestStep)
      moved = try_step(length, 1, mismatch);
    // Damped steps that keep getting nowhere are sliding into a minimum of the mismatch that is no solution.
    short_steps += fresh && contraction(before, mismatch) > 0.9;
    if (fresh && !at_floor && (!moved || short_steps > 4)) return ended(Status::kDiverged);
    reuse = moved && length == 1 && (contraction(before, mismatch) < kReuseContraction || at_floor);
  }
}

// All overdue sources switch at once. If that leaves no solution, only the most overdue of them do.
Verdict Solver::enforce_limits(const SolveOptions& options, Verdict verdict) {
  if (options.limits == ReactiveLimits::kIgnored || !verdict.converged()) return verdict;
  struct Due {
    int source;
    Headroom room;
  };
  std::vector<int> releases(model_->sources.size(), 0);
  std::vector<Due> due;
  std::vector<Due> waiting;
  for (int round = 0; round < kMostLimitRounds; ++round) {
    due.clear();
    waiting.clear();
    for (int s = 0; s < std::ssize(model_->sources); ++s) {
      const Source& source = model_->sources[s];
      if (!is_limited_by(options.limits, *model_, source)) continue;
      const Headroom room = headroom(equations, s);
      if (!(room.distance < -switch_threshold(options.tolerance))) continue;
      if (room.next != Limit::kNone && equations.state.limits[s] != Limit::kNone) {
        equations.state.limits[s] = room.next;  // no range: the equations stay as they are
      } else {
        (room.next == Limit::kNone && releases[s] >= kFreeReleases ? waiting : due).push_back({s, room});
      }
    }
    if (due.empty() && waiting.empty()) return verdict;
    if (due.empty()) {
      const auto next =
          std::ranges::min_element(waiting, {}, [&](const Due& d) { return releases[d.source]; });
      if (releases[next->source] >= kMostReleases) break;
      due.push_back(*next);
    }
    std::ranges::stable_sort(due, {}, [](const Due& d) { return d.room.distance; });

    const State before = equations.state;
    for (;; due.resize((due.size() + 3) / 4)) {
      for (const auto& [source, room] : due) switch_source(equations, source, room.next);
      equations.prepare();
      const Verdict next = newton(options);
      verdict = {next.status, verdict.iterations + next.iterations, next.mismatch};
      if (verdict.converged()) break;
      if (due.size() == 1) return verdict;
      equations.state = before;
      equations.prepare();
      equations.evaluate();
    }
    for (const auto& [source, room] : due) releases[source] += room.next == Limit::kNone;
  }
  verdict.status = Status::kLimitsUnsettled;
  return verdict;
}

}  // namespace gridlane
