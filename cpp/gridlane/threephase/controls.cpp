#include "gridlane/threephase/controls.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane::threephase {
namespace {

constexpr double kSameSetting = 1e-9;
constexpr std::size_t kMostMoves = 200;
constexpr double kFlowPerVoltage = 30;  // a flow's relative error, over that of the voltages

double magnitude(Complex z) { return std::sqrt(std::norm(z)); }

// The phase of the largest or the smallest reading.
std::size_t picked_phase(std::span<const int> rows, Sensing::Pick pick, std::span<const Complex> sensors) {
  const auto size = [&](int row) { return std::norm(sensors[row]); };
  const auto found = pick == Sensing::Pick::kLargest ? std::ranges::max_element(rows, {}, size)
                                                     : std::ranges::min_element(rows, {}, size);
  return found - rows.begin();
}

double picked_size(std::span<const int> rows, Sensing::Pick pick, std::span<const Complex> sensors) {
  if (pick != Sensing::Pick::kMean) return magnitude(sensors[rows[picked_phase(rows, pick, sensors)]]);
  double sum = 0;
  for (const int row : rows) sum += magnitude(sensors[row]);
  return sum / static_cast<double>(rows.size());
}

Complex sensed_kva(const Sensing& sensing, std::span<const Complex> sensors) {
  Complex sum = 0;
  for (const auto& [voltage, current] : sensing.powers) sum += sensors[voltage] * std::conj(sensors[current]);
  return sum;
}

// A regulator goes only most of the way, since others move too.
double steps_taken(const Regulator& regulator, double wanted) {
  if (wanted == 0) return 0;
  const double most_of_them = std::trunc(0.7 * std::abs(wanted * regulator.tap_step) / regulator.tap_step);
  return std::copysign(std::min<double>(std::max(most_of_them, 1.0), regulator.most_steps), wanted);
}

}  // namespace

std::vector<double> stored_state(const Circuit& circuit) {
  std::vector<double> state;
  state.reserve(2 * circuit.devices());
  for (const Regulator& regulator : circuit.regulators) state.push_back(regulator.tap);
  for (const CapacitorControl& capacitor : circuit.capacitors) state.push_back(capacitor.closed_steps);
  state.resize(2 * state.size());
  return state;
}

bool same_state(std::span<const double> a, std::span<const double> b) {
  return std::ranges::equal(a, b, [](double x, double y) { return std::abs(x - y) < kSameSetting; });
}

void device_weights(const Circuit& circuit, std::span<const double> state, std::span<double> weights) {
  int device = 0;
  for (const Regulator& regulator : circuit.regulators) {
    const double now = 1 / state[device];
    const double stored = 1 / regulator.tap;
    weights[2 * device] = now - stored;
    weights[2 * device++ + 1] = (now - stored) * (now + stored);
  }
  for (const CapacitorControl& capacitor : circuit.capacitors) {
    weights[2 * device] = state[device] - capacitor.closed_steps;
    weights[2 * device++ + 1] = 0;
  }
}

void Controller::begin(std::span<const double> start, double clock_s) {
  state.assign(start.begin(), start.end());
  history_ = state;
  waiting_.clear();
  hour_ = clock_s / 3600;
  if (hour_ > 24) hour_ -= 24 * std::ceil(hour_ / 24 - 1);  // midnight is hour 24
}

double Controller::plan(std::span<const Complex> sensors) {
  wishes_.clear();
  margin_ = kInfinity;
  const int regulators = static_cast<int>(circuit_->regulators.size());
  for (int device = 0; taps_ && device < regulators; ++device) plan_regulator(device, sensors);
  for (int device = regulators; shunts_ && device < circuit_->devices(); ++device)
    plan_capacitor(device, sensors);
  return margin_;
}

// `scale` is what the value changes by with an error of 1 p.u.
bool Controller::exceeds(double value, double threshold, double scale) {
  if (const double distance = std::abs(value - threshold); distance < margin_ * scale)
    margin_ = distance / scale;
  return value > threshold;
}

void Controller::plan_regulator(int device, std::span<const Complex> sensors) {
  const Regulator& regulator = circuit_->regulators[device];
  const Sensing& sensing = regulator.sensing;
  if (regulator.most_steps == 0) return;
  const int memory = circuit_->devices() + device;
  const bool reversed = state[memory] != 0;
  if (regulator.reversal != Regulator::Reversal::kNever) {
    const Complex kva = sensed_kva(sensing, sensors);
    if (exceeds(reversed ? -kva.real() : kva.real(), regulator.reversal_kw, kFlowPerVoltage * magnitude(kva)))
      wishes_.push_back({memory, reversed ? 0.0 : 1.0, regulator.reversal_delay});
    if (reversed && !std::isnan(regulator.neutral_delay)) {
      wish_tap(device, std::nearbyint((1 - state[device]) / regulator.tap_step), regulator.neutral_delay);
      return;
    }
  }

  const Regulator::Target& target = reversed ? regulator.reverse : regulator.forward;
  const bool turned = reversed && regulator.reversal == Regulator::Reversal::kTurnsRound;
  const std::size_t phase = picked_phase(sensing.voltages, sensing.voltage_pick, sensors);
  const Complex voltage = sensors[sensing.voltages[phase]];
  const Complex current = sensing.currents.empty() ? 0 : sensors[sensing.currents[phase]];
  double volts = target.compensation_z == 0 ? magnitude(voltage + target.compensation * current)
                                            : magnitude(voltage) - target.compensation_z * magnitude(current);
  if (turned) volts /= state[device];

  double boost = target.volts - volts;
  bool acts = exceeds(std::abs(boost), target.band / 2, volts);
  if (regulator.limit_volts > 0) {
    const double local =
        magnitude(regulator.limited_sensor < 0 ? voltage : sensors[regulator.limited_sensor]);
    if (exceeds(local, regulator.limit_volts, local)) {
      boost = regulator.limit_volts - local;
      acts = true;
    }
  }
  if (!acts) return;

  const double volts_per_step = (turned ? -1 : 1) * regulator.volts_per_tap * regulator.tap_step;
  const double wanted = std::nearbyint(boost / volts_per_step);
  for (const double side : {-1.0, 1.0}) {
    if (steps_taken(regulator, wanted + side) != steps_taken(regulator, wanted))
      exceeds(boost, (wanted + side / 2) * volts_per_step, volts);
    else
      exceeds(boost, (wanted + 1.5 * side) * volts_per_step, volts);
  }
  double delay = regulator.delay;
  if (regulator.inverse_time) {
    delay /= std::min(10.0, 2 * std::abs(regulator.forward.volts - volts) / regulator.forward.band);
    margin_ = 0;
  }
  wish_tap(device, wanted, delay);
}

void Controller::wish_tap(int device, double steps, double delay) {
  const Regulator& regulator = circuit_->regulators[device];
  const double room = steps > 0 ? regulator.max_tap - state[device] : state[device] - regulator.min_tap;
  if (steps == 0 || room < kSameSetting) return;
  const double tap = state[device] + steps_taken(regulator, steps) * regulator.tap_step;
  wishes_.push_back({device, std::min(std::max(tap, regulator.min_tap), regulator.max_tap), delay});
}

void Controller::plan_capacitor(int device, std::span<const Complex> sensors) {
  using Kind = CapacitorControl::Kind;
  const CapacitorControl& control = circuit_->capacitors[device - circuit_->regulators.size()];
  const Sensing& sensing = control.sensing;
  const double closed = state[device];
  const bool can_open = closed > 0;
  const bool can_close = closed < control.steps;
  const double volts =
      sensing.voltages.empty() ? kNaN : picked_size(sensing.voltages, sensing.voltage_pick, sensors);
  bool opens = can_open && exceeds(volts, control.max_volts, volts);
  bool closes = !can_open && exceeds(control.min_volts, volts, volts);

  // `sign` is 1 where a high value closes a step.
  const auto compare = [&](double value, double sign, double scale) {
    opens = can_open && exceeds(sign * control.off, sign * value, scale);
    closes = can_close && exceeds(sign * value, sign * control.on, scale);
  };
  const Complex kva = sensed_kva(sensing, sensors);
  const double flow_scale = kFlowPerVoltage * magnitude(kva);
  if (opens || closes) {
    // The voltage overrides the rest.
  } else if (control.kind == Kind::kVoltage) {
    compare(volts, -1, volts);
  } else if (control.kind == Kind::kCurrent) {
    const double amps = picked_size(sensing.currents, sensing.current_pick, sensors);
    compare(amps, 1, kFlowPerVoltage * amps);
  } else if (control.kind == Kind::kKvar) {
    compare(kva.imag(), 1, flow_scale);
  } else if (control.kind == Kind::kPowerFactor) {
    const double factor = flow_scale > 0 ? std::abs(kva.real()) / magnitude(kva) : 1;
    compare(kva.imag() < 0 ? 2 - factor : factor, -1, kFlowPerVoltage);
    closes = closes && exceeds(kva.imag(), can_open ? control.next_kvar : control.first_kvar, flow_scale);
  } else {
    const bool overnight = control.off <= control.on;
    opens = can_open && (overnight ? control.off <= hour_ && hour_ < control.on
                                   : hour_ >= control.off || hour_ < control.on);
    closes = can_close && hour_ >= control.on && hour_ < (overnight ? 24 : control.off);
  }
  if (opens) {
    wishes_.push_back({device, closed - 1, control.off_delay});
  } else if (closes) {
    wishes_.push_back({device, closed + 1, control.on_delay + state[circuit_->devices() + device]});
  }
}

bool Controller::move() {
  // A device that has been waiting keeps the delay with which it began.
  for (Wish& wish : wishes_) {
    const auto earlier = std::ranges::find(waiting_, wish.slot, &Wish::slot);
    if (earlier != waiting_.end()) wish.delay = earlier->delay;
  }
  const double first = std::ranges::min(wishes_, {}, &Wish::delay).delay;
  const int devices = circuit_->devices();
  const int regulators = static_cast<int>(circuit_->regulators.size());
  waiting_.clear();
  for (const Wish& wish : wishes_) {
    if (wish.delay > first) {
      waiting_.push_back(wish);
      continue;
    }
    state[wish.slot] = wish.value;
    if (wish.slot < regulators || wish.slot >= devices || wish.value > 0) continue;
    const CapacitorControl& opened = circuit_->capacitors[wish.slot - regulators];
    if (opened.steps == 1) state[devices + wish.slot] = opened.dead_time;
  }
  // A state may be left by another way the second time: some loads remember which side of a jump they are on.
  int visits = 0;
  for (std::size_t k = 0; k < history_.size(); k += state.size())
    visits += same_state(state, std::span(history_).subspan(k, state.size()));
  history_.insert(history_.end(), state.begin(), state.end());
  return visits < 2 && history_.size() <= kMostMoves * state.size();
}

void Controller::let_pass(double seconds) {
  for (double& left : std::span(state).last(circuit_->capacitors.size()))
    left = std::max(left - seconds, 0.0);
}

}  // namespace gridlane::threephase
