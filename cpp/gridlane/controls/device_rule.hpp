// How taps, phase shifters and switched shunts move. The single solver and the lanes call this one rule.
//
// In each round, every device that is out of its band moves towards it, and the power flow is solved again.
// The rule reads only a DeviceView, so both solvers take the same steps, after an outage as in the edited
// network.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "gridlane/controls/device_gains.hpp"
#include "gridlane/powerflow/outcome.hpp"

namespace gridlane {

// Python's names follow this order.
enum class ControlStatus : std::int8_t {
  kInBand,
  kAtLimit,
  kOverruled,  // a generator holds its bus outside the band
  kOutOfBand,  // it hunts, or has too little effect
  kOff,
};

// What a device controls, in p.u.
double controlled_value(const Grid& grid, const Device& device, double setting, const DeviceView& view);

ControlStatus control_status(const Grid& grid, int device, double setting, const DeviceView& view);

// Whether the options let it move.
inline bool is_free(const Device& device, const SolveOptions& options) {
  return device.kind == DeviceKind::kTap     ? options.taps
         : device.kind == DeviceKind::kShunt ? options.shunts
                                             : options.phase_shifters;
}

class DeviceRule {
 public:
  DeviceRule(const Grid& grid, const SolveOptions& options);

  [[nodiscard]] DeviceGains& gains() { return gains_; }

  // Forgets the rounds of the last solution.
  void begin();

  // One round: changes `settings`, and returns what has moved. Nothing, once the rounds have run out.
  std::span<const Move> adjust(const DeviceView& view, std::span<double> settings);

  // Until the next `begin`.
  void lock(int device);

  // For a case that has no solution: the devices of one kind whose bus has sagged at the best point found go
  // to the end of their range, where they would have gone as the load grew. Returns whether any has moved.
  bool support(const DeviceView& view, DeviceKind kind, std::span<double> settings) const;

  void note_unsettled(const DeviceView& view, std::span<const double> settings, Outcome& outcome) const;

 private:
  struct Memory {
    double error = 0, value = 0, setting = 0;  // before its last move
    std::optional<double> gain;                // as estimated
    double seen_gain = 0;                      // by its moves; 0 until it has moved
    int direction = 0, steps = 0, reversals = 0;
    bool locked = false;
  };

  double estimate_gain(const DeviceView& view, int index);
  static double step(const Device& device, Memory& memory, double setting, double error, double gain);
  static double slide(const Device& device, Memory& memory, double setting, double value, double error,
                      double gain);

  const Grid* grid_;
  DeviceGains gains_;
  std::vector<int> free_;  // taps before shunts
  SparseRows holding_;     // per bus: the places in `free_` of those that hold it
  std::vector<Memory> memory_;
  std::vector<Move> moves_;
  std::vector<int> moved_for_;  // per bus: the last round in which a step was taken for its voltage
  int round_ = 0, first_round_ = 0;
};

}  // namespace gridlane
