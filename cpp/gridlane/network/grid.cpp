#include "gridlane/network/grid.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace gridlane {
namespace {

enum BusColumn : std::uint8_t { kType = 1, kPd, kQd, kGs, kBs, kVm = 7, kVa, kVmax = 11, kVmin };
enum GenColumn : std::uint8_t { kPg = 1, kQg, kQmax, kQmin, kVg, kGenStatus = 7 };
enum BranchColumn : std::uint8_t { kR = 2, kX, kB, kRateA, kTap = 8, kShift, kBranchStatus };

constexpr double kRadiansPerDegree = std::numbers::pi / 180;

double unless_nan(double value, double otherwise) { return std::isnan(value) ? otherwise : value; }

bool usable(const CaseTables& tables, std::int64_t bus) {
  return tables.bus(static_cast<int>(bus), kType) != static_cast<int>(BusType::kIsolated);
}

bool closed(const CaseTables& tables, int branch) {
  return tables.branch(branch, kBranchStatus) > 0 && usable(tables, tables.from_bus[branch]) &&
         usable(tables, tables.to_bus[branch]);
}

std::vector<std::pair<int, int>> edges(const CaseTables& tables) {
  std::vector<std::pair<int, int>> result;
  result.reserve(tables.branch.rows);
  for (int k = 0; k < tables.branch.rows; ++k) {
    if (closed(tables, k)) result.emplace_back(tables.from_bus[k], tables.to_bus[k]);
  }
  return result;
}

Bus read_bus(const CaseTables& tables, int row) {
  const auto at = [&](int column) { return tables.bus(row, column); };
  const bool stored = at(kVm) > 0 && std::isfinite(at(kVm));
  return {.type = static_cast<BusType>(static_cast<int>(at(kType))),
          .load = Complex(at(kPd), at(kQd)) / tables.base_mva,
          .shunt = Complex(at(kGs), at(kBs)) / tables.base_mva,
          .stored_vm = stored ? at(kVm) : 1,
          .stored_angle = std::isfinite(at(kVa)) ? at(kVa) * kRadiansPerDegree : 0,
          .vm_min = at(kVmin) > 0 ? at(kVmin) : 0,
          .vm_max = at(kVmax) > 0 ? at(kVmax) : kInfinity};
}

void read_branch(const CaseTables& tables, const Pattern& pattern, int row, Branch& branch) {
  const auto at = [&](int column) { return tables.branch(row, column); };

  branch.from = pattern.position[tables.from_bus[row]];
  branch.to = pattern.position[tables.to_bus[row]];
  branch.from_entry = branch.to_entry = -1;
  branch.rating = at(kRateA) > 0 ? at(kRateA) / tables.base_mva : kInfinity;
  branch.in_service = closed(tables, row);
  if (!branch.in_service) return;

  const Complex impedance = at_least_a_switch({at(kR), at(kX)});
  branch.series = reciprocal(impedance);
  branch.charging = at(kB);
  if (const Table& extra = tables.branch_shunts; extra.rows > 0) {
    branch.from_shunt = {extra(row, 0), extra(row, 1)};
    branch.to_shunt = {extra(row, 2), extra(row, 3)};
  }
  branch.reactance = impedance.imag();
  branch.tap = at(kTap) == 0 ? 1 : std::abs(at(kTap));
  branch.shift = at(kShift) * kRadiansPerDegree + (at(kTap) < 0 ? std::numbers::pi : 0);
  static_cast<BranchAdmittance&>(branch) = branch_admittance(branch, branch.tap, branch.shift);
  if (branch.from != branch.to) {
    branch.from_entry = pattern.neighbours.find(branch.from, branch.to);
    branch.to_entry = pattern.neighbours.find(branch.to, branch.from);
  }
}

Generator read_generator(const CaseTables& tables, const Pattern& pattern, int row) {
  const auto at = [&](int column) { return tables.gen(row, column); };
  const double q_min = unless_nan(at(kQmin), -kInfinity) / tables.base_mva;
  const double q_max = unless_nan(at(kQmax), kInfinity) / tables.base_mva;
  const int bus = pattern.position[tables.gen_bus[row]];
  const bool regulation = tables.regulation.rows > 0;
  return {.bus = bus,
          .regulated_bus = regulation ? pattern.position[static_cast<int>(tables.regulation(row, 0))] : bus,
          .output = Complex(at(kPg), std::isfinite(at(kQg)) ? at(kQg) : 0) / tables.base_mva,
          .q_min = std::min(q_min, q_max),
          .q_max = std::max(q_min, q_max),
          .set_point = at(kVg),
          .reactive_weight = regulation ? tables.regulation(row, 1) : 0,
          .slack_weight = tables.slack_weights.rows > 0 ? tables.slack_weights(row, 0) : 0,
          .in_service = at(kGenStatus) > 0 && usable(tables, tables.gen_bus[row])};
}

}  // namespace

Grid::Grid(const CaseTables& tables)
    : base_mva(tables.base_mva), bus_count(tables.bus.rows), pattern(tables.bus.rows, edges(tables)) {
  buses.resize(size());
  for (int row = 0; row < size(); ++row) buses[pattern.position[row]] = read_bus(tables, row);
  const Table& shares = tables.load_shares;
  load_shares.resize(shares.rows);
  for (int row = 0; row < shares.rows; ++row) {
    load_shares[pattern.position[row]] = {{shares(row, 0), shares(row, 1)}, {shares(row, 2), shares(row, 3)}};
  }
  branches.resize(tables.branch.rows);
  for (int row = 0; row < tables.branch.rows; ++row) read_branch(tables, pattern, row, branches[row]);
  generators.reserve(tables.gen.rows);
  for (int row = 0; row < tables.gen.rows; ++row) generators.push_back(read_generator(tables, pattern, row));
}

}  // namespace gridlane
