// A case as Python hands it over.
#pragma once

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

inline bool is_running(const CaseTables& tables, int generator) {
  return tables.gen(generator, matpower::kGenStatus) > 0 &&
         bus_type(tables, tables.gen_bus[generator]) != BusType::kIsolated;
}

}  // namespace gridlane
