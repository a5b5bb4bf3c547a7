#include "gridlane/network/model.hpp"

#include <algorithm>
#include <cassert>
#include <cmath>
#include <limits>
#include <numeric>

namespace gridlane {
namespace {

// Labels each bus with one bus of its connected part.
std::vector<int> connected_parts(const Grid& grid, const std::vector<std::uint8_t>& branch_on) {
  std::vector<int> leader(grid.size());
  std::iota(leader.begin(), leader.end(), 0);
  const auto find = [&](int bus) {
    while (leader[bus] != bus) bus = leader[bus] = leader[leader[bus]];
    return bus;
  };
  for (std::size_t k = 0; k < branch_on.size(); ++k) {
    if (!branch_on[k]) continue;
    const int from = find(grid.branches[k].from);
    const int to = find(grid.branches[k].to);
    leader[std::min(from, to)] = std::max(from, to);
  }
  for (int bus = grid.size() - 1; bus >= 0; --bus) leader[bus] = leader[leader[bus]];
  return leader;
}

}  // namespace

Model::Model(const Grid& data) : grid(&data) {
  branch_on.reserve(data.branches.size());
  for (const Branch& branch : data.branches) branch_on.push_back(branch.in_service);
  for (const Generator& generator : data.generators) generator_on.push_back(generator.in_service);
  build(nullptr);
}

Model::Model(const Model& intact, const Outage& outage)
    : grid(intact.grid),
      branch_on(intact.branch_on),
      generator_on(intact.generator_on),
      bus_losses(outage.at_buses) {
  for (const int branch : outage.branches) branch_on[branch] = 0;
  for (const int generator : outage.generators) generator_on[generator] = 0;
  build(&intact);
}

void Model::build(const Model* intact) {
  find_islands(intact);
  for (std::size_t k = 0; k < branch_on.size(); ++k) branch_on[k] &= live(grid->branches[k].from);
  for (std::size_t g = 0; g < generator_on.size(); ++g) generator_on[g] &= live(grid->generators[g].bus);
  find_sources();
  find_slack_groups();
  find_devices();
  assemble_admittances();
}

void Model::find_islands(const Model* intact) {
  const std::vector<int> part = connected_parts(*grid, branch_on);
  const auto was_reference = [&](int bus) {
    return intact ? (intact->held[bus] & kAngleHeld) != 0 : grid->buses[bus].type == BusType::kReference;
  };
  const auto by_file_order = [&](int bus) { return grid->pattern.file_row[bus]; };

  std::vector<int> candidates;  // buses that could be a reference
  for (std::size_t g = 0; g < generator_on.size(); ++g) {
    const int bus = grid->generators[g].bus;
    if (generator_on[g] && grid->generators[g].role == UnitRole::kPlant &&
        grid->buses[bus].type != BusType::kPQ)
      candidates.push_back(bus);
  }
  std::ranges::sort(candidates, {}, by_file_order);
  candidates.erase(std::unique(candidates.begin(), candidates.end()), candidates.end());

  std::vector<int> largest_part;  // per island of `intact`, among the parts that have a candidate
  if (intact) {
    std::vector<int> buses_in(size(), 0);
    int parts = 0;
    for (int bus = 0; bus < size(); ++bus) parts += intact->live(bus) && buses_in[part[bus]]++ == 0;
    split = parts > intact->islands;
    largest_part.assign(intact->islands, -1);
    for (const int bus : candidates) {
      int& largest = largest_part[intact->island[bus]];
      if (largest < 0 || buses_in[part[bus]] > buses_in[largest]) largest = part[bus];
    }
  }

  std::vector<int> island_of_part(size(), kDead);
  const auto add_reference = [&](int bus) {
    if (island_of_part[part[bus]] == kDead) island_of_part[part[bus]] = islands++;
    references.push_back(bus);
  };
  for (const int bus : candidates) {
    if (was_reference(bus)) add_reference(bus);
  }
  for (const int bus : candidates) {
    const bool survives = !intact || largest_part[intact->island[bus]] == part[bus];
    if (survives && island_of_part[part[bus]] == kDead) add_reference(bus);
  }
  std::ranges::sort(references, {}, by_file_order);

  island.resize(size());
  held.resize(size());
  for (int bus = 0; bus < size(); ++bus) {
    island[bus] = island_of_part[part[bus]];
    held[bus] = live(bus) ? 0 : kAngleHeld | kMagnitudeHeld;
  }
  for (const int bus : references) held[bus] = kAngleHeld;
}

// A reference regulates itself, and so does a unit that is cut off from its target. Where the units of a bus
// disagree, one that regulates from afar wins, and then the last, as in MATPOWER.
Source Model::combine_units(int bus, std::span<const int> lost) const {
  Source source{.bus = bus,
                .held_bus = bus,
                .first_unit = -1,
                .slack_unit = -1,
                .q_min = 0,
                .q_max = 0,
                .set_point = 1,
                .of_q_min = {},
                .of_q_max = {},
                .is_shunt = false,
                .group = -1,
                .share = 0};
  for (const int g : grid->units_at(bus)) {
    const Generator& unit = grid->generators[g];
    if (!generator_on[g] || has_fixed_q(unit) || std::ranges::count(lost, g) > 0) continue;
    if (source.slack_unit < 0 && unit.role == UnitRole::kPlant) source.slack_unit = g;
    if (source.first_unit < 0) source.first_unit = g;
    source.q_min += unit.q_min;
    source.q_max += unit.q_max;
    source.of_q_min.add(unit.q_min, unit.dependence);
    source.of_q_max.add(unit.q_max, unit.dependence);
    source.is_shunt = unit.role == UnitRole::kShunt;
    source.share += unit.reactive_weight;
    const bool remote = unit.regulated_bus != bus && island[unit.regulated_bus] == island[bus] &&
                        !is_reference(bus) && !is_reference(unit.regulated_bus);
    if (remote) source.held_bus = unit.regulated_bus;
    if (remote || source.held_bus == bus) source.set_point = unit.set_point;
  }
  return source;
}

// A member without a weight counts as an average one.
double form_group(std::span<Source> members) {
  double total = 0;
  int weighted = 0;
  for (const Source& member : members) {
    total += member.share;
    weighted += member.share > 0;
  }
  const double average = weighted > 0 ? total / weighted : 1;
  for (Source& member : members)
    member.share =
        (member.share > 0 ? member.share : average) / (average * static_cast<double>(members.size()));
  return std::ranges::max(members, {}, &Source::first_unit).set_point;
}

void Model::find_sources() {
  set_point.assign(size(), 1.0);
  source_at.assign(size(), -1);
  group_at_.assign(grid->regulation_node.size(), -1);
  fixed_q_dependence.resize(grid->load_shares.size());
  for (std::size_t g = 0; g < generator_on.size(); ++g) {
    const Generator& unit = grid->generators[g];
    const int bus = unit.bus;
    if (!generator_on[g]) continue;
    if (has_fixed_q(unit) && unit.dependence.any())
      fixed_q_dependence[bus].add(unit.output.imag(), unit.dependence);
    if (has_fixed_q(unit) || source_at[bus] >= 0) continue;
    source_at[bus] = static_cast<int>(sources.size());
    const Source& source = sources.emplace_back(combine_units(bus));
    set_point[bus] = source.set_point;
    if (source.held_bus == bus || group_at_[source.held_bus] >= 0) continue;
    group_at_[source.held_bus] = static_cast<int>(groups.size());
    groups.push_back({.bus = source.held_bus, .node = grid->regulation_node[source.held_bus], .sources = {}});
  }
  for (int s = 0; s < std::ssize(sources); ++s) {
    Source& source = sources[s];
    source.group = group_holding(source.held_bus);
    if (source.group < 0) {
      held[source.bus] |= kMagnitudeHeld;
    } else {
      groups[source.group].sources.push_back(s);
    }
  }
  std::vector<Source> members;
  for (const RegulationGroup& group : groups) {
    assert(group.node >= 0 && !live(group.node));
    members.clear();
    for (const int s : group.sources) members.push_back(sources[s]);
    set_point[group.bus] = form_group(members);
    for (const Source& member : members) sources[source_at[member.bus]] = member;
  }
}

const SlackUnit* SlackGroup::find(int bus, int generator) const {
  const auto at_bus = std::ranges::equal_range(units, bus, {}, &SlackUnit::bus);
  const auto unit = std::ranges::find(at_bus, generator, &SlackUnit::generator);
  return unit == at_bus.end() ? nullptr : &*unit;
}

void Model::find_slack_groups() {
  std::vector<SlackGroup> of_island(islands, {.reference = -1, .units = {}, .shares = {}});
  for (int g = 0; g < std::ssize(generator_on); ++g) {
    const Generator& unit = grid->generators[g];
    if (generator_on[g] && unit.slack_weight > 0)
      of_island[island[unit.bus]].units.push_back({g, unit.bus, unit.slack_weight, unit.p_min, unit.p_max});
  }
  // Such an island needs one reference, so any others become PV buses.
  std::erase_if(references, [&](int bus) {
    SlackGroup& group = of_island[island[bus]];
    if (group.units.empty()) return false;
    if (group.reference < 0) group.reference = bus;
    if (group.reference != bus) held[bus] &= kMagnitudeHeld;
    return group.reference != bus;
  });
  for (SlackGroup& group : of_island) {
    slack_group_of.push_back(group.units.empty() ? -1 : static_cast<int>(slack_groups.size()));
    if (group.units.empty()) continue;
    double total = 0;
    for (const SlackUnit& unit : group.units) total += unit.share;
    std::ranges::stable_sort(group.units, {}, &SlackUnit::bus);
    for (SlackUnit& unit : group.units) {
      unit.share /= total;
      if (group.shares.empty() || group.shares.back().bus != unit.bus)
        group.shares.push_back({unit.bus, Pair{}});
      group.shares.back().value[0] += unit.share;
    }
    slack_groups.push_back(std::move(group));
  }
}

bool Model::keeps(int index) const {
  const Device& device = grid->devices[index];
  if (device.kind != DeviceKind::kShunt) return branch_on[device.row] != 0;
  return live(device.bus) && std::ranges::count(bus_losses, index, &BusLoss::device) == 0;
}

void Model::find_devices() {
  device_on.resize(grid->devices.size());
  for (int k = 0; k < std::ssize(device_on); ++k)
    device_on[k] = keeps(k) && (grid->devices[k].held_bus < 0 || live(grid->devices[k].held_bus));
}

void Model::assemble_admittances() {
  const SparseRows& neighbours = grid->pattern.neighbours;
  off_diagonal.assign(neighbours.entries(), 0);
  shunt.resize(size());
  for (int bus = 0; bus < size(); ++bus) shunt[bus] = live(bus) ? grid->buses[bus].shunt : 0;
  for (const BusLoss& loss : bus_losses) shunt[loss.bus] -= live(loss.bus) ? loss.shunt : 0;
  row_sum = shunt;
  for (std::size_t k = 0; k < branch_on.size(); ++k) {
    if (!branch_on[k]) continue;
    const Branch& branch = grid->branches[k];
    row_sum[branch.from] += branch.from_sum;
    row_sum[branch.to] += branch.to_sum;
    if (branch.from == branch.to) continue;
    off_diagonal[branch.from_entry] += branch.ft;
    off_diagonal[branch.to_entry] += branch.tf;
  }
  diagonal = row_sum;
  rounding_floor.assign(size(), 0);
  for (int bus = 0; bus < size(); ++bus) {
    for (int k = neighbours.start[bus]; k < neighbours.start[bus + 1]; ++k) {
      diagonal[bus] -= off_diagonal[k];
      const double admittance = std::abs(off_diagonal[k].real()) + std::abs(off_diagonal[k].imag());
      rounding_floor[bus] += 4 * std::numeric_limits<double>::epsilon() * admittance;
    }
    highest_floor = std::max(highest_floor, rounding_floor[bus]);
  }
}

}  // namespace gridlane
