// Sets up a group of lanes, iterates them, and decides when each is solved or not worth going on with.
#include <array>
#include <cmath>
#include <optional>

#include "gridlane/linalg/low_rank.hpp"
#include "gridlane/powerflow/lane_io.hpp"
#include "gridlane/powerflow/lane_sweeps.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

constexpr int kMostIterations = 40;
constexpr int kPatience = 4;            // iterations in which a lane's mismatch must fall by the next factor
constexpr float kLeastProgress = 0.1F;  // any slower, and the robust solver gets there sooner
constexpr float kMostMix = 2;

class Lanes final : public LaneSolver {
 public:
  Lanes(const Model& model, const SolveOptions& options) : state_(model), options_(options) {
    if (options.limits != ReactiveLimits::kIgnored)
      state_.limits = std::make_unique<LaneLimits>(model, options);
    state_.role = model.held;
    state_.dead_in.resize(model.size(), 0);
    for (int bus = 0; bus < model.size(); ++bus) {
      Role& role = state_.role[bus];
      if (model.rounding_floor[bus] > options.tolerance) role |= kStiff;
      if (state_.limits && model.source_at[bus] >= 0) role |= kLimited;
      if (!model.live(bus)) {
        role |= kDying;
        state_.dead_in[bus] = ~0U;
        always_dead_.push_back(bus);
      } else if (!model.grid->load_shares.empty()) {
        const auto& [current, admittance] = model.grid->load_shares[bus];
        if (current != 0.0 || admittance != 0.0) role |= kDependentLoad;
      }
    }
  }

  void solve(const Anchor& anchor, std::span<const Scenario> scenarios,
             std::span<Verdict> verdicts) override {
    state_.injections.read(scenarios);
    disturb(anchor, {});
    iterate(anchor, (1U << scenarios.size()) - 1, verdicts);
  }

  void solve(const Anchor& anchor, std::span<const Disturbance* const> disturbances,
             std::span<Verdict> verdicts) override {
    iterate(anchor, disturb(anchor, disturbances), verdicts);
  }

  void set_voltages(int lane, const Model& model, std::span<const Complex> voltage) override {
    for (int bus = 0; bus < model.size(); ++bus) {
      const Complex v = !voltage.empty() && model.live(bus) ? voltage[bus] : Complex(kNaN, kNaN);
      state_.voltage[bus].first.set(lane, v.real());
      state_.voltage[bus].second.set(lane, v.imag());
    }
  }

  void read_voltages(std::span<const Complex* const> rows) override {
    read_lane_voltages(pattern(), rows, state_.voltage.data());
  }

  void write_voltages(std::span<Complex* const> rows) const override {
    write_lane_voltages(pattern(), state_.voltage.data(), rows);
  }

  void summarize(const SummaryRequest& request, std::span<Summary> summaries) override {
    if (!summarizer_) summarizer_.emplace(state_.model);
    summarizer_->summarize(state_.voltage.data(), request, summaries);
  }

 private:
  [[nodiscard]] const Pattern& pattern() const { return state_.model.grid->pattern; }

  Patch& patch(int bus) {
    if (!(state_.role[bus] & kPatched)) {
      state_.role[bus] |= kPatched;
      state_.patch_at.resize(pattern().size);
      state_.patch_at[bus] = patches_in_use_++;
      if (patches_in_use_ > std::ssize(state_.patches)) state_.patches.emplace_back();
      Patch& fresh = state_.patches[state_.patch_at[bus]];
      fresh.changes.clear();
      fresh.released = 0;
      fresh.bus = bus;
    }
    return state_.patches[state_.patch_at[bus]];
  }

  // Replaces the last group's disturbances. Returns the lanes that have one.
  LaneSet disturb(const Anchor& anchor, std::span<const Disturbance* const> disturbances) {
    while (patches_in_use_ > 0) state_.role[state_.patches[--patches_in_use_].bus] &= ~kPatched;
    for (const int bus : dying_) {
      state_.role[bus] &= ~kDying;
      state_.dead_in[bus] = 0;
    }
    dying_.clear();

    LaneSet lanes = 0;
    std::array<const RowChanges*, kLanes> changes{};
    for (int lane = 0; lane < std::ssize(disturbances); ++lane) {
      const Disturbance* disturbance = disturbances[lane];
      if (!disturbance) continue;
      lanes |= 1U << lane;
      changes[lane] = &disturbance->jacobian;
      for (const auto& change : disturbance->changes) patch(change.bus).changes.emplace_back(lane, change);
      for (const int bus : disturbance->released_buses) patch(bus).released |= 1U << lane;
      for (const int bus : disturbance->dead_buses) {
        if (state_.dead_in[bus] == 0) dying_.push_back(bus);
        state_.role[bus] |= kDying;
        state_.dead_in[bus] |= 1U << lane;
      }
    }
    const FlushSubnormals flush;
    update_.prepare(anchor.factors(), changes);
    return lanes;
  }

  Norms first_sweep() {
    const std::vector<Complex>& start = state_.anchor->equations().state.voltage;
    for (int bus = 0; bus < pattern().size; ++bus) {
      state_.voltage[bus] = {spread(start[bus].real()), spread(start[bus].imag())};
    }
    Norms norms{};
    sweep_forward<true>(state_, 0, pattern().size, norms);
    return norms;
  }

  template <bool kFirst>
  Norms sweep(Floats mix, LaneSet active) {
    const std::vector<int>& blocks = pattern().blocks;
    Norms norms{};
    sweep_backward<kFirst>(state_, blocks.back(), pattern().size, mix, members(active));
    for (std::size_t b = 0; b + 1 < blocks.size(); ++b) {
      sweep_backward<kFirst>(state_, blocks[b], blocks[b + 1], mix, members(active));
      sweep_forward<false>(state_, blocks[b], blocks[b + 1], norms);
    }
    sweep_forward<false>(state_, blocks.back(), pattern().size, norms);
    return norms;
  }

  void iterate(const Anchor& anchor, LaneSet active, std::span<Verdict> verdicts) {
    const FlushSubnormals flush;
    // Just under the tolerance, as the mismatch has been rounded to single precision.
    const auto tolerance = static_cast<float>(options_.tolerance * (1 - 1e-5));
    const auto step_tolerance = static_cast<float>(kStepPerTolerance * options_.tolerance);
    state_.anchor = &anchor;
    if (state_.limits) state_.limits->start(anchor);
    std::ranges::fill(verdicts, Verdict{});

    std::array<One<Floats>, kPatience> history{};
    for (auto& entry : history) entry.value = Floats{} + std::numeric_limits<float>::infinity();
    LaneSet was_at_floor = 0;
    LaneSet just_switched = 0;
    Norms norms = first_sweep();
    for (int iteration = 0;; ++iteration) {
      const LaneSet switched = state_.limits ? state_.limits->switch_overdue(active) : 0;
      const Floats largest = larger_size(norms.plain, norms.stiff);
      const LaneSet solved = lanes_where(largest <= tolerance);
      const LaneSet at_floor = lanes_where((norms.plain <= tolerance) & (norms.stiff_over_floor <= 1));
      const LaneSet settled = lanes_where(norms.squared <= step_tolerance * step_tolerance);
      const LaneSet done = active & ~switched & ((solved & settled) | (at_floor & was_at_floor));
      for (int lane = 0; lane < std::ssize(verdicts); ++lane) {
        if (!(done >> lane & 1)) continue;
        verdicts[lane] = {solved >> lane & 1 ? Status::kSolved : Status::kSolvedToRounding, iteration,
                          largest[lane], true};
      }
      was_at_floor = at_floor & ~switched;

      Floats& earlier = history[iteration % kPatience].value;
      active &= ~done & (lanes_where(largest < kLeastProgress * earlier) | was_at_floor | switched);
      earlier = largest;
      for (auto& entry : history)
        entry.value = members(switched) ? std::numeric_limits<float>::infinity() : entry.value;
      if (active == 0 || iteration >= std::min(kMostIterations, options_.max_iterations)) break;

      update_.correct(state_.step.data());
      if (state_.limits) state_.limits->correct(state_.step.data(), active);
      Floats mix = norms.change_times_value / norms.change_squared;
      mix = (mix < kMostMix) & (mix > -kMostMix) & ~members(switched | just_switched) ? mix : Floats{};
      just_switched = switched;
      norms = iteration == 0 ? sweep<true>(mix, active) : sweep<false>(mix, active);
    }
    bury(always_dead_);
    bury(dying_);
  }

  void bury(const std::vector<int>& buses) {
    for (const int bus : buses) {
      const Wide not_a_number_or_zero =
          widen(members(state_.dead_in[bus]) ? std::numeric_limits<float>::quiet_NaN() : Floats{});
      Two<Wide>& v = state_.voltage[bus];
      v = {v.first + not_a_number_or_zero, v.second + not_a_number_or_zero};
    }
  }

  LaneState state_;
  SolveOptions options_;
  LowRankUpdate<float, Floats> update_;

  std::optional<LaneSummarizer> summarizer_;
  std::vector<int> always_dead_, dying_;
  int patches_in_use_ = 0;
};

}  // namespace

std::unique_ptr<LaneSolver> make_lane_solver(const Model& model, const SolveOptions& options) {
  return std::make_unique<Lanes>(model, options);
}

GRIDLANE_END_TARGET
