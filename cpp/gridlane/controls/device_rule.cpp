#include "gridlane/controls/device_rule.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {
namespace {

constexpr int kMostRounds = 80;
constexpr int kMostReversals = 4;
constexpr int kMostSteps = 3;      // in one round
constexpr double kCaution = 0.5;   // a device's neighbours move too, and most often the same way
constexpr double kOnLevel = 1e-3;  // of a step: files round their ratios
constexpr double kGainChange = 3;  // the most by which one round changes a continuous device's estimate
constexpr double kLongestRatioSlide = 0.02, kLongestAngleSlide = 0.1,
                 kLongestShuntSlide = 0.5;  // the last of its range

constexpr double kLeastTapGain = 1e-6;       // p.u. of voltage per p.u. of ratio
constexpr double kLeastContraryGain = 0.02;  // the same, against the direction that the file gives
constexpr double kLeastLoopShare = 1e-4;     // of what a flow would change between two stiff buses
constexpr double kLeastFlowGain = 0.01;      // p.u. per p.u. of ratio, or per radian: enough at any impedance
constexpr double kLeastShuntGain = 1e-4;     // a generator may hide its effect until that reaches a limit

// A continuous device cannot come to rest exactly on a band that is a point.
double band_tolerance(const Device& device) {
  if (!device.is_continuous()) return 1e-7;
  return device.controlled == Controlled::kVoltage ? 1e-5 : 1e-4;
}

// The change of what it controls that would bring it into its band; zero if it is there.
double band_error(const Device& device, double value) {
  const double error = std::clamp(value, device.band_low, device.band_high) - value;
  return std::abs(error) > band_tolerance(device) ? error : 0;
}

// The level `steps` away from a setting, which need not be on one; as far as there are any.
double level_beyond(const Device& device, double setting, int steps) {
  const std::vector<double>& levels = device.levels;
  const double near = kOnLevel * (device.highest - device.lowest) / static_cast<double>(levels.size());
  const std::ptrdiff_t next = steps > 0
                                  ? std::ranges::upper_bound(levels, setting + near) - levels.begin()
                                  : std::ranges::lower_bound(levels, setting - near) - levels.begin() - 1;
  if (next < 0 || next == std::ssize(levels)) return setting;
  return levels[std::clamp<std::ptrdiff_t>(next + steps - (steps > 0 ? 1 : -1), 0, std::ssize(levels) - 1)];
}

bool can_go(const Device& device, double setting, int direction) {
  if (!device.is_continuous()) return level_beyond(device, setting, direction) != setting;
  const double near = 1e-6 * (device.highest - device.lowest);
  return direction > 0 ? setting < device.highest - near : setting > device.lowest + near;
}

int sign_of(double x) { return x > 0 ? 1 : -1; }

}  // namespace

double controlled_value(const Grid& grid, const Device& device, double setting, const DeviceView& view) {
  if (device.controlled == Controlled::kVoltage && device.drop == 0.0)
    return std::sqrt(squared(view.voltage(device.held_bus)));
  const Branch branch = branch_at(grid.branches[device.row], device, setting);
  const Complex from = view.voltage(branch.from);
  const Complex to = view.voltage(branch.to);
  const BranchFlow flow = branch_flow(branch, from, to);
  if (device.controlled != Controlled::kVoltage)
    return device.controlled == Controlled::kActivePower ? flow.from.real() : flow.from.imag();
  const Complex delivered = -std::conj(device.direction > 0 ? flow.from / from : flow.to / to);
  return std::abs(view.voltage(device.held_bus) - device.drop * delivered);
}

ControlStatus control_status(const Grid& grid, int index, double setting, const DeviceView& view) {
  const Device& device = grid.devices[index];
  if (!view.is_on(index)) return ControlStatus::kOff;
  const double error = band_error(device, controlled_value(grid, device, setting, view));
  if (error == 0) return ControlStatus::kInBand;
  if (!can_go(device, setting, sign_of(error) * device.direction)) return ControlStatus::kAtLimit;
  return device.held_bus >= 0 && view.is_held(device.held_bus) ? ControlStatus::kOverruled
                                                               : ControlStatus::kOutOfBand;
}

DeviceRule::DeviceRule(const Grid& grid, const SolveOptions& options) : grid_(&grid), gains_(grid) {
  for (int index = 0; index < std::ssize(grid.devices); ++index) {
    if (is_free(grid.devices[index], options) && grid.devices[index].generator < 0) free_.push_back(index);
  }
  memory_.resize(free_.size());
  holding_ = SparseRows::grouped(grid.size(), static_cast<int>(free_.size()),
                                 [&](int k) { return grid.devices[free_[k]].held_bus; });
  moved_for_.assign(free_.empty() ? 0 : grid.size(), -1);
}

void DeviceRule::begin() {
  std::ranges::fill(memory_, Memory{});
  first_round_ = round_;
  gains_.forget();
}

// Zero for a device that has no effect, such as a phase shifter in no loop or a tap
// that is fed backwards. Those of one kind that hold one bus move together, so each has the gain of them all.
double DeviceRule::estimate_gain(const DeviceView& view, int index) {
  const Device& device = grid_->devices[index];
  const double own = gains_.gain(view, device);
  if (device.held_bus < 0) {
    const double stiff = std::abs(grid_->branches[device.row].series);
    return std::abs(own) > std::min(kLeastLoopShare * stiff, kLeastFlowGain) ? own : 0;
  }
  double together = std::abs(own);
  for (const int k : holding_.row(device.held_bus)) {
    const Device& other = grid_->devices[free_[k]];
    if (free_[k] != index && other.kind == device.kind && view.is_on(free_[k]))
      together += std::abs(gains_.gain(view, other));
  }
  if (device.kind == DeviceKind::kShunt) return std::max(together, kLeastShuntGain);
  const bool helps = own * device.direction > kLeastTapGain || std::abs(own) > kLeastContraryGain;
  return helps ? std::copysign(together, own) : 0;
}

// Of the kinds that hold one bus, generators come first, then all its taps together, and then its shunts, of
// which one steps at a time.
std::span<const Move> DeviceRule::adjust(const DeviceView& view, std::span<double> settings) {
  moves_.clear();
  if (++round_ - first_round_ > kMostRounds) return moves_;
  for (std::size_t k = 0; k < free_.size(); ++k) {
    const int index = free_[k];
    const Device& device = grid_->devices[index];
    const double setting = settings[index];
    if (memory_[k].locked || !view.is_on(index)) continue;
    const double value = controlled_value(*grid_, device, setting, view);
    const double error = band_error(device, value);
    const int bus = device.held_bus;
    const bool is_shunt = device.kind == DeviceKind::kShunt;
    if (error == 0 || (is_shunt && (moved_for_[bus] == round_ || !can_go(device, setting, sign_of(error)))) ||
        (bus >= 0 && view.is_held(bus))) {
      continue;
    }
    std::optional<double>& known = memory_[k].gain;
    const double gain = known ? *known : known.emplace(estimate_gain(view, index));
    if (gain == 0 || !can_go(device, setting, sign_of(error * gain))) continue;
    settings[index] = device.is_continuous() ? slide(device, memory_[k], setting, value, error, gain)
                                             : step(device, memory_[k], setting, error, gain);
    if (settings[index] == setting) continue;
    moves_.push_back({index, setting, settings[index]});
    if (bus >= 0 && (device.kind == DeviceKind::kTap || !device.is_continuous())) moved_for_[bus] = round_;
  }
  return moves_;
}

// A band narrower than a step makes a device hunt. It then stays on whichever side is nearer.
double DeviceRule::step(const Device& device, Memory& memory, double setting, double error, double gain) {
  const int direction = sign_of(error * gain);
  const bool reverses = direction == -memory.direction;
  const bool nearer_here = memory.steps == 1 && std::abs(error) <= std::abs(memory.error);
  if (reverses && (nearer_here || memory.reversals >= kMostReversals)) return setting;
  memory.reversals += reverses;
  const double wanted = kCaution * std::abs(error / gain);
  int steps = 1;
  while (memory.reversals == 0 && steps < kMostSteps &&
         std::abs(level_beyond(device, setting, direction * (steps + 1)) - setting) < wanted)
    ++steps;
  memory.error = error;
  memory.direction = direction;
  memory.steps = steps;
  return level_beyond(device, setting, direction * steps);
}

// The secant method, aimed a little inside the band. What the last move seemed to do includes the neighbours'
// moves, so the estimate may change only gradually.
double DeviceRule::slide(const Device& device, Memory& memory, double setting, double value, double error,
                         double gain) {
  double size = std::abs(gain);
  if (memory.seen_gain != 0) {
    const double seen = sign_of(gain) * (value - memory.value) / (setting - memory.setting);
    size = std::clamp(seen > 0 ? seen : memory.seen_gain, std::max(memory.seen_gain / kGainChange, size / 30),
                      memory.seen_gain * kGainChange);
  }
  const double inside = std::min((device.band_high - device.band_low) / 2, 50 * band_tolerance(device));
  const double longest = device.kind == DeviceKind::kTap ? kLongestRatioSlide
                         : device.kind == DeviceKind::kPhaseShifter
                             ? kLongestAngleSlide
                             : kLongestShuntSlide * (device.highest - device.lowest);
  const double change = sign_of(error * gain) * std::min((std::abs(error) + inside) / size, longest);
  memory.value = value;
  memory.setting = setting;
  memory.seen_gain = size;
  return std::clamp(setting + change, std::min(device.lowest, setting), std::max(device.highest, setting));
}

void DeviceRule::lock(int device) { memory_[std::ranges::find(free_, device) - free_.begin()].locked = true; }

bool DeviceRule::support(const DeviceView& view, DeviceKind kind, std::span<double> settings) const {
  bool moved = false;
  for (const int index : free_) {
    const Device& device = grid_->devices[index];
    if (device.kind != kind || device.held_bus < 0 || !view.is_on(index) ||
        !can_go(device, settings[index], device.direction))
      continue;
    if (!(controlled_value(*grid_, device, settings[index], view) < device.band_low)) continue;
    settings[index] = device.direction > 0 ? device.highest : device.lowest;
    moved = true;
  }
  return moved;
}

void DeviceRule::note_unsettled(const DeviceView& view, std::span<const double> settings,
                                Outcome& outcome) const {
  for (const int index : free_) {
    if (control_status(*grid_, index, settings[index], view) != ControlStatus::kOutOfBand) continue;
    if (outcome.unsettled++ == 0) outcome.first_unsettled = index;
  }
}

}  // namespace gridlane
