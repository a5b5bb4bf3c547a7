// How taps, phase shifters and switched shunts move. The robust solver and the lanes call this one rule.
//
// In each round, every device that is out of its band moves towards it, and the power flow is solved again.
// The rule reads only the solution and fixed estimates, so both solvers take the same steps.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/powerflow/equations.hpp"
#include "gridlane/powerflow/outcome.hpp"

namespace gridlane {

// A solution, as the devices see it.
class DeviceView {
 public:
  virtual ~DeviceView() = default;
  [[nodiscard]] virtual Complex voltage(int bus) const = 0;
  [[nodiscard]] virtual bool is_held(int bus) const = 0;  // by a source that regulates
  [[nodiscard]] virtual bool is_on(int device) const = 0;
};

class EquationsView final : public DeviceView {
 public:
  explicit EquationsView(const Equations& equations) : equations_(equations) {}
  [[nodiscard]] Complex voltage(int bus) const override { return equations_.state.voltage[bus]; }
  [[nodiscard]] bool is_held(int bus) const override;
  [[nodiscard]] bool is_on(int device) const override { return equations_.model->device_on[device] != 0; }

 private:
  const Equations& equations_;
};

// Python's names follow this order.
enum class Standing : std::int8_t {
  kInBand,
  kAtLimit,
  kOverruled,  // a generator holds its bus outside the band
  kOutOfBand,  // it hunts, or has too little effect
  kOff,
};

// What a device controls, in p.u.
double controlled_value(const Grid& grid, const Device& device, double setting, const DeviceView& view);

Standing standing_of(const Grid& grid, int device, double setting, const DeviceView& view);

// Whether the options let it move.
inline bool is_free(const Device& device, const SolveOptions& options) {
  return device.kind == DeviceKind::kTap     ? options.taps
         : device.kind == DeviceKind::kShunt ? options.shunts
                                             : options.phase_shifters;
}

struct Move {
  int device;
  double from;
};

class DeviceRule {
 public:
  // `gains` has, per device, what `device_gains` gives.
  DeviceRule(const Grid& grid, std::span<const double> gains, const SolveOptions& options);

  [[nodiscard]] bool has_devices() const { return !free_.empty(); }

  // Forgets the rounds of the last solution.
  void begin();

  // One round: changes `settings`, and returns what has moved. Nothing, once the rounds have run out.
  std::span<const Move> adjust(const DeviceView& view, std::span<double> settings);

  // Until the next `begin`.
  void lock(int device);

  // For a case that has no solution: puts in the whole of every shunt whose bus has sagged at the best point
  // found. Returns whether any has moved.
  bool support(const DeviceView& view, std::span<double> settings) const;

  void note_unsettled(const DeviceView& view, std::span<const double> settings, Outcome& outcome) const;

 private:
  struct Memory {
    double error = 0, value = 0, setting = 0;  // before its last move
    double gain = 0;                           // 0 until it has moved
    int direction = 0, steps = 0, reversals = 0;
    bool locked = false;
  };

  static double step(const Device& device, Memory& memory, double setting, double error, double gain);
  static double slide(const Device& device, Memory& memory, double setting, double value, double error,
                      double gain);

  const Grid* grid_;
  std::span<const double> gains_;
  std::vector<int> free_;  // taps before shunts
  std::vector<Memory> memory_;
  std::vector<Move> moves_;
  std::vector<int> moved_for_;  // per bus: the last round in which a step was taken for its voltage
  int round_ = 0, first_round_ = 0;
};

}  // namespace gridlane
