#include "gridlane/powerflow/solver.hpp"

#include <algorithm>
#include <cmath>
#include <ranges>

#include "gridlane/parallel/threads.hpp"

namespace gridlane {
namespace {

constexpr double kStartContraction = 0.2;
constexpr int kLeastStartSteps = 2;
constexpr double kLargestMagnitudeStep = 0.5;
constexpr double kShortestStep = 1.0 / 64;

constexpr double kWildCurrent = 1e4;
constexpr int kMostRescues = 3;
constexpr int kMostLimitRounds = 100;
constexpr int kFreeReleases = 2;  // after these, a source returns only once nothing else is due
constexpr int kMostReleases = 6;

double contraction(const Mismatch& before, const Mismatch& after) {
  return std::sqrt(after.sum_of_squares / before.sum_of_squares);
}

// Whether steps on the old factors, each as good as the last, would end sooner than steps on new ones,
// and still leave enough steps for those.
bool worth_reusing(const Pattern& pattern, double mismatch, double rate, double tolerance, int steps_left) {
  const double fill = static_cast<double>(pattern.upper.entries()) / pattern.size;
  const double cost_of_factors = 0.75 + 0.9 * fill;  // in steps, as measured
  const double steps_on_new = mismatch < 1e-4 ? 1 : mismatch < 1e-2 ? 2 : 3;
  const double steps_on_old = std::log(tolerance / mismatch) / std::log(rate);
  return rate < 0.5 && steps_on_old <= steps_on_new + cost_of_factors &&
         steps_on_old + steps_on_new < steps_left;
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

// Not if the file has no angles, or if its voltages disagree wildly across some small impedance.
bool PreparedModel::stored_is_promising() const {
  std::call_once(stored_judged_, [this] {
    const std::vector<Complex>& voltage = stored();
    stored_is_promising_ =
        has_stored_solution(*this) && std::ranges::none_of(grid->branches, [&](const Branch& b) {
          return b.in_service &&
                 squared(b.ft * voltage[b.to] + b.ff * voltage[b.from]) > kWildCurrent * kWildCurrent;
        });
  });
  return stored_is_promising_;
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
  const bool stored_first =
      start == Start::kStored || (start == Start::kAuto && model_->stored_is_promising());
  const auto attempt = [&](bool stored) { return stored ? from_stored(options) : from_flat(options); };
  Verdict verdict = attempt(stored_first);
  if (start == Start::kAuto && !is_operable(verdict))
    verdict = better_of(verdict, [&] { return attempt(!stored_first); });
  return limit_or_start_limited(options, verdict);
}

bool Solver::is_operable(const Verdict& verdict) const {
  return verdict.converged() && lowest_voltage() > kLowVoltage;
}

// A solution beats none, a higher one a lower, and among failures the smaller mismatch wins.
template <class Attempt>
Verdict Solver::better_of(Verdict first, const Attempt& attempt) {
  const double lowest = lowest_voltage();
  State first_end = equations.state;
  Verdict second = attempt();
  first.iterations = second.iterations += first.iterations;
  if (first.converged() ? second.converged() && lowest_voltage() > lowest
                        : second.converged() || second.mismatch < first.mismatch) {
    return second;
  }
  equations.state = std::move(first_end);
  equations.prepare();
  equations.evaluate();
  return first;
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
  return near.converged() ? limit_or_start_limited(options, near) : solve(Start::kFlat, options);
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
  const auto from_plain_flat = [&] {
    equations.state.voltage = flat_voltages(*model_);
    reset_controls();
    return newton(options);
  };
  const LinearStart& start = model_->linear_start();
  if (!start.regular()) return from_plain_flat();
  start.estimate(equations.injections, step_, equations.state.voltage);
  Mismatch mismatch = equations.evaluate();
  int steps = 1;
  next_step_ = 0;
  while (!model_->has_border() && !settled(mismatch, options) && steps < options.max_iterations) {
    const bool held_back = start.correct(equations, step_);
    const Mismatch before = mismatch;
    if (!try_step(1, 1, options.tolerance, mismatch)) break;
    const bool slow = contraction(before, mismatch) > kStartContraction;
    if (++steps > (held_back ? 2 * kLeastStartSteps : kLeastStartSteps) && slow) break;
  }
  const Verdict verdict = iterate(options, mismatch, steps);
  return verdict.converged() ? verdict : better_of(verdict, from_plain_flat);
}

bool Solver::try_step(double length, double wanted_contraction, double tolerance, Mismatch& mismatch) {
  before_step_.voltage = equations.state.voltage;
  before_step_.shared = equations.state.shared;
  equations.advance(step_, length);
  const Mismatch after = equations.evaluate();
  // At the rounding floor the sum of squares is noise, and only what lies above the floor can tell.
  const bool noisy = after.above_floor < after.largest && after.above_floor <= mismatch.above_floor;
  if (noisy || contraction(mismatch, after) < wanted_contraction) {
    double longest = 0;
    if (after.above_floor <= tolerance) {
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

// Since the factors were made, each row of the Jacobian has grown with its bus's |V|^2. Allowing for that
// saves about a quarter of the steps on old factors.
void Solver::find_step(bool fresh_factors) {
  if (fresh_factors) {
    factored_at_ = equations.state.voltage;
    step_ = equations.residual;
  } else {
    std::ranges::copy(equations.residual | std::views::drop(model_->size()), step_.begin() + model_->size());
    GRIDLANE_DISPATCH(rescale_residual)(equations, factored_at_.data(), step_.data());
  }
  equations.lu.solve(step_);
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
    find_step(fresh);

    const Mismatch before = mismatch;
    double length = 1;
    if (fresh) {
      double largest = 0;
      for (int bus = 0; bus < model_->size(); ++bus) largest = std::max(largest, std::abs(step_[bus][1]));
      length = std::min(1.0, kLargestMagnitudeStep / largest);
    }
    // A border's unknown may start far off, or a source may have just returned: let the first step through.
    const double allowed = iterations == 0 ? 1e3 : 1;
    bool moved = try_step(length, allowed, options.tolerance, mismatch);
    while (!moved && fresh && !at_floor && (length /= 4) >= kShortestStep)
      moved = try_step(length, 1, options.tolerance, mismatch);
    // Damped steps that keep getting nowhere are sliding into a minimum of the mismatch that is no solution.
    short_steps += fresh && contraction(before, mismatch) > 0.9;
    if (fresh && !at_floor && (!moved || short_steps > 4)) return ended(Status::kDiverged);
    // Newton's own step gains about half as much again as the next one on the same factors will.
    const double rate = contraction(before, mismatch) * (fresh ? 1.5 : 1);
    reuse = moved && length == 1 &&
            (at_floor || worth_reusing(model_->grid->pattern, mismatch.largest, rate, options.tolerance,
                                       options.max_iterations - iterations - 1));
  }
}

Verdict Solver::from_present_limits(const SolveOptions& options) {
  equations.state.shared.clear();
  equations.prepare();
  if (model_->stored_is_promising() || !model_->linear_start().regular()) {
    equations.state.voltage = model_->stored();
  } else {
    model_->linear_start().estimate(equations.injections, step_, equations.state.voltage);
  }
  return newton(options);
}

// Without limits, a unit that can barely move its distant bus may drag the voltages so far that the switches
// lead nowhere. The remote sources then start at one limit, and return if they can.
Verdict Solver::limit_or_start_limited(const SolveOptions& options, Verdict unlimited) {
  Verdict verdict = enforce_limits(options, unlimited);
  if (options.limits == ReactiveLimits::kIgnored || model_->groups.empty()) return verdict;
  for (const Limit side : {Limit::kUpper, Limit::kLower}) {
    if (is_operable(verdict)) break;
    verdict = better_of(verdict, [&] {
      for (int s = 0; s < std::ssize(model_->sources); ++s) {
        const Source& source = model_->sources[s];
        const bool bounded = std::isfinite(side == Limit::kUpper ? source.q_max : source.q_min);
        equations.state.limits[s] = source.group >= 0 && bounded ? side : Limit::kNone;
      }
      return enforce_limits(options, from_present_limits(options));
    });
  }
  return verdict;
}

// A small unit may be unable to hold a distant bus at any output, so that only its limits give a solution.
// Where the search without them has failed, the remote sources that it drove past a limit are put there.
Verdict Solver::rescue_remote_sources(const SolveOptions& options, Verdict verdict) {
  for (int round = 0; round < kMostRescues && !verdict.converged(); ++round) {
    for (int s = 0; s < std::ssize(model_->sources); ++s) {
      if (model_->sources[s].group < 0 || equations.state.limits[s] != Limit::kNone) continue;
      if (const Headroom room = headroom(equations, s); room.distance < 0)
        equations.state.limits[s] = room.next;
    }
    const Verdict next = from_present_limits(options);
    verdict = {next.status, verdict.iterations + next.iterations, next.mismatch};
  }
  return verdict;
}

// All overdue sources switch at once. If that leaves no solution, only the most overdue of them do.
Verdict Solver::enforce_limits(const SolveOptions& options, Verdict verdict) {
  if (options.limits == ReactiveLimits::kIgnored) return verdict;
  if (!verdict.converged() && !model_->groups.empty()) verdict = rescue_remote_sources(options, verdict);
  if (!verdict.converged()) return verdict;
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
