// A solution, as taps, phase shifters and switched shunts see it: from the single solver or from one lane.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

// What is switched on. Buses that are dead may be listed too.
struct Topology {
  explicit Topology(const Model& model) : branch_on(model.branch_on), references(model.references) {
    for (const Source& source : model.sources) source_buses.push_back(source.bus);
  }
  bool operator==(const Topology&) const = default;

  std::vector<std::uint8_t> branch_on;
  std::vector<int> references, source_buses;
};

class DeviceView {
 public:
  virtual ~DeviceView() = default;
  [[nodiscard]] virtual Complex voltage(int bus) const = 0;
  [[nodiscard]] virtual bool is_held(int bus) const = 0;  // by a source that regulates
  [[nodiscard]] virtual bool is_on(int device) const = 0;
  [[nodiscard]] virtual Topology topology() const = 0;
};

class EquationsView final : public DeviceView {
 public:
  explicit EquationsView(const Equations& equations) : equations_(equations), model_(*equations.model) {}

  [[nodiscard]] Complex voltage(int bus) const override { return equations_.state.voltage[bus]; }
  [[nodiscard]] bool is_held(int bus) const override {
    const int group = model_.group_holding(bus);
    return group < 0 ? (equations_.held[bus] & kMagnitudeHeld) != 0 : equations_.group_regulates(group);
  }
  [[nodiscard]] bool is_on(int device) const override { return model_.device_on[device] != 0; }
  [[nodiscard]] Topology topology() const override { return Topology(model_); }

 private:
  const Equations& equations_;
  const Model& model_;
};

struct Move {
  int device;
  double from, to;
};

}  // namespace gridlane
