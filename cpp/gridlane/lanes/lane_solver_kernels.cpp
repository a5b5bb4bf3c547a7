// Sets up a group of lanes, iterates them, and decides when each is solved or not worth going on with.
#include <array>
#include <cassert>
#include <cmath>
#include <optional>

#include "gridlane/lanes/convergence.hpp"
#include "gridlane/lanes/devices.hpp"
#include "gridlane/lanes/limit_correction.hpp"
#include "gridlane/lanes/starts.hpp"
#include "gridlane/lanes/summary.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

constexpr int kMostIterations = 40;
constexpr int kMostRoughSteps = 8;  // so that a lane whose limits keep switching holds back no other

class Lanes final : public LaneSolver {
 public:
  Lanes(const PreparedModel& model, const SolveOptions& options) : state_(model, options), options_(options) {
    if (has_limits(options.limits, model)) limits_.emplace(model, state_.sources, state_.roles, update_);
    if (options.moves_devices() && !model.grid->devices.empty())
      devices_.emplace(state_, DeviceRule(*model.grid, options));
  }

  void use(const Anchor& anchor) override {
    assert(anchor.usable() && anchor.equations().model == &state_.model);
    state_.anchor = &anchor;
    state_.injections.use(anchor.equations().injections);
    state_.extra_power.use(anchor);
    if (limits_) limits_->use(anchor);
  }

  void solve(std::span<const LaneCase> cases, std::span<Outcome> outcomes) override {
    assert(!cases.empty() && cases.size() <= kLanes && cases.size() == outcomes.size());
    const FlushSubnormals flush;
    const LaneSet active = start(cases);
    iterate(cases, active, outcomes);
    // An island with every source at a limit often has several solutions, so the single solver chooses.
    const LaneSet doubtful = limits_ && options_.limits != ReactiveLimits::kIgnored ? unregulated(cases) : 0;
    for (int lane = 0; lane < std::ssize(cases); ++lane) {
      if (doubtful >> lane & 1) outcomes[lane] = {};
      if (!outcomes[lane].converged()) continue;
      if (devices_) devices_->finish(lane, outcomes[lane]);
      outcomes[lane].excess = state_.slack.excess(lane);
      if (cases[lane].change && cases[lane].change->new_reference >= 0)
        turn_to_new_reference(*cases[lane].change, lane);
    }
    state_.roles.set_dead_to_nan(state_.voltage.data());
    if (limits_) note_abnormality(outcomes);
  }

  void read_state(int lane, State& state) const override {
    const Model& model = state_.model;
    state.voltage.resize(model.size());
    for (int bus = 0; bus < model.size(); ++bus) state.voltage[bus] = state_.voltage_in(lane, bus);
    state.shared.clear();
    for (int k = 0; k < std::ssize(model.slack_groups); ++k)
      state.shared.push_back(state_.slack.imbalance(k, lane));
    for (int k = 0; k < std::ssize(model.groups); ++k)
      state.shared.push_back(state_.sources.group_output(k, lane));
    state.controls.limits.assign(model.sources.size(), Limit::kNone);
    for (int s = 0; limits_ && s < std::ssize(model.sources); ++s)
      state.controls.limits[s] = state_.sources.limit(s, lane);
    state.controls.settings = devices_ ? devices_->settings(lane) : std::vector<double>{};
  }

  void read_slack_units(int lane, Readings& readings) const override {
    state_.slack.for_each_unit(lane, [&](int g, double scheduled, double added) {
      readings.offer(lane, readings.criteria->first_unit + g,
                     (scheduled + added) * state_.model.grid->base_mva);
    });
  }

  void set_solution(int lane, const Equations* solved) override {
    for (int bus = 0; bus < state_.model.size(); ++bus)
      state_.set_voltage(
          lane, bus, solved && solved->model->live(bus) ? solved->state.voltage[bus] : Complex(kNaN, kNaN));
    if (devices_)
      devices_->settings(lane) =
          solved ? solved->state.controls.settings : std::vector(state_.model.device_on.size(), kNaN);
  }

  void write_settings(int lane, std::span<double> table, std::size_t row) const override {
    if (devices_ && !table.empty())
      std::ranges::copy(devices_->settings(lane), &table[row * state_.model.device_on.size()]);
  }

  void read_voltages(std::span<const Complex* const> rows) override {
    read_lane_voltages(*state_.model.grid, rows, state_.voltage.data());
  }

  void write_voltages(std::span<Complex* const> rows) const override {
    write_lane_voltages(*state_.model.grid, state_.voltage.data(), rows);
  }

  void summarize(const SummaryRequest& request, std::span<Summary> summaries) override {
    const Criteria* const criteria = request.readings ? request.readings->criteria : nullptr;
    if (!summarizer_ || summarizer_->criteria() != criteria) summarizer_.emplace(state_.model, criteria);
    std::array<std::span<const double>, kLanes> settings{};
    for (int lane = 0; devices_ && lane < std::ssize(summaries); ++lane)
      settings[lane] = devices_->settings(lane);
    summarizer_->summarize(state_.voltage.data(), settings, request, summaries);
  }

 private:
  [[nodiscard]] const Pattern& pattern() const { return state_.model.grid->pattern; }

  // Replaces the last group's cases. Returns the lanes that are not skipped.
  LaneSet start(std::span<const LaneCase> cases) {
    const Anchor& anchor = *state_.anchor;
    state_.injections.read(cases);
    state_.set_points.start(cases);
    state_.roles.restore();
    if (cases[0].scenario.gen_vm) state_.roles.vary_set_points(state_.model);
    LaneSet lanes = 0;
    std::array<const RowChanges*, kLanes> changes{};
    for (int lane = 0; lane < std::ssize(cases); ++lane) {
      if (!cases[lane].skipped) lanes |= 1U << lane;
      if (!cases[lane].change) continue;
      changes[lane] = &cases[lane].change->jacobian;
      state_.roles.apply(lane, *cases[lane].change, anchor);
      if (cases[lane].change->lost_units_in_matrix && !limits_)
        limits_.emplace(state_.model, state_.sources, state_.roles, update_).use(anchor);
    }
    update_.prepare(anchor.factors(), changes, anchor.borders());
    state_.slack.start(anchor, cases, state_.injections);
    state_.extra_power.start(state_.injections);
    if (limits_ || state_.roles.has_any(kSource)) state_.sources.start(anchor, cases);
    if (limits_) limits_->start(cases);
    if (devices_) devices_->start(cases);
    return lanes;
  }

  [[nodiscard]] LaneSet unregulated(std::span<const LaneCase> cases) const {
    LaneSet lanes = state_.sources.unregulated(state_.model);
    for (int lane = 0; lane < std::ssize(cases); ++lane) {
      const NetworkChange* const change = cases[lane].change;
      if (change && change->after) lanes |= state_.sources.unregulated(*change->after) & 1U << lane;
    }
    return lanes;
  }

  void note_abnormality(std::span<Outcome> outcomes) const {
    Floats lowest = 1 + Floats{};
    Floats highest = lowest;
    for (int bus = 0; bus < state_.model.size(); ++bus) {
      const Floats square = narrow(inner(state_.voltage[bus], state_.voltage[bus]));
      lowest = square < lowest ? square : lowest;
      highest = square > highest ? square : highest;
    }
    for (int lane = 0; lane < std::ssize(outcomes); ++lane)
      outcomes[lane].abnormality = abnormality_of(lowest[lane], highest[lane]);
  }

  void turn_to_new_reference(const NetworkChange& change, int lane) {
    const double angle = state_.model.grid->buses[change.new_reference].stored_angle;
    const Complex turn = std::polar(1.0, angle - std::arg(state_.voltage_in(lane, change.new_reference)));
    for (const int bus : change.turned_buses)
      state_.set_voltage(lane, bus, turn * state_.voltage_in(lane, bus));
  }

  // One iteration, block by block while each block is in cache.
  template <class From, class To>
  Norms sweep(Floats length, LaneSet active) {
    const std::vector<int>& blocks = pattern().blocks;
    state_.slack.substitute(state_.step.data());
    update_.correct(state_.step.data());
    if (limits_) limits_->correct(state_.step.data());
    state_.slack.advance(state_.step.data(), length, members(active), state_.injections);
    if (std::is_same_v<To, Rough>) state_.extra_power.follow_slack(state_.injections);
    Norms norms{};
    const auto move = [&](int begin, int end) {
      (state_.slack.is_shared()
           ? sweep_backward<From, To, true>
           : sweep_backward<From, To, false>)(state_, begin, end, length, members(active), norms);
      state_.sources.advance(begin, end, state_.step.data(), length, members(active));
    };
    move(blocks.back(), pattern().size);
    for (std::size_t b = 0; b + 1 < blocks.size(); ++b) {
      move(blocks[b], blocks[b + 1]);
      sweep_forward<To>(state_, blocks[b], blocks[b + 1], norms);
    }
    sweep_forward<To>(state_, blocks.back(), pattern().size, norms);
    return norms;
  }

  Norms start_at_anchor() {
    Norms norms{};
    if (state_.injections.are_given() || state_.roles.has_any(kDependentLoad)) {
      sweep_forward<AtAnchor>(state_, 0, pattern().size, norms);
    } else {
      sweep_forward_along(paths_, state_, norms);
    }
    return norms;
  }

  // Steps until the voltages are exact, and returns their norms.
  template <class From>
  Norms approach(Norms norms, Floats reach, LaneSet active, int& iterations) {
    constexpr bool kFromAnchor = std::is_same_v<From, AtAnchor>;
    Forecast forecast(norms, kFromAnchor ? Forecast::kRateFromAnchor : Forecast::kUsualRate,
                      static_cast<float>(options_.tolerance));
    const auto is_last_rough_step = [&] {
      return ++iterations >= std::min(kMostRoughSteps, most_iterations()) ||
             (active & forecast.unfinished()) == 0;
    };
    Floats length = 1 + Floats{};
    if (is_last_rough_step() || state_.roles.has_any(kDependentLoad))
      return sweep<From, Exact>(length, active);
    norms = sweep<From, Rough>(length, active);
    forecast.expect_noise(state_.anchor->largest_admittance(), kFromAnchor ? norms.reach : reach);
    for (LaneSet switched = 0;;) {
      const LaneSet before = std::exchange(switched, switch_limits(active));
      forecast.update(norms, before);
      length = members(before | switched) ? 1 : secant_length(length, norms);
      if (is_last_rough_step()) return sweep<Rough, Exact>(length, active);
      norms = sweep<Rough, Rough>(length, active);
    }
  }

  Norms approach(std::span<const LaneCase> cases, LaneSet active, int& iterations) {
    if (!LaneStarts::most_have_one(cases))
      return approach<AtAnchor>(start_at_anchor(), Floats{}, active, iterations);
    const Floats reach = starts_.apply(cases, state_);
    Norms norms{};
    sweep_forward<Rough>(state_, 0, pattern().size, norms);
    return approach<Rough>(norms, reach, active, iterations);
  }

  LaneSet switch_limits(LaneSet active) {
    if (!limits_) return 0;
    const LaneSet switched = state_.sources.switch_overdue(active);
    if (switched != 0) limits_->plan(active);
    return switched;
  }

  void iterate(std::span<const LaneCase> cases, LaneSet active, std::span<Outcome> outcomes) {
    // Just under the tolerance, as the mismatch has been rounded to single precision.
    const auto tolerance = static_cast<float>(options_.tolerance * (1 - 1e-5));
    const auto step_tolerance = static_cast<float>(kStepPerTolerance * options_.tolerance);
    std::ranges::fill(outcomes, Outcome{});

    int iteration = 0;
    Norms norms = approach(cases, active, iteration);
    StallTest stall_test;
    Floats length = 1 + Floats{};
    LaneSet was_at_floor = 0;
    LaneSet moved = 0;
    // Only a step of full length removes the rounding errors of single-precision voltages.
    LaneSet full_step = iteration > 1 || LaneStarts::most_have_one(cases) ? ~0U : 0;
    for (int last = most_iterations(); iteration <= last; ++iteration) {
      LaneSet switched = switch_limits(active);
      const Floats largest = larger_size(norms.plain, norms.stiff);
      const LaneSet solved = lanes_where(largest <= tolerance);
      const LaneSet at_floor = lanes_where((norms.plain <= tolerance) & (norms.stiff_over_floor <= 1));
      const LaneSet settled = lanes_where(norms.squared <= step_tolerance * step_tolerance);
      LaneSet done = active & ~switched & ((solved & settled) | (at_floor & was_at_floor));
      // The step at hand was found before the devices moved, so a move counts as a switch for two iterations.
      switched |= std::exchange(moved, devices_ && done != 0 ? devices_->adjust(done) : 0);
      switched |= moved;
      done &= ~moved;
      if (moved != 0) last = iteration + most_iterations();
      for (int lane = 0; lane < std::ssize(outcomes); ++lane) {
        if (!(done >> lane & 1)) continue;
        outcomes[lane] = {solved >> lane & 1 ? Status::kSolved : Status::kSolvedToRounding, iteration,
                          largest[lane], true};
      }
      was_at_floor = at_floor & ~switched;

      active &= ~done & (stall_test.gaining(largest) | was_at_floor | switched);
      stall_test.forget(switched);
      if (active == 0 || iteration == last) break;

      length = members(full_step | switched) ? 1 : secant_length(length, norms);
      full_step = switched;
      norms = sweep<Exact, Exact>(length, active);
    }
  }

  [[nodiscard]] int most_iterations() const { return std::min(kMostIterations, options_.max_iterations); }

  LaneState state_;
  SolveOptions options_;
  LaneUpdate update_;
  LaneStarts starts_;
  TreePaths paths_;
  std::optional<LimitCorrection> limits_;  // if reactive limits are on, or lost units stay in the matrix
  std::optional<LaneDevices> devices_;     // if any may move
  std::optional<LaneSummarizer> summarizer_;
};

}  // namespace

std::unique_ptr<LaneSolver> make_lane_solver(const PreparedModel& model, const SolveOptions& options) {
  return std::make_unique<Lanes>(model, options);
}

GRIDLANE_END_TARGET
