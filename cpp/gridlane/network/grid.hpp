// A network's data in per unit, with the buses in the order of elimination. Immutable once made.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <numbers>
#include <span>
#include <vector>

#include "gridlane/linalg/pattern.hpp"
#include "gridlane/network/branch.hpp"
#include "gridlane/network/case_tables.hpp"
#include "gridlane/network/devices.hpp"

namespace gridlane {

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kRadiansPerDegree = std::numbers::pi / 180;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

struct Bus {
  BusType type;
  Complex load, shunt;
  double stored_vm, stored_angle;
  double vm_min, vm_max;
};

// load(v) = load(1) (1 + current (v - 1) + admittance (v^2 - 1)), for P (real) and Q (imaginary) apart.
struct LoadShares {
  Complex current, admittance;
};

// With its admittances at the file's tap and shift.
struct Branch : BranchCircuit, BranchAdmittance {
  int from, to;
  double reactance, tap, shift;  // the tap and the shift, in radians, are on the from side
  double rating;                 // infinite if there is none
  int from_entry, to_entry;      // of ft and tf in Pattern::neighbours; -1 if open, or a loop on one bus
  bool in_service;
  bool rates_current;  // the rating then goes with the voltage at each end
  int device;          // in Grid::devices, or -1
  bool spare = false;  // open, but with admittances and a place in the pattern, so that a case may close it
  bool tie = false;    // see is_tie
  double to_rating_ratio = 1;  // of the to end's rating to `rating`: a transformer's currents may differ
};

// Of the heavier end; zero without a rating.
inline double loading_of(const Branch& branch, Complex from, Complex to) {
  const BranchFlow flow = branch_flow(branch, from, to);
  const auto square = [&](Complex power, Complex voltage) {
    return squared(power) / (branch.rates_current ? squared(voltage) : 1);
  };
  return std::sqrt(std::max(square(flow.from, from), square(flow.to / branch.to_rating_ratio, to))) /
         branch.rating;
}

// What a reactive power gains over its value at 1 p.u.: current (v - 1) + admittance (v^2 - 1).
struct VoltageDependence {
  double current = 0, admittance = 0;

  [[nodiscard]] bool any() const { return current != 0 || admittance != 0; }
  [[nodiscard]] double at(double square) const {
    return current * (std::sqrt(square) - 1) + admittance * (square - 1);
  }
  [[nodiscard]] double slope(double square) const {
    return current * std::sqrt(square) + 2 * admittance * square;
  }  // by ln v
  bool operator==(const VoltageDependence&) const = default;

  void add(double power, const VoltageDependence& shares) {
    if (!shares.any() || !std::isfinite(power)) return;
    current += power * shares.current;
    admittance += power * shares.admittance;
  }
};

struct Generator {
  // MATPOWER's dispatchable load, whose PMAX pandapower keeps just above zero. A DC terminal is none.
  [[nodiscard]] bool is_load() const { return p_min < 0 && p_max < 1e-9 && dc_line < 0; }
  [[nodiscard]] bool may_be_slack() const { return role == UnitRole::kPlant && dc_line < 0; }

  int bus, regulated_bus;
  Complex output;
  double p_min, p_max, q_min, q_max, set_point;
  double reactive_weight, slack_weight;
  bool in_service;
  UnitRole role;
  VoltageDependence dependence;  // as shares of its limits, or of its fixed reactive power
  int dc_line = -1;              // of which it is a terminal, in Grid::dc_terminals
  bool spare = false;            // off, but a case may start it
};

struct Grid {
  // If `like` has the same pattern, its ordering is not found again.
  explicit Grid(const CaseTables& tables, const Grid* like = nullptr);

  // Arrays inside the core have `size()` entries. Those past the file's `bus_count` rows (by
  // Pattern::file_row) are no buses but stand for remote regulation, and count as isolated.
  [[nodiscard]] int size() const { return pattern.size; }

  [[nodiscard]] bool has_shunt_sources() const { return std::ssize(generators) > unit_count; }
  [[nodiscard]] std::span<const int> units_at(int bus) const { return units.row(bus); }

  double base_mva;
  int bus_count;
  int unit_count;                                 // the file's generators; any after them stand for shunts
  std::shared_ptr<const Pattern> shared_pattern;  // with the grids that were made like this one
  const Pattern& pattern = *shared_pattern;
  std::vector<Bus> buses;
  std::vector<LoadShares> load_shares;  // empty if no injection depends on voltage
  std::vector<Branch> branches;         // these two keep the file's order
  std::vector<Generator> generators;
  std::vector<Device> devices;
  SparseRows units;         // the generators of each bus
  SparseRows dc_terminals;  // the generators of each DC line, which run and stop together
  int dc_line_count = 0;
  bool q_by_mw;  // a plant's units share its reactive power in proportion to their MW, as in PSS/E
  std::vector<int>
      regulation_node;  // per bus that a unit may hold from afar, or across a tie; empty if there is none

 private:
  Grid(const CaseTables& tables, const Grid* like, const std::vector<ExtraNode>& regulation_nodes,
       const std::vector<std::uint8_t>& closed);
};

// `settings` is per device, or empty for the stored ones.
inline Branch branch_with(const Grid& grid, int row, std::span<const double> settings) {
  const Branch& branch = grid.branches[row];
  return branch.device < 0 || settings.empty()
             ? branch
             : branch_at(branch, grid.devices[branch.device], settings[branch.device]);
}

}  // namespace gridlane
