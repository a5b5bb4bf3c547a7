#include "gridlane/controls/device_gains.hpp"

#include <cmath>
#include <utility>

namespace gridlane {
namespace {

constexpr double kGuessedImpedance = 0.1;  // p.u.; on the high side, so that a shunt moves gently

double conductance_of(const Branch& branch) { return std::sqrt(squared(branch.series)); }

}  // namespace

Conductances& DeviceGains::network_of(const DeviceView& view, DeviceKind kind) {
  if (!std::exchange(checked_, true) || !topology_) {
    if (Topology now = view.topology(); now != topology_) {
      topology_ = std::move(now);
      magnitudes_ = angles_ = std::nullopt;
    }
  }
  const bool of_angles = kind == DeviceKind::kPhaseShifter;
  std::optional<Conductances>& known = of_angles ? angles_ : magnitudes_;
  if (known) return *known;
  Conductances& network = known.emplace(grid_->pattern);
  for (std::size_t k = links_.size(); k < grid_->branches.size(); ++k) {
    const Branch& branch = grid_->branches[k];
    links_.emplace_back(branch.from_entry < 0 ? -1 : network.entry(branch.from, branch.to),
                        conductance_of(branch));
  }
  const Topology& topology = *topology_;  // NOLINT(bugprone-unchecked-optional-access)
  for (std::size_t k = 0; k < links_.size(); ++k) {
    const auto [entry, conductance] = links_[k];
    if (topology.branch_on[k] && entry >= 0) network.join(entry, conductance);
  }
  for (const int bus : of_angles ? topology.references : topology.source_buses) network.ground(bus);
  network.factorize();
  return network;
}

double DeviceGains::gain(const DeviceView& view, const Device& device) {
  Conductances& network = network_of(view, device.kind);
  if (device.held_bus >= 0 && network.is_grounded(device.held_bus))
    return device.kind == DeviceKind::kShunt ? kGuessedImpedance : device.direction;
  if (device.kind == DeviceKind::kShunt) return network.transfer(device.bus, -1, device.held_bus, -1);
  const Branch& branch = grid_->branches[device.row];
  const double y = conductance_of(branch);
  const double per_setting = device.kind == DeviceKind::kTap ? 1 / branch.tap : 1;
  if (device.controlled == Controlled::kVoltage)
    return per_setting * y * network.transfer(branch.from, branch.to, device.held_bus, -1);
  return per_setting * y * (y * network.transfer(branch.from, branch.to, branch.from, branch.to) - 1);
}

void DeviceGains::predict(const DeviceView& view, std::span<const Move> moves, std::span<Complex> voltage) {
  for (const DeviceKind kind : {DeviceKind::kTap, DeviceKind::kPhaseShifter}) {
    std::vector<double> x;
    for (const Move& move : moves) {
      const Device& device = grid_->devices[move.device];
      if (device.kind != kind) continue;
      const Branch& branch = grid_->branches[device.row];
      const double change = kind == DeviceKind::kTap ? std::log(move.to / move.from) : move.to - move.from;
      x.resize(voltage.size());
      x[branch.from] += conductance_of(branch) * change;
      x[branch.to] -= conductance_of(branch) * change;
    }
    if (x.empty()) continue;
    network_of(view, kind).solve(x);
    for (std::size_t bus = 0; bus < x.size(); ++bus)
      voltage[bus] *= kind == DeviceKind::kTap ? std::exp(x[bus]) : std::polar(1.0, x[bus]);
  }
}

}  // namespace gridlane
