// A case as Python hands it over.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <span>

namespace gridlane {

// Row-major numbers in MATPOWER's column order.
struct Table {
  const double* values = nullptr;
  int rows = 0;
  int columns = 0;

  double operator()(int row, int column) const { return values[std::ptrdiff_t{row} * columns + column]; }
};

// A validated case. The tables from `load_shares` on may have no rows; Python's Network describes them.
struct CaseTables {
  double base_mva;
  Table bus, gen, branch;
  std::span<const std::int64_t> gen_bus, from_bus, to_bus;      // rows of the bus table
  Table load_shares, regulation, branch_shunts, slack_weights;  // all name their buses by row
  Table gen_roles{}, reactive_shares{}, current_ratings{};
  Table branch_controls{}, impedance_tables{}, switched_shunts{};
  bool shunts_as_sources = false;  // see Device::generator
  Table dc_lines{};
  bool q_by_mw = false;  // see Grid
  // Rows that the tables have in service, but that are off until a case switches them on.
  std::span<const std::int64_t> spare_branches{}, spare_units{};
};

enum class BusType : std::uint8_t { kPQ = 1, kPV, kReference, kIsolated };

// As Python's gen_roles has them, but for the last.
enum class UnitRole : std::uint8_t { kPlant, kNeverSlack, kFixedInjection, kShunt };

inline UnitRole unit_role(const CaseTables& tables, int generator) {
  return tables.gen_roles.rows == 0 ? UnitRole::kPlant
                                    : static_cast<UnitRole>(static_cast<int>(tables.gen_roles(generator, 0)));
}

namespace matpower {

enum BusColumn : std::uint8_t { kType = 1, kPd, kQd, kGs, kBs, kVm = 7, kVa, kVmax = 11, kVmin };
enum GenColumn : std::uint8_t { kPg = 1, kQg, kQmax, kQmin, kVg, kGenStatus = 7, kPmax, kPmin };
enum BranchColumn : std::uint8_t { kR = 2, kX, kB, kRateA, kTap = 8, kShift, kBranchStatus };

}  // namespace matpower

inline BusType bus_type(const CaseTables& tables, std::int64_t bus) {
  return static_cast<BusType>(static_cast<int>(tables.bus(static_cast<int>(bus), matpower::kType)));
}

inline bool is_closed(const CaseTables& tables, int branch) {
  return tables.branch(branch, matpower::kBranchStatus) > 0 &&
         bus_type(tables, tables.from_bus[branch]) != BusType::kIsolated &&
         bus_type(tables, tables.to_bus[branch]) != BusType::kIsolated;
}

// A closed switch: under 1e-6 p.u. on 100 MVA, and with no ratio. Its two buses have one voltage.
inline bool is_tie(const CaseTables& tables, int branch) {
  const auto at = [&](int column) { return tables.branch(branch, column); };
  const bool plain = (at(matpower::kTap) == 0 || at(matpower::kTap) == 1) && at(matpower::kShift) == 0 &&
                     (tables.branch_controls.rows == 0 || tables.branch_controls(branch, 0) == 0);
  return plain && std::abs(at(matpower::kR)) + std::abs(at(matpower::kX)) < 1e-8 * tables.base_mva;
}

inline bool is_running(const CaseTables& tables, int generator) {
  return tables.gen(generator, matpower::kGenStatus) > 0 &&
         bus_type(tables, tables.gen_bus[generator]) != BusType::kIsolated;
}

}  // namespace gridlane
