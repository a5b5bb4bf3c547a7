#include "gridlane/continuation/trace.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

namespace gridlane {
namespace {

constexpr double kFirstStep = 0.05;
constexpr double kDeviceStep =
    0.01;  // devices move between steps, which is then within about one of their own
constexpr double kShortestArc = 1e-7;
constexpr double kWantedDrift = 0.25;  // of the corrector, per unit of step; it grows with the step
constexpr double kMostDrift = 0.8;     // any more, and the corrector may have found another branch
constexpr double kProbe = 1e-7;
constexpr double kLeap = 1e-3;           // as a share of 1 + lambda
constexpr double kNoseTolerance = 1e-5;  // in steps; the error of lambda is its square
constexpr int kMostNoseSteps = 30;
constexpr int kEventStepsPerWatch = 40;
constexpr double kLowestVoltage = 0.01;
constexpr std::size_t kValuesKeptInFull = 1 << 22;  // beyond these, the points at events are thinned out
constexpr double kThinnedSpacing = 0.01;

// Where on [0, 1] the cubic with these end slopes and this rise is flat. The slopes differ in sign.
double cubic_peak(double rise, double first, double last) {
  const double a = 3 * (first + last) - 6 * rise;
  const double b = last - first - a;
  const double root = 2 * first / (-b + std::copysign(std::sqrt(b * b - 4 * a * first), first));
  return root > 0 && root < 1 ? root : first / (first - last);
}

// A point with its event functions and their slopes along the tangent.
struct Station : PathPoint {
  std::vector<double> values, slopes;
};

class Tracer {
 public:
  Tracer(Solver& solver, const Injections& direction, const TraceOptions& options)
      : solver_(solver),
        equations_(solver.equations),
        model_(*equations_.model),
        options_(options),
        path_(equations_, direction, options.solve.tolerance),
        watches_(model_, options.stop, options.solve.limits),
        has_devices_(options.solve.moves_devices() && !model_.grid->devices.empty()),
        longest_step_(std::min(options.longest_step, has_devices_ ? kDeviceStep : kInfinity)),
        step_(std::min(kFirstStep, longest_step_)) {}

  Curve run(const std::function<void(int)>& tick) {
    here_.state = equations_.state;
    curve_.end = follow(tick);
    if (!recorded_ && !here_.tangent.empty()) record(true);
    if (curve_.events.empty() || curve_.events.back().kind != curve_.end) log(curve_.end, -1);
    return std::move(curve_);
  }

 private:
  EventKind follow(const std::function<void(int)>& tick) {
    if (path_.direction_size() == 0) return EventKind::kNoDirection;
    path_.visit(here_);
    if (!path_.find_tangent(here_)) return EventKind::kCorrectorFailed;
    survey(here_);
    if (moves_nothing()) return EventKind::kNoDirection;
    record(true);
    const auto most_attempts =
        4 * std::int64_t{options_.max_steps} + kEventStepsPerWatch * (std::ssize(model_.sources) + 5);
    for (std::int64_t attempt = 0; attempt < most_attempts; ++attempt) {
      tick(steps_);
      if (since_devices_ >= kDeviceStep / 2 && here_.lambda_rate > 0) move_devices();
      std::optional<EventKind> end = handle_due_events();
      if (!end && steps_ >= options_.max_steps) break;
      if (!end) end = advance();
      const bool is_lost = end == EventKind::kCorrectorFailed || end == EventKind::kLimitsUnsettled;
      if (end && !(is_lost && here_.lambda_rate > 0 && leap())) return *end;
    }
    return EventKind::kStepLimit;
  }

  [[nodiscard]] bool moves_nothing() const {
    const auto moves = [](Pair rate) { return std::abs(rate[0]) + std::abs(rate[1]) > 1e-9; };
    return std::none_of(here_.tangent.begin(), here_.tangent.begin() + model_.size(), moves) &&
           std::ranges::none_of(here_.slopes, [](double slope) { return slope < -1; });
  }

  // The equations must stand at the station.
  void survey(Station& station) {
    if (watches_.size() == 0) return;
    watches_.measure(equations_, station.values);
    path_.visit(station, kProbe);
    watches_.measure(equations_, station.slopes);
    for (std::size_t k = 0; k < watches_.size(); ++k) {
      station.slopes[k] =
          std::isfinite(station.values[k]) ? (station.slopes[k] - station.values[k]) / kProbe : 0;
    }
  }

  [[nodiscard]] double lambda_goal() const { return here_.lambda_rate > 0 ? options_.stop.lambda : 0; }

  std::optional<EventKind> handle_due_events() {
    for (std::size_t switches = 0;; ++switches) {
      if (std::abs(here_.lambda - lambda_goal()) <= 1e-12 * (1 + here_.lambda) &&
          !(here_.lambda_rate < 0 && steps_ == 0)) {
        return here_.lambda_rate > 0 ? EventKind::kTargetReached : EventKind::kFullCurve;
      }
      const std::optional<std::size_t> due = first_due();
      if (!due) return std::nullopt;
      const auto [kind, element] = watches_[*due];
      if (kind != EventKind::kUpperQLimit) {
        log(kind, kind == EventKind::kFlowLimit ? element : model_.grid->pattern.file_row[element]);
        return kind;
      }
      if (switches > 2 * model_.sources.size() + 4) return EventKind::kLimitsUnsettled;
      if (const auto end = switch_limit(*due)) return end;
    }
  }

  [[nodiscard]] std::optional<std::size_t> first_due() const {
    std::optional<std::size_t> due;
    for (std::size_t k = 0; k < watches_.size(); ++k) {
      const bool stops = watches_[k].kind != EventKind::kUpperQLimit;
      const bool arriving =
          here_.values[k] <= Watches::kTolerance && here_.slopes[k] < -Watches::kTolerance / step_;
      if (!arriving && !(stops && here_.values[k] < -Watches::kTolerance)) continue;
      if (!due || here_.values[k] < here_.values[*due]) due = k;
    }
    return due;
  }

  // After a switch the curve goes on to the side where the source's new state holds. If lambda falls there,
  // the limit itself was the point of collapse.
  std::optional<EventKind> switch_limit(std::size_t watch) {
    if (!recorded_) record(false);
    const int source = watches_[watch].element;
    const bool was_rising = here_.lambda_rate > 0;
    path_.visit(here_);
    const Limit next = headroom(equations_, source).next;
    switch_source(equations_, source, next);
    log_switch(source, next);
    there_.state = equations_.state;
    there_.lambda = here_.lambda;
    path_.visit(there_);
    if (!path_.find_tangent(there_)) return EventKind::kCorrectorFailed;
    survey(there_);
    if (there_.slopes[watch] < 0 || (there_.slopes[watch] == 0 && !was_rising)) {
      there_.reverse();
      for (double& slope : there_.slopes) slope = -slope;
    }
    std::swap(here_, there_);
    if (!was_rising || here_.lambda_rate > 0 || leap()) return std::nullopt;
    record(true);
    log(EventKind::kLimitInduced, row_of(source));
    return options_.stop.past_nose ? std::nullopt : std::optional(EventKind::kLimitInduced);
  }

  // One step, cut short where the tangent says that an event lies: Newton's method on the event's function.
  std::optional<EventKind> advance() {
    double length = std::min(step_, retry_);
    for (std::size_t k = 0; k < watches_.size(); ++k) {
      if (here_.slopes[k] < 0 && here_.values[k] > Watches::kTolerance)
        length = std::min(length, -here_.values[k] / here_.slopes[k]);
    }
    const double to_goal = (lambda_goal() - here_.lambda) / here_.lambda_rate;
    const bool lands = to_goal <= length;
    if (lands) length = to_goal;
    const bool full_step = length == step_;
    retry_ = kInfinity;

    const double drift = path_.step(here_, length, lands ? Parameter{} : here_.fastest, there_);
    const bool too_far = length > 100 * kShortestArc ? !(drift < kMostDrift) : std::isinf(drift);
    const bool fell_back =
        std::min(here_.lambda_rate, there_.lambda_rate) > 0 && there_.lambda < here_.lambda - kProbe;
    if (too_far || fell_back || (full_step && !lands && turns_sharply())) {
      step_ = length / 3;
      return step_ < kShortestArc ? std::optional(EventKind::kCorrectorFailed) : std::nullopt;
    }
    if (full_step) step_ = std::min(longest_step_, length * std::clamp(kWantedDrift / drift, 0.5, 2.5));
    if (overshoots(length)) return std::nullopt;
    const bool turned = here_.lambda_rate * there_.lambda_rate < 0;
    if (turned && here_.lambda_rate > 0) return close_in_on_nose(length);
    accept(length, full_step);
    steps_ += full_step;
    const auto collapsed = [](Complex v) { return squared(v) < kLowestVoltage * kLowestVoltage; };
    return std::ranges::any_of(here_.state.voltage, collapsed) && here_.lambda_rate < 0
               ? std::optional(EventKind::kFullCurve)
               : std::nullopt;
  }

  // The unknown that led the step must still be among the leaders, or the orientation is in doubt.
  [[nodiscard]] bool turns_sharply() const {
    return here_.fastest.bus >= 0 && there_.rate(here_.fastest) / here_.rate(here_.fastest) < 0.02;
  }

  // Whether the step to `there_` passed an event. If so, sets a shorter one by false position.
  bool overshoots(double length) {
    survey(there_);
    const auto passes = [&](double before, double after) {
      retry_ = std::min(retry_, length * std::clamp(before / (before - after), 0.05, 1 - 1e-9));
    };
    for (std::size_t k = 0; k < watches_.size(); ++k) {
      const double before = here_.values[k];
      const double after = there_.values[k];
      if (!(after < std::min(before, 0.0) - Watches::kTolerance)) continue;
      // A source that has just switched starts at zero, which says nothing of where it comes back.
      before > Watches::kTolerance ? passes(before, after) : passes(1, -1);
    }
    const double sign = std::copysign(1.0, here_.lambda_rate);
    if (sign * (there_.lambda - lambda_goal()) > 1e-12 * (1 + there_.lambda)) {
      passes(sign * (lambda_goal() - here_.lambda), sign * (lambda_goal() - there_.lambda));
    }
    return retry_ < kInfinity && length > 1e-6 * kShortestArc;
  }

  // The nose lies between here_ and there_. Lambda is close to a cubic in the leading unknown.
  std::optional<EventKind> close_in_on_nose(double length) {
    const Parameter fixed = here_.fastest;
    const auto change = [&](const Station& from, const Station& to) {
      if (fixed.bus < 0) return to.lambda - from.lambda;
      const Complex ratio = to.state.voltage[fixed.bus] / from.state.voltage[fixed.bus];
      return fixed.part == 0 ? std::arg(ratio) : std::abs(ratio) - 1;
    };
    const auto slope = [&](const Station& at) { return at.lambda_rate / at.rate(fixed); };
    Station beyond = there_;
    for (int round = 0; round < kMostNoseSteps; ++round) {
      const double width = change(here_, beyond);
      const double growth = fixed.part == 1 ? 1 + width : 1;  // a magnitude's rate is relative to itself
      const double share =
          cubic_peak(beyond.lambda - here_.lambda, slope(here_) * width, slope(beyond) * width / growth);
      const double ahead = share * width / here_.rate(fixed);
      const double behind = (share - 1) * width / growth / beyond.rate(fixed);
      if (std::min(ahead, -behind) < kNoseTolerance * std::min(1.0, 100 * length)) {
        if (-behind < ahead) {
          there_ = std::move(beyond);
          accept(ahead, false);
        }
        return reach_nose();
      }
      const bool forward = ahead <= -behind;
      if (std::isinf(path_.step(forward ? here_ : beyond, forward ? ahead : behind, fixed, there_))) break;
      if (overshoots(ahead)) return std::nullopt;
      if (there_.lambda_rate > 0) {
        accept(ahead, false);
      } else {
        beyond = there_;
      }
    }
    step_ = length / 3;
    return step_ < kShortestArc ? std::optional(EventKind::kCorrectorFailed) : std::nullopt;
  }

  // At a fixed lambda, so that the curve jumps. Returns whether any has moved.
  bool move_devices() {
    since_devices_ = 0;
    if (!has_devices_) return false;
    path_.visit(here_);
    if (!solver_.resume(here_.state, options_.solve).converged()) return false;
    const auto has_moved = [&](const Device& device) {
      const std::size_t k = &device - model_.grid->devices.data();
      return device.generator < 0 &&
             equations_.state.controls.settings[k] != here_.state.controls.settings[k];
    };
    if (std::ranges::none_of(model_.grid->devices, has_moved)) {
      here_.state.controls.settings = equations_.state.controls.settings;
      return false;
    }
    return go_on_from_solution(here_.lambda);
  }

  // Where a unit cannot move its distant bus, or the last one that regulates reaches a limit, the curve ends.
  // But the grid need not collapse: the voltages drift until another set of limits holds, just beyond.
  bool leap() {
    if (!has_limits(options_.solve.limits, model_)) return false;
    there_ = here_;
    there_.lambda = std::min(here_.lambda + kLeap * (1 + here_.lambda), options_.stop.lambda);
    path_.visit(there_);
    const std::vector<Limit> before = here_.state.controls.limits;
    const Outcome beyond = solver_.resume(here_.state, options_.solve);
    if (!beyond.converged() || !solver_.is_regulated() || !go_on_from_solution(there_.lambda)) return false;
    for (int source = 0; source < std::ssize(before); ++source) {
      if (const Limit now = here_.state.controls.limits[source]; now != before[source])
        log_switch(source, now);
    }
    ++steps_;
    step_ = std::min(kFirstStep, longest_step_);
    retry_ = kInfinity;
    return true;
  }

  bool go_on_from_solution(double lambda) {
    there_.state = equations_.state;
    there_.lambda = lambda;
    if (!path_.find_tangent(there_)) return false;
    survey(there_);
    if (!recorded_) record(true);
    accept(0, true);
    return true;
  }

  std::optional<EventKind> reach_nose() {
    steps_ += has_devices_;
    if (move_devices()) return std::nullopt;
    here_.lambda_rate = -std::numeric_limits<double>::min();  // zero, on the way down
    record(true);
    log(EventKind::kNose, -1);
    ++steps_;
    return options_.stop.past_nose ? std::nullopt : std::optional(EventKind::kNose);
  }

  void accept(double length, bool worth_keeping) {
    std::swap(here_, there_);
    recorded_ = false;
    unrecorded_ += length;
    since_devices_ += length;
    if (worth_keeping || unrecorded_ > kFirstStep) record(true);
  }

  void record(bool always) {
    const bool highest = curve_.peak < 0 || here_.lambda >= curve_.points[curve_.peak].lambda;
    const bool crowded =
        curve_.points.size() * model_.size() > kValuesKeptInFull && unrecorded_ < kThinnedSpacing;
    if (options_.keep_curve ? crowded && !always : !highest) return;
    if (!options_.keep_curve) curve_.points.clear();
    if (recorded_ && !curve_.points.empty()) curve_.points.pop_back();  // the same point, with a new tangent
    CurvePoint& point = curve_.points.emplace_back(CurvePoint{
        here_.lambda, here_.lambda_rate, here_.state.voltage, here_.state.controls.settings, here_.tangent});
    point.tangent.resize(model_.size());
    for (int bus = 0; bus < model_.size(); ++bus) point.tangent[bus][1] = here_.magnitude_rate(bus);
    if (highest) curve_.peak = static_cast<int>(curve_.points.size()) - 1;
    recorded_ = true;
    unrecorded_ = 0;
  }

  [[nodiscard]] int row_of(int source) const {
    return model_.grid->pattern.file_row[model_.sources[source].bus];
  }

  void log_switch(int source, Limit next) {
    log(next == Limit::kNone    ? EventKind::kQLimitReleased
        : next == Limit::kUpper ? EventKind::kUpperQLimit
                                : EventKind::kLowerQLimit,
        row_of(source));
  }

  void log(EventKind kind, int element) { curve_.events.push_back({here_.lambda, kind, element}); }

  Solver& solver_;
  Equations& equations_;
  const Model& model_;
  const TraceOptions& options_;
  Path path_;
  Watches watches_;
  Curve curve_;
  Station here_, there_;
  bool has_devices_;
  double longest_step_, step_;
  double since_devices_ = 0;  // the length travelled since they last could move
  double retry_ = kInfinity;  // a bound on the next step only
  double unrecorded_ = 0;     // the length travelled since the last point kept
  bool recorded_ = false;
  int steps_ = 0;
};

}  // namespace

Curve trace(Solver& solver, const Injections& direction, const TraceOptions& options,
            const std::function<void(int)>& tick) {
  return Tracer(solver, direction, options).run(tick);
}

}  // namespace gridlane
