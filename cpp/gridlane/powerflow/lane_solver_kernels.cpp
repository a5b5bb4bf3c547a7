// Sets up a group of lanes, iterates them, and decides when each is solved or not worth going on with.
#include <array>
#include <cmath>
#include <optional>

#include "gridlane/linalg/low_rank.hpp"
#include "gridlane/powerflow/lane_pace.hpp"
#include "gridlane/powerflow/lane_summary.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

constexpr int kMostIterations = 40;

class Lanes final : public LaneSolver {
 public:
  Lanes(const Model& model, const SolveOptions& options) : state_(model, options), options_(options) {}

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

  // Replaces the last group's disturbances. Returns the lanes that have one.
  LaneSet disturb(const Anchor& anchor, std::span<const Disturbance* const> disturbances) {
    state_.roles.restore();
    LaneSet lanes = 0;
    std::array<const RowChanges*, kLanes> changes{};
    for (int lane = 0; lane < std::ssize(disturbances); ++lane) {
      const Disturbance* disturbance = disturbances[lane];
      if (!disturbance) continue;
      lanes |= 1U << lane;
      changes[lane] = &disturbance->jacobian;
      state_.roles.disturb(lane, *disturbance, anchor);
    }
    const FlushSubnormals flush;
    update_.prepare(anchor.factors(), changes);
    return lanes;
  }

  // One iteration, block by block while each block is in cache.
  template <class From, class To>
  Norms sweep(Floats length, LaneSet active) {
    constexpr bool kTurnsExact = std::is_same_v<To, Exact> && !std::is_same_v<From, Exact>;
    const std::vector<int>& blocks = pattern().blocks;
    update_.correct(state_.step.data());
    if (state_.limits) state_.limits->correct(state_.step.data());
    Norms norms{};
    const auto move = [&](int begin, int end) {
      if constexpr (kTurnsExact && std::is_same_v<From, Rough>) {
        Rough::make_exact(state_, begin, end);
        sweep_backward<Exact>(state_, begin, end, length, members(active), norms);
      } else {
        sweep_backward<From>(state_, begin, end, length, members(active), norms);
        if (kTurnsExact) Rough::make_exact(state_, begin, end);
      }
    };
    move(blocks.back(), pattern().size);
    for (std::size_t b = 0; b + 1 < blocks.size(); ++b) {
      move(blocks[b], blocks[b + 1]);
      sweep_forward<To>(state_, blocks[b], blocks[b + 1], norms);
    }
    sweep_forward<To>(state_, blocks.back(), pattern().size, norms);
    return norms;
  }

  // Steps from the anchor until the voltages are exact, and returns their norms.
  Norms approach(LaneSet active, int& iterations) {
    Norms norms{};
    sweep_forward<AtAnchor>(state_, 0, pattern().size, norms);
    Forecast forecast(norms, static_cast<float>(options_.tolerance));
    const auto is_time = [&] {
      return ++iterations >= most_iterations() || state_.roles.need_exact_voltages() ||
             (active & forecast.unfinished()) == 0;
    };
    Floats length = 1 + Floats{};
    if (is_time()) return sweep<AtAnchor, Exact>(length, active);
    norms = sweep<AtAnchor, Rough>(length, active);
    forecast.expect_noise(state_.anchor->largest_admittance(), norms.reach);
    for (;;) {
      forecast.update(norms);
      length = secant_length(length, norms);
      if (is_time()) return sweep<Rough, Exact>(length, active);
      norms = sweep<Rough, Rough>(length, active);
    }
  }

  void iterate(const Anchor& anchor, LaneSet active, std::span<Verdict> verdicts) {
    const FlushSubnormals flush;
    // Just under the tolerance, as the mismatch has been rounded to single precision.
    const auto tolerance = static_cast<float>(options_.tolerance * (1 - 1e-5));
    const auto step_tolerance = static_cast<float>(kStepPerTolerance * options_.tolerance);
    state_.anchor = &anchor;
    if (state_.limits) state_.limits->start(anchor);
    std::ranges::fill(verdicts, Verdict{});

    int iteration = 0;
    Norms norms = approach(active, iteration);
    Patience patience;
    Floats length = 1 + Floats{};
    LaneSet was_at_floor = 0;
    // Only a step of full length undoes the rounding of rough voltages.
    LaneSet full_step = iteration > 1 ? ~0U : 0;
    for (; iteration <= most_iterations(); ++iteration) {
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

      active &= ~done & (patience.gaining(largest) | was_at_floor | switched);
      patience.forget(switched);
      if (active == 0 || iteration == most_iterations()) break;

      length = members(full_step | switched) ? 1 : secant_length(length, norms);
      full_step = switched;
      norms = sweep<Exact, Exact>(length, active);
    }
    state_.roles.bury(state_.voltage.data());
  }

  [[nodiscard]] int most_iterations() const { return std::min(kMostIterations, options_.max_iterations); }

  LaneState state_;
  SolveOptions options_;
  LowRankUpdate<float, Floats, 4> update_;
  std::optional<LaneSummarizer> summarizer_;
};

}  // namespace

std::unique_ptr<LaneSolver> make_lane_solver(const Model& model, const SolveOptions& options) {
  return std::make_unique<Lanes>(model, options);
}

GRIDLANE_END_TARGET
