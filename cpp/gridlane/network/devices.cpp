#include "gridlane/network/devices.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/network/grid.hpp"

namespace gridlane {
namespace {

enum class ControlColumn : std::uint8_t {
  kControl,
  kHeldBus,
  kBandLow,
  kBandHigh,
  kLowest,
  kHighest,
  kPositions,
  kDirection,
  kDropR,
  kDropX,
  kTable,
  kAtToEnd,
  kShuntsInside,
};
enum class ShuntColumn : std::uint8_t {
  kBus,
  kHeldBus,
  kBandLow,
  kBandHigh,
  kContinuous,
  kPresent,
  kConductance,
  kLevelCount,
  kLevels,
};

constexpr std::size_t kMostNearBuses = 100;
constexpr double kNarrowestBand = 1e-6;
constexpr double kTightCoupling = 1e4;  // p.u. of admittance: two sources so close would fight

std::vector<double> even_levels(const Device& device, int count) {
  std::vector<double> levels(count);
  for (int k = 0; k < count; ++k) {
    const double along = k / (count - 1.0);
    levels[k] = device.at_to_end ? 1 / std::lerp(1 / device.lowest, 1 / device.highest, along)
                                 : std::lerp(device.lowest, device.highest, along);
  }
  return levels;
}

Device read_branch_control(const CaseTables& tables, const Grid& grid, int row) {
  using enum ControlColumn;
  const auto at = [&](ControlColumn column) { return tables.branch_controls(row, static_cast<int>(column)); };
  const Branch& branch = grid.branches[row];
  const auto controlled = static_cast<Controlled>(static_cast<int>(at(kControl)));
  const bool shifts = controlled == Controlled::kActivePower;
  const bool on_voltage = controlled == Controlled::kVoltage;
  const double band_unit = on_voltage ? 1 : 1 / tables.base_mva;
  const double unit = shifts ? kRadiansPerDegree : 1;
  Device device{.kind = shifts ? DeviceKind::kPhaseShifter : DeviceKind::kTap,
                .controlled = controlled,
                .row = row,
                .bus = branch.from,
                .held_bus = on_voltage ? grid.pattern.position[static_cast<int>(at(kHeldBus))] : -1,
                .band_low = at(kBandLow) * band_unit,
                .band_high = at(kBandHigh) * band_unit,
                .stored = shifts ? branch.shift : branch.tap,
                .lowest = at(kLowest) * unit,
                .highest = at(kHighest) * unit,
                .drop = {at(kDropR), at(kDropX)},
                .at_to_end = !shifts && at(kAtToEnd) != 0,
                .shunts_inside = !shifts && at(kShuntsInside) != 0};
  device.levels = even_levels(device, static_cast<int>(at(kPositions)));
  const bool raises = at(kDirection) == 0 ? device.held_bus == branch.from : at(kDirection) > 0;
  device.direction = on_voltage && raises ? 1 : -1;
  const Table& points = tables.impedance_tables;
  for (int k = 0; at(kTable) != 0 && k < points.rows; ++k) {
    if (points(k, 0) == at(kTable))
      device.impedances.push_back({points(k, 1) * unit, {points(k, 2), points(k, 3)}});
  }
  return device;
}

Device read_shunt(const CaseTables& tables, const Grid& grid, int row) {
  using enum ShuntColumn;
  const auto at = [&](ShuntColumn column, int later = 0) {
    return tables.switched_shunts(row, static_cast<int>(column) + later);
  };
  std::vector<double> levels(static_cast<int>(at(kLevelCount)));
  for (int k = 0; k < std::ssize(levels); ++k) levels[k] = at(kLevels, k) / tables.base_mva;
  return {.kind = DeviceKind::kShunt,
          .controlled = Controlled::kVoltage,
          .row = row,
          .bus = grid.pattern.position[static_cast<int>(at(kBus))],
          .held_bus = grid.pattern.position[static_cast<int>(at(kHeldBus))],
          .band_low = at(kBandLow),
          .band_high = at(kBandHigh),
          .stored = at(kPresent) / tables.base_mva,
          .lowest = levels.front(),
          .highest = levels.back(),
          .levels = at(kContinuous) != 0 ? std::vector<double>{} : levels,
          .conductance = at(kConductance)};
}

Complex impedance_factor(const std::vector<ImpedancePoint>& points, double setting) {
  if (points.empty()) return 1;
  const auto next = std::ranges::upper_bound(points, setting, {}, &ImpedancePoint::setting);
  if (next == points.begin() || next == points.end())
    return next == points.end() ? points.back().factor : next->factor;
  const ImpedancePoint& last = next[-1];
  return last.factor +
         (next->factor - last.factor) * ((setting - last.setting) / (next->setting - last.setting));
}

// The unit's bus, and those that are nearer to it than the bus that it regulates. A source on one of them
// could hide that bus from the unit.
std::vector<int> buses_before(const Pattern& pattern, int own, int regulated) {
  std::vector<int> found{own};
  for (std::size_t first = 0; own != regulated && first < found.size() && found.size() < kMostNearBuses;) {
    const std::size_t end = found.size();
    for (; first < end; ++first) {
      const int bus = found[first];
      for (int k = pattern.neighbours.start[bus]; k < pattern.neighbours.start[bus + 1]; ++k) {
        const int next = pattern.neighbours.column[k];
        if (next == regulated) return {found.begin(), found.begin() + static_cast<std::ptrdiff_t>(end)};
        if (std::ranges::count(found, next) == 0) found.push_back(next);
      }
    }
  }
  return found;
}

}  // namespace

std::vector<Device> read_devices(const CaseTables& tables, const Grid& grid) {
  std::vector<Device> devices;
  for (int row = 0; row < tables.branch_controls.rows; ++row) {
    if (tables.branch_controls(row, 0) != 0 && grid.branches[row].in_service)
      devices.push_back(read_branch_control(tables, grid, row));
  }
  for (int row = 0; row < tables.switched_shunts.rows; ++row)
    devices.push_back(read_shunt(tables, grid, row));
  return devices;
}

void add_shunt_sources(Grid& grid) {
  std::vector<bool> taken(grid.size(), false);
  for (const Generator& unit : grid.generators) {
    if (!unit.in_service) continue;
    taken[unit.regulated_bus] = true;
    for (const int bus : buses_before(grid.pattern, unit.bus, unit.regulated_bus)) taken[bus] = true;
  }
  for (const Branch& branch : grid.branches) {
    if (branch.in_service && std::abs(branch.series) > kTightCoupling)
      taken[branch.from] = taken[branch.to] = true;
  }
  for (Device& device : grid.devices) {
    Bus& bus = grid.buses[device.bus];
    const bool holds_a_point = device.held_bus == device.bus &&
                               device.band_high - device.band_low < kNarrowestBand && device.band_low > 0;
    if (device.kind != DeviceKind::kShunt || !device.is_continuous() || !holds_a_point ||
        device.conductance != 0 || taken[device.bus] || bus.type == BusType::kIsolated) {
      continue;
    }
    taken[device.bus] = true;
    bus.type = BusType::kPV;
    bus.shunt -= device.shunt_at(device.stored);
    device.generator = static_cast<int>(grid.generators.size());
    grid.generators.push_back({.bus = device.bus,
                               .regulated_bus = device.bus,
                               .output = 0,
                               .p_min = 0,
                               .p_max = 0,
                               .q_min = device.lowest,
                               .q_max = device.highest,
                               .set_point = device.band_low,
                               .reactive_weight = 0,
                               .slack_weight = 0,
                               .in_service = true,
                               .role = UnitRole::kShunt,
                               .dependence = {0, 1}});
  }
}

// A winding at the to end, of ratio u, acts as a tap of 1 / u before a circuit whose admittances go with 1 /
// u^2.
Branch branch_at(const Branch& stored, const Device& device, double setting) {
  Branch branch = stored;
  if (setting == device.stored) return branch;
  (device.kind == DeviceKind::kTap ? branch.tap : branch.shift) = setting;
  branch.series *=
      impedance_factor(device.impedances, device.stored) / impedance_factor(device.impedances, setting);
  const double growth = (branch.tap * branch.tap) / (stored.tap * stored.tap);
  if (device.at_to_end) {
    branch.series *= growth;
    branch.charging *= growth;
  }
  if (device.shunts_inside) device.at_to_end ? branch.to_shunt *= growth : branch.from_shunt /= growth;
  static_cast<BranchAdmittance&>(branch) = branch_admittance(branch, branch.tap, branch.shift);
  return branch;
}

}  // namespace gridlane
