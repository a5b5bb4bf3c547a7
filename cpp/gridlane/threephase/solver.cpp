#include "gridlane/threephase/solver.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/threephase/load_ramp.hpp"

namespace gridlane::threephase {
namespace {

constexpr Patience kBrief{60, 8}, kLong{1000, 30};
constexpr double kErrorToConsult = 5e-3;  // above it, no device's decision is likely to be sure
constexpr double kErrorOfJump = 1e-3;     // at a sensor, if a load is yet to jump
constexpr double kLargestCycle = 5e-3;    // that jumps of loads explain
constexpr double kLightLoad = 1e-3;       // as a share of a row's; some nodes hang on loads alone

// Judges the iterations of one row, between two moves of its devices.
class Convergence {
 public:
  // Steps that shrink by r leave r / (1 - r) of the last one. The first ratios flatter, hence the allowance.
  void observe(const Step& step, double tolerance, bool has_inverters) {
    constexpr double kAllowance = 3;
    constexpr double kLeastRatio = 0.02;
    constexpr double kMostSteps = 10;  // for a first step, or one lost in rounding
    const double most = count_ < 30 ? kMostSteps : 10 * kMostSteps;
    const double size = step.size / step.damping;
    const double ratio = std::max({size / size_, has_inverters ? 0.5 : kLeastRatio, ratio_ / 2});
    error = size * (ratio < 1 ? std::min(kAllowance * ratio / (1 - ratio), most) : kMostSteps);
    near_jump_ = step.gap < 2 * size;
    if (near_jump_ && size > tolerance / kMostSteps) error = std::max({error, kErrorOfJump, 2 * tolerance});
    at_rounding = count_ > 0 && size >= 0.7 * size_;
    ratio_ = count_ > 0 && size < size_ ? size / size_ : 0;
    size_ = size;
    since_best_ = size < 0.9 * best_ ? 0 : since_best_ + 1;
    if (since_best_ == 0) best_ = size;
    repeats_ = wavers() && is_repeat(step) ? repeats_ + 1 : 0;
    recent_[count_++ % kLongestCycle] = {step.size, step.gap};
  }

  [[nodiscard]] bool is_hopeless(const Patience& patience) const {
    if (!(size_ < 1e3) || count_ >= patience.iterations) return true;
    return wavers() ? cycles() : since_best_ >= patience.without_gain;
  }

  // One load's jump can set off the next one's, for dozens of steps that do not shrink. That ends in a
  // solution, so only steps that repeat are a cycle.
  [[nodiscard]] bool cycles() const { return repeats_ >= 2 || (wavers() && since_best_ >= kLongestCascade); }

  double error = kInfinity;
  bool at_rounding = false;

 private:
  static constexpr int kLongestCycle = 12, kLongestCascade = 200;

  [[nodiscard]] bool wavers() const { return near_jump_ && size_ < kLargestCycle && since_best_ > 0; }

  [[nodiscard]] bool is_repeat(const Step& step) const {
    constexpr double kGapRounding = 3e-7;  // in single precision
    const double same = 1e-3 * step.size;
    return std::ranges::any_of(recent_, [&](const auto& earlier) {
      return std::abs(earlier[0] - step.size) < same && std::abs(earlier[1] - step.gap) < same + kGapRounding;
    });
  }

  std::array<std::array<double, 2>, kLongestCycle> recent_{};  // each step's size and gap
  double size_ = 0, ratio_ = 0, best_ = kInfinity;
  int count_ = 0, since_best_ = 0, repeats_ = 0;
  bool near_jump_ = false;
};

}  // namespace

OperatingPoint flat_start(const Layout& layout, const Demand& demand, std::size_t row,
                          std::span<const double> state) {
  OperatingPoint point{demand.row(row), {state.begin(), state.end()}, {}};
  for (const Inverter& inverter : layout.circuit->inverters) {
    const auto [column, factor] = demand.p[inverter.unit];
    point.values.insert(point.values.end(), {factor * point.values[column], 0});
  }
  return point;
}

Solver::Solver(const Layout& layout, const Demand& demand, const Options& options, bool single_precision)
    : layout_(&layout),
      demand_(&demand),
      options_(options),
      acts_(layout.device_pattern && (options.taps || options.shunts)),
      lanes_(GRIDLANE_DISPATCH(make_feeder_lanes)(layout, demand.columns(), single_precision)),
      controllers_(lanes(), Controller(*layout.circuit, options.taps, options.shunts)),
      sensors_(lanes() * layout.circuit->sensor_count),
      weights_(2 * layout.circuit->devices()) {}

void Solver::solve(const Anchor& anchor, std::span<Row> rows, const Reader& read) {
  attempt(anchor, rows, kBrief);
  ByLane<Row*> ended{};
  for (std::size_t lane = 0; lane < rows.size(); ++lane)
    ended[lane] = rows[lane].status == Status::kDiverged ? nullptr : &rows[lane];
  read(*lanes_, std::span(ended).first(rows.size()));
  for (std::size_t lane = 0; lane < rows.size(); ++lane) {
    if (!ended[lane]) solve_alone(rows[lane], read);
    rows[lane].warm = ended[lane] != nullptr;
  }
}

Lanes& Solver::attempt(const Anchor& anchor, std::span<Row> rows, const Patience& patience) {
  begin(rows);
  iterate(*lanes_, anchor, rows, patience);
  return *lanes_;
}

void Solver::solve_alone(Row& row, const Reader& read) {
  solve_from(flat_start(*layout_, *demand_, row.index, row.state), row, read);
}

void Solver::solve_from(const OperatingPoint& point, Row& row, const Reader& read) {
  if (!exact_lanes_) exact_lanes_ = GRIDLANE_DISPATCH(make_feeder_lanes)(*layout_, demand_->columns(), false);
  row.warm = false;
  Anchor anchor(*layout_, *demand_, point);
  begin({&row, 1});
  iterate(*exact_lanes_, anchor, {&row, 1}, kLong);
  if (!std::ranges::all_of(point.values, [](double value) { return std::isfinite(value); })) {
    row.status = Status::kInvalidInput;
  } else if (std::isnan(anchor.lowest_voltage())) {
    row.status = Status::kSingular;
  }
  // The devices go on from where the iteration failed, and it may fail again after their next move.
  const std::vector<double>& state = controllers_[0].state;
  for (bool moved = true; moved && row.status == Status::kDiverged;) {
    OperatingPoint ramped = flat_start(*layout_, *demand_, row.index, state);
    for (double& value : ramped.values) value *= kLightLoad;
    ramped.voltage = Anchor(*layout_, *demand_, ramped).voltage;
    if (LoadRamp(*layout_, *demand_).follow(ramped, demand_->row(row.index)) < 1) break;
    anchor = Anchor(*layout_, *demand_, ramped);
    iterate(*exact_lanes_, anchor, {&row, 1}, kLong);
    moved = !same_state(state, ramped.state);
  }
  const std::array rows{&row};
  read(*exact_lanes_, rows);
}

void Solver::begin(std::span<const Row> rows) {
  for (std::size_t lane = 0; lane < rows.size(); ++lane)
    controllers_[lane].begin(rows[lane].state, options_.clock_s + options_.step_s * rows[lane].index);
}

// Devices move as soon as the voltages are close enough to leave no doubt of what they will do.
void Solver::iterate(Lanes& lanes, const Anchor& anchor, std::span<Row> rows, const Patience& patience) {
  const Circuit& circuit = *layout_->circuit;
  const int count = static_cast<int>(rows.size());
  const double tolerance = options_.tolerance;
  const auto set_devices = [&](int lane, std::span<const double> state) {
    device_weights(circuit, state, weights_);
    lanes.set_weights(lane, weights_);
  };
  ByLane<std::size_t> indices{};
  unsigned warm = 0;
  for (int lane = 0; lane < count; ++lane) {
    indices[lane] = rows[lane].index;
    warm |= unsigned{rows[lane].warm} << lane;
  }
  lanes.start(anchor, *demand_, std::span(indices).first(count), warm);
  for (int lane = 0; layout_->device_pattern && lane < lanes.count(); ++lane)
    set_devices(lane, controllers_[std::min(lane, count - 1)].state);

  ByLane<Convergence> convergence{};
  ByLane<Step> steps;
  unsigned running = (1U << count) - 1;
  for (int iteration = 1; running != 0; ++iteration) {
    lanes.iterate(steps);
    bool sensed = false;
    for (int lane = 0; lane < count; ++lane) {
      if ((running >> lane & 1U) == 0) continue;
      Convergence& course = convergence[lane];
      Controller& controller = controllers_[lane];
      const auto end = [&](Status status) {
        running &= ~(1U << lane);
        rows[lane].status = status;
        rows[lane].iterations = iteration;
        if (!acts_ || status == Status::kDiverged) return;
        controller.let_pass(options_.step_s);
        rows[lane].state = controller.state;
      };
      course.observe(steps[lane], tolerance, !circuit.inverters.empty());
      const bool hopeless = course.is_hopeless(patience);
      bool solved = course.error <= tolerance;
      if (acts_ && (solved || course.error < kErrorToConsult)) {
        if (!std::exchange(sensed, true)) lanes.sense(sensors_);
        const double margin =
            controller.plan(std::span(sensors_).subspan(lane * circuit.sensor_count, circuit.sensor_count));
        const bool sure = course.error < std::max(margin, tolerance / 16) || (solved && course.at_rounding) ||
                          (hopeless && course.cycles());
        if (sure && !controller.is_content()) {
          if (!controller.move()) end(Status::kDevicesUnsettled);
          set_devices(lane, controller.state);
          course = {};
          continue;
        }
        solved = solved && sure;
      }
      if (solved) {
        end(Status::kSolved);
      } else if (hopeless) {
        end(course.cycles() ? Status::kLoadsUnsettled : Status::kDiverged);
      }
    }
  }
}

}  // namespace gridlane::threephase
