// How far each device moves what it controls, per unit of its setting.
//
// The network is taken as conductances |y| along its closed branches, with ln V or the angle as potential.
// For ln V it is grounded at the sources, and for the angle at the references. A change d of a
// branch's ln(ratio) or shift acts as a current |y| d into its from bus and out of its to bus.
#pragma once

#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "gridlane/controls/device_view.hpp"
#include "gridlane/linalg/conductances.hpp"

namespace gridlane {

class DeviceGains {
 public:
  explicit DeviceGains(const Grid& grid) : grid_(&grid) {}

  // Before a view whose topology may be another.
  void forget() { checked_ = false; }

  // Of a device that holds a source's bus, it is a guess for the time when that source is at a limit.
  double gain(const DeviceView& view, const Device& device);

  // Moves the voltages as these moves will. Across a regulator of almost no impedance, Newton's method would
  // otherwise start from a huge current.
  void predict(const DeviceView& view, std::span<const Move> moves, std::span<Complex> voltage);

 private:
  Conductances& network_of(const DeviceView& view, DeviceKind kind);

  const Grid* grid_;
  std::optional<Topology> topology_;
  bool checked_ = false;
  std::optional<Conductances> magnitudes_, angles_;
  std::vector<std::pair<int, double>> links_;  // per branch: its entry in the factors or -1, and its |y|
};

}  // namespace gridlane
