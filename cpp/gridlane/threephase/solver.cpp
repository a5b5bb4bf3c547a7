#include "gridlane/threephase/solver.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane::threephase {
namespace {

constexpr Patience kBrief{60, 8}, kLong{1000, 30};
constexpr double kErrorToConsult = 5e-3;  // above it, no device's decision is likely to be sure
constexpr double kErrorOfJump = 1e-4;     // at a sensor, if a load is yet to jump
constexpr double kLargestCycle = 5e-3;    // that jumps of loads explain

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
    ++count_;
  }

  [[nodiscard]] bool is_hopeless(const Patience& patience) const {
    const int allowed = cycles() ? kBrief.without_gain : patience.without_gain;
    return !(size_ < 1e3) || count_ >= patience.iterations || since_best_ >= allowed;
  }
  [[nodiscard]] bool cycles() const { return near_jump_ && size_ < kLargestCycle && since_best_ > 0; }

  double error = kInfinity;
  bool at_rounding = false;

 private:
  double size_ = 0, ratio_ = 0, best_ = kInfinity;
  int count_ = 0, since_best_ = 0;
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
  iterate(*lanes_, anchor, rows, kBrief);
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
  iterate(*lanes_, anchor, rows, patience);
  return *lanes_;
}

void Solver::solve_alone(Row& row, const Reader& read) {
  if (!exact_lanes_) exact_lanes_ = GRIDLANE_DISPATCH(make_feeder_lanes)(*layout_, demand_->columns(), false);
  row.warm = false;
  const OperatingPoint point = flat_start(*layout_, *demand_, row.index, row.state);
  const Anchor anchor(*layout_, *demand_, point);
  iterate(*exact_lanes_, anchor, {&row, 1}, kLong);
  if (!std::ranges::all_of(point.values, [](double value) { return std::isfinite(value); })) {
    row.status = Status::kInvalidInput;
  } else if (std::isnan(anchor.lowest_voltage())) {
    row.status = Status::kSingular;
  }
  const std::array rows{&row};
  read(*exact_lanes_, rows);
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
    if (acts_) controllers_[lane].begin(rows[lane].state, options_.clock_s + options_.step_s * indices[lane]);
  }
  lanes.start(anchor, *demand_, std::span(indices).first(count), warm);
  for (int lane = 0; layout_->device_pattern && lane < lanes.count(); ++lane)
    set_devices(lane, rows[std::min(lane, count - 1)].state);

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
