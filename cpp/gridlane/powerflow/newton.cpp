#include "gridlane/powerflow/newton.hpp"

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
constexpr double kShortContraction = 0.9;
constexpr int kMostRoughFactorizations = 4;  // a solve that needs more is near a nose, or far from its start
constexpr double kFloorOfTies = 1e-9;        // the rounding floor at an admittance of 1e6 p.u.

// The largest change of angle, and of magnitude.
Pair largest_parts(std::span<const Pair> step, int buses) {
  Pair squares{};
  for (const Pair part : step.first(buses)) squares = part * part > squares ? part * part : squares;
  return Pair{std::sqrt(squares[0]), std::sqrt(squares[1])};
}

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

void Newton::begin(const PreparedModel& model, const SolveOptions& options) {
  model_ = &model;
  options_ = options;
  well_conditioned_ = model.highest_floor < kFloorOfTies;
  equations_.p_limits = options.p_limits;
}

void Newton::release_controls() {
  equations_.state.shared.clear();
  equations_.state.controls.limits.clear();
  equations_.prepare();
}

void Newton::return_to(State state) {
  equations_.state = std::move(state);
  equations_.prepare();
  equations_.evaluate();
}

Pair Newton::square_range() const {
  double lowest = kInfinity;
  double highest = 0;
  for (const Complex v : equations_.state.voltage) {
    lowest = std::min(lowest, squared(v));
    highest = std::max(highest, squared(v));
  }
  return Pair{lowest, highest};
}

float Newton::abnormality() const {
  const Pair range = square_range();
  return abnormality_of(range[0], range[1]);
}

Outcome Newton::from(Start start) {
  const bool stored_first = model_->prefers_stored(start);
  const auto attempt = [&](bool stored) { return stored ? from_stored() : from_flat(); };
  const Outcome outcome = attempt(stored_first);
  if (start != Start::kAuto || is_operable(outcome)) return outcome;
  return better_of(outcome, [&] { return attempt(!stored_first); });
}

Outcome Newton::from_stored() {
  equations_.state.voltage = model_->stored();
  release_controls();
  return resume();
}

void Newton::guess(Start start) {
  std::vector<Complex>& voltage = equations_.state.voltage;
  release_controls();
  voltage = start == Start::kFlat ? flat_voltages(*model_) : model_->stored();
  if (start == Start::kStored || !model_->linear_start().regular()) return;
  const double of_stored = model_->prefers_stored(start) ? equations_.evaluate().sum_of_squares : kInfinity;
  model_->linear_start().estimate(equations_.injections, step_, equations_.state);
  if (of_stored < equations_.evaluate().sum_of_squares) {
    voltage = model_->stored();
    release_controls();
  }
}

// The linear estimate, then steps on its factors, which stay near the high-voltage solution where Newton's
// first steps may leap away. Plain Newton from flat is the second try.
Outcome Newton::from_flat() {
  release_controls();
  const auto from_plain_flat = [&] {
    equations_.state.voltage = flat_voltages(*model_);
    release_controls();
    return resume();
  };
  const LinearStart& start = model_->linear_start();
  if (!start.regular()) return from_plain_flat();
  start.estimate(equations_.injections, step_, equations_.state);
  Mismatch mismatch = equations_.evaluate();
  int steps = 1;
  next_step_ = 0;
  while (!model_->has_groups() && !settled(mismatch) && steps < options_.max_iterations) {
    const bool held_back = start.correct(equations_, step_);
    const Mismatch before = mismatch;
    if (!try_step(1, 1, mismatch)) break;
    const bool slow = contraction(before, mismatch) > kStartContraction;
    if (++steps > (held_back ? 2 * kLeastStartSteps : kLeastStartSteps) && slow) break;
  }
  const Outcome outcome = iterate(mismatch, steps);
  return outcome.converged() ? outcome : better_of(outcome, from_plain_flat);
}

bool Newton::try_step(double length, double wanted_contraction, Mismatch& mismatch) {
  before_step_.voltage = equations_.state.voltage;
  before_step_.shared = equations_.state.shared;
  equations_.advance(step_, length);
  const Mismatch after = equations_.evaluate();
  // At the rounding floor the sum of squares is noise, and only what lies above the floor can tell.
  const bool noisy = after.above_floor < after.largest && after.above_floor <= mismatch.above_floor;
  if (noisy || contraction(mismatch, after) < wanted_contraction) {
    const Pair longest =
        after.above_floor <= options_.tolerance ? largest_parts(step_, model_->size()) : Pair{};
    next_step_ = std::max(longest[0], longest[1]) * contraction(mismatch, after);
    mismatch = after;
    return true;
  }
  equations_.state.voltage.swap(before_step_.voltage);
  equations_.state.shared.swap(before_step_.shared);
  equations_.evaluate();
  return false;
}

// Behind high impedances, many mismatches within the tolerance can still add up to a visible error of
// voltage.
bool Newton::settled(const Mismatch& mismatch) const {
  return mismatch.above_floor <= options_.tolerance && next_step_ <= kStepPerTolerance * options_.tolerance;
}

Outcome Newton::resume() {
  next_step_ = 0;
  return iterate(equations_.evaluate(), 0);
}

// Since the factors were made, each row of the Jacobian has grown with its bus's |V|^2. Allowing for that
// saves about a quarter of the steps on old factors.
double Newton::step_on_old_factors(Mismatch& mismatch) {
  std::ranges::copy(equations_.residual | std::views::drop(model_->size()), step_.begin() + model_->size());
  GRIDLANE_DISPATCH(rescale_residual)(equations_, factored_at_.data(), step_.data());
  equations_.solve(step_);
  return try_step(1, 1, mismatch) ? 1 : 0;
}

// Factors in single precision serve only while the solve is easy. A step on them that gains little is taken
// again in double precision, so that no failure rests on them.
std::optional<double> Newton::step_on_new_factors(double allowed_contraction, bool may_shorten,
                                                  Mismatch& mismatch) {
  checkpoint();
  const bool tries_rough = well_conditioned_ && rough_left_-- > 0;
  if (!equations_.factorize(tries_rough ? Precision::kRough : Precision::kExact)) return std::nullopt;
  factored_at_ = equations_.state.voltage;
  step_ = equations_.residual;
  equations_.solve(step_);
  double length = std::min(1.0, kLargestMagnitudeStep / largest_parts(step_, model_->size())[1]);
  if (equations_.lu.is_rough()) {
    if (try_step(length, kShortContraction, mismatch)) return length;
    rough_left_ = 0;
    return step_on_new_factors(allowed_contraction, may_shorten, mismatch);
  }
  if (tries_rough) well_conditioned_ = false;
  bool moved = try_step(length, allowed_contraction, mismatch);
  while (!moved && may_shorten && (length /= 4) >= kShortestStep) moved = try_step(length, 1, mismatch);
  return moved ? length : 0;
}

Outcome Newton::iterate(Mismatch mismatch, int iterations) {
  bool reuse = false;
  bool was_at_floor = false;
  int short_steps = 0;
  rough_left_ = kMostRoughFactorizations;
  for (;; ++iterations) {
    const auto ended = [&](Status status) {
      return Outcome{status, iterations, mismatch.largest, false, abnormality()};
    };
    if (mismatch.largest <= options_.tolerance &&
        (settled(mismatch) || iterations >= options_.max_iterations)) {
      return ended(Status::kSolved);
    }
    // One more step at the floor removes any true error that hides under it.
    const bool at_floor = mismatch.above_floor <= options_.tolerance;
    if (at_floor && was_at_floor) {
      return ended(mismatch.largest <= options_.tolerance ? Status::kSolved : Status::kSolvedToRounding);
    }
    was_at_floor = at_floor;
    if (!std::isfinite(mismatch.largest)) return ended(Status::kDiverged);
    if (iterations >= options_.max_iterations) return ended(Status::kIterationLimit);

    const bool fresh = !reuse;
    const Mismatch before = mismatch;
    // The first step may raise the mismatch: the slack's share starts at zero, and a bus just back from a
    // reactive limit jumps to its set-point.
    const std::optional<double> length =
        fresh ? step_on_new_factors(iterations == 0 ? 1e3 : 1, !at_floor, mismatch)
              : step_on_old_factors(mismatch);
    if (!length) return ended(Status::kSingular);
    // Damped steps that keep getting nowhere are sliding into a minimum of the mismatch that is no solution.
    short_steps += fresh && contraction(before, mismatch) > kShortContraction;
    if (fresh && !at_floor && (*length == 0 || short_steps > 4)) return ended(Status::kDiverged);
    // Newton's own step gains about half as much again as the next one on the same factors will.
    const double rate = contraction(before, mismatch) * (fresh ? 1.5 : 1);
    reuse = *length == 1 &&
            (at_floor || worth_reusing(model_->grid->pattern, mismatch.largest, rate, options_.tolerance,
                                       options_.max_iterations - iterations - 1));
  }
}

}  // namespace gridlane
