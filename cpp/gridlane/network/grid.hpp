// A network's data in per unit, with the buses in the order of elimination. Immutable once made.
#pragma once

#include <cstdint>
#include <limits>
#include <span>
#include <vector>

#include "gridlane/linalg/pattern.hpp"
#include "gridlane/network/branch.hpp"
#include "gridlane/network/case_tables.hpp"

namespace gridlane {

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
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
};

struct Generator {
  int bus, regulated_bus;
  Complex output;
  double p_min, p_max, q_min, q_max, set_point;
  double reactive_weight, slack_weight;
  bool in_service;
};

struct Grid {
  explicit Grid(const CaseTables& tables);

  // Arrays inside the core have `size()` entries. Those past the file's `bus_count` rows (by
  // Pattern::file_row) are no buses but stand for remote regulation, and count as isolated.
  [[nodiscard]] int size() const { return pattern.size; }

  [[nodiscard]] std::span<const int> units_at(int bus) const { return units.row(bus); }

  double base_mva;
  int bus_count;
  Pattern pattern;
  std::vector<Bus> buses;
  std::vector<LoadShares> load_shares;  // empty if every load is constant power
  std::vector<Branch> branches;         // these two keep the file's order
  std::vector<Generator> generators;
  SparseRows units;                  // the generators of each bus
  std::vector<int> regulation_node;  // per bus that a unit may hold from afar; empty if there is none

 private:
  Grid(const CaseTables& tables, const std::vector<ExtraNode>& regulation_nodes);
};

}  // namespace gridlane
