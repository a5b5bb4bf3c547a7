// A network's data in per unit, with the buses in the order of elimination. Immutable once made.
#pragma once

#include <complex>
#include <cstdint>
#include <limits>
#include <span>
#include <vector>

#include "gridlane/linalg/pattern.hpp"

namespace gridlane {

using Complex = std::complex<double>;
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kInfinity = std::numeric_limits<double>::infinity();

// A smaller impedance, zero included, is a closed switch and gets this reactance. Its drop is far below
// any tolerance, and its flow still has seven digits.
constexpr double kSmallestImpedance = 1e-10;
constexpr double kSwitchReactance = 1e-9;

// std::norm takes a square root in some libraries.
inline double squared(Complex z) { return z.real() * z.real() + z.imag() * z.imag(); }

// Row-major numbers in MATPOWER's column order.
struct Table {
  const double* values = nullptr;
  int rows = 0;
  int columns = 0;

  double operator()(int row, int column) const { return values[std::ptrdiff_t{row} * columns + column]; }
};

// A validated case. The last four tables may have no rows; Python's Network describes them.
struct CaseTables {
  double base_mva;
  Table bus, gen, branch;
  std::span<const std::int64_t> gen_bus, from_bus, to_bus;      // rows of the bus table
  Table load_shares, regulation, branch_shunts, slack_weights;  // regulation names its buses by row
};

enum class BusType : std::uint8_t { kPQ = 1, kPV, kReference, kIsolated };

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

struct Branch {
  int from, to;
  Complex ff, ft, tf, tt;        // currents into the branch: I_from = ff V_from + ft V_to, and so on
  Complex from_sum, to_sum;      // ff + ft and tf + tt, free of the rounding of a huge admittance
  Complex series;                // 1 / (r + jx)
  double reactance, tap, shift;  // the tap and the shift, in radians, are on the from side
  double rating;                 // infinite if there is none
  int from_entry, to_entry;      // of ft and tf in Pattern::neighbours; -1 if open, or a loop on one bus
  bool in_service;
};

struct Generator {
  int bus, regulated_bus;
  Complex output;
  double q_min, q_max, set_point;
  double reactive_weight, slack_weight;
  bool in_service;
};

struct Grid {
  explicit Grid(const CaseTables& tables);

  [[nodiscard]] int size() const { return pattern.size; }

  double base_mva;
  Pattern pattern;
  std::vector<Bus> buses;
  std::vector<LoadShares> load_shares;  // empty if every load is constant power
  std::vector<Branch> branches;         // these two keep the file's order
  std::vector<Generator> generators;
};

struct BranchFlow {
  Complex from, to;  // power into the branch at each end
};

inline BranchFlow branch_flow(const Branch& branch, Complex from, Complex to) {
  return {from * std::conj(branch.from_sum * from + branch.ft * (to - from)),
          to * std::conj(branch.to_sum * to + branch.tf * (from - to))};
}

}  // namespace gridlane
