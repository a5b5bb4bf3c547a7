#include "gridlane/network/grid.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "gridlane/network/regulation_nodes.hpp"

namespace gridlane {
namespace {

double unless_nan(double value, double otherwise) { return std::isnan(value) ? otherwise : value; }

// `is_closed` of each branch. Most networks have no isolated bus, and then need no look at the branches'
// ends.
std::vector<std::uint8_t> closed_branches(const CaseTables& tables) {
  bool any_isolated = false;
  for (int bus = 0; bus < tables.bus.rows; ++bus) any_isolated |= bus_type(tables, bus) == BusType::kIsolated;
  std::vector<std::uint8_t> closed(tables.branch.rows);
  for (int k = 0; k < tables.branch.rows; ++k)
    closed[k] = any_isolated ? is_closed(tables, k) : tables.branch(k, matpower::kBranchStatus) > 0;
  return closed;
}

std::vector<std::pair<int, int>> edges(const CaseTables& tables, const std::vector<std::uint8_t>& closed) {
  std::vector<std::pair<int, int>> result(tables.branch.rows);
  auto next = result.begin();
  for (int k = 0; k < tables.branch.rows; ++k) {
    if (closed[k]) *next++ = {tables.from_bus[k], tables.to_bus[k]};
  }
  result.erase(next, result.end());
  return result;
}

Bus read_bus(const CaseTables& tables, int row) {
  const auto at = [&](int column) { return tables.bus(row, column); };
  const bool stored = at(matpower::kVm) > 0 && std::isfinite(at(matpower::kVm));
  return {.type = bus_type(tables, row),
          .load = Complex(at(matpower::kPd), at(matpower::kQd)) / tables.base_mva,
          .shunt = Complex(at(matpower::kGs), at(matpower::kBs)) / tables.base_mva,
          .stored_vm = stored ? at(matpower::kVm) : 1,
          .stored_angle = std::isfinite(at(matpower::kVa)) ? at(matpower::kVa) * kRadiansPerDegree : 0,
          .vm_min = at(matpower::kVmin) > 0 ? at(matpower::kVmin) : 0,
          .vm_max = at(matpower::kVmax) > 0 ? at(matpower::kVmax) : kInfinity};
}

void read_branch(const CaseTables& tables, const Pattern& pattern, int row, bool closed, Branch& branch) {
  const auto at = [&](int column) { return tables.branch(row, column); };

  branch.from = pattern.position[tables.from_bus[row]];
  branch.to = pattern.position[tables.to_bus[row]];
  branch.from_entry = branch.to_entry = -1;
  branch.rating = at(matpower::kRateA) > 0 ? at(matpower::kRateA) / tables.base_mva : kInfinity;
  branch.rates_current = tables.current_ratings.rows > 0 && tables.current_ratings(row, 0) != 0;
  if (branch.rates_current) branch.to_rating_ratio = tables.current_ratings(row, 0);
  branch.device = -1;
  branch.in_service = closed;
  if (!branch.in_service) return;

  const Complex impedance = at_least_a_switch({at(matpower::kR), at(matpower::kX)});
  branch.tie = is_tie(tables, row);
  branch.series = reciprocal(impedance);
  branch.charging = at(matpower::kB);
  if (const Table& extra = tables.branch_shunts; extra.rows > 0) {
    branch.from_shunt = {extra(row, 0), extra(row, 1)};
    branch.to_shunt = {extra(row, 2), extra(row, 3)};
  }
  branch.reactance = impedance.imag();
  branch.tap = at(matpower::kTap) == 0 ? 1 : std::abs(at(matpower::kTap));
  branch.shift = at(matpower::kShift) * kRadiansPerDegree + (at(matpower::kTap) < 0 ? std::numbers::pi : 0);
  static_cast<BranchAdmittance&>(branch) = branch_admittance(branch, branch.tap, branch.shift);
  if (branch.from != branch.to) {
    branch.from_entry = pattern.neighbours.find(branch.from, branch.to);
    branch.to_entry = pattern.neighbours.find(branch.to, branch.from);
  }
}

Generator read_generator(const CaseTables& tables, const Pattern& pattern, int row) {
  const auto at = [&](int column) { return tables.gen(row, column); };
  const double q_min = unless_nan(at(matpower::kQmin), -kInfinity) / tables.base_mva;
  const double q_max = unless_nan(at(matpower::kQmax), kInfinity) / tables.base_mva;
  const int bus = pattern.position[tables.gen_bus[row]];
  const Table& shares = tables.reactive_shares;
  const bool regulation = tables.regulation.rows > 0;
  return {
      .bus = bus,
      .regulated_bus = regulation ? pattern.position[static_cast<int>(tables.regulation(row, 0))] : bus,
      .output = Complex(at(matpower::kPg), std::isfinite(at(matpower::kQg)) ? at(matpower::kQg) : 0) /
                tables.base_mva,
      .p_min = unless_nan(at(matpower::kPmin), -kInfinity) / tables.base_mva,
      .p_max = unless_nan(at(matpower::kPmax), kInfinity) / tables.base_mva,
      .q_min = std::min(q_min, q_max),
      .q_max = std::max(q_min, q_max),
      .set_point = at(matpower::kVg),
      .reactive_weight = regulation ? tables.regulation(row, 1) : 0,
      .slack_weight = tables.slack_weights.rows > 0 ? tables.slack_weights(row, 0) : 0,
      .in_service = is_running(tables, row),
      .role = unit_role(tables, row),
      .dependence = shares.rows > 0 ? VoltageDependence{shares(row, 0), shares(row, 1)} : VoltageDependence{},
      .dc_line = tables.dc_lines.rows > 0 ? static_cast<int>(tables.dc_lines(row, 0)) - 1 : -1};
}

}  // namespace

Grid::Grid(const CaseTables& tables, const Grid* like)
    : Grid(tables, like, regulation_nodes(tables), closed_branches(tables)) {}

Grid::Grid(const CaseTables& tables, const Grid* like, const std::vector<ExtraNode>& regulation_nodes,
           const std::vector<std::uint8_t>& closed)
    : base_mva(tables.base_mva),
      bus_count(tables.bus.rows),
      unit_count(tables.gen.rows),
      shared_pattern(Pattern::made_like(like ? like->shared_pattern : nullptr, bus_count,
                                        edges(tables, closed),
                                        {.last = {}, .extra_nodes = regulation_nodes})),
      q_by_mw(tables.q_by_mw) {
  buses.resize(size(), {BusType::kIsolated, 0, 0, 1, 0, 0, kInfinity});
  for (int row = 0; row < bus_count; ++row) buses[pattern.position[row]] = read_bus(tables, row);
  const Table& shares = tables.load_shares;
  load_shares.resize(shares.rows > 0 || tables.reactive_shares.rows > 0 ? size() : 0);
  for (int row = 0; row < shares.rows; ++row) {
    load_shares[pattern.position[row]] = {{shares(row, 0), shares(row, 1)}, {shares(row, 2), shares(row, 3)}};
  }
  static const Branch blank{};  // GCC copies this faster than it clears a new one
  branches.reserve(tables.branch.rows);
  for (int row = 0; row < tables.branch.rows; ++row)
    read_branch(tables, pattern, row, closed[row], branches.emplace_back(blank));
  generators.reserve(tables.gen.rows);
  for (int row = 0; row < tables.gen.rows; ++row) generators.push_back(read_generator(tables, pattern, row));
  devices = read_devices(tables, *this);
  for (int k = 0; k < std::ssize(devices); ++k) {
    if (devices[k].kind != DeviceKind::kShunt) branches[devices[k].row].device = k;
  }
  if (tables.shunts_as_sources) add_shunt_sources(*this);
  units = SparseRows::grouped(size(), static_cast<int>(generators.size()),
                              [&](int g) { return generators[g].bus; });
  for (const Generator& unit : generators) dc_line_count = std::max(dc_line_count, unit.dc_line + 1);
  dc_terminals = SparseRows::grouped(dc_line_count, unit_count, [&](int g) { return generators[g].dc_line; });
  for (const auto row : tables.spare_branches)
    branches[row].spare = std::exchange(branches[row].in_service, false);
  for (const auto row : tables.spare_units)
    generators[row].spare = std::exchange(generators[row].in_service, false);
  regulation_node.resize(regulation_nodes.empty() ? 0 : size(), -1);
  for (int k = 0; k < std::ssize(regulation_nodes); ++k)
    regulation_node[pattern.position[regulation_nodes[k].neighbours[0]]] = pattern.position[bus_count + k];
}

}  // namespace gridlane
