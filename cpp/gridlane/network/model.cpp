#include "gridlane/network/model.hpp"

#include <algorithm>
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
    : grid(intact.grid), branch_on(intact.branch_on), generator_on(intact.generator_on) {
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
  assemble_admittances();
}

void Model::find_islands(const Model* intact) {
  const std::vector<int> part = connected_parts(*grid, branch_on);
  const auto is_reference = [&](int bus) {
    return intact ? (intact->held[bus] & kAngleHeld) != 0 : grid->buses[bus].type == BusType::kReference;
  };
  const auto by_file_order = [&](int bus) { return grid->pattern.file_row[bus]; };

  std::vector<int> candidates;  // buses that could be a reference
  for (std::size_t g = 0; g < generator_on.size(); ++g) {
    const int bus = grid->generators[g].bus;
    if (generator_on[g] && grid->buses[bus].type != BusType::kPQ) candidates.push_back(bus);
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
    if (is_reference(bus)) add_reference(bus);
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

void Model::find_sources() {
  set_point.assign(size(), 1.0);
  source_at.assign(size(), -1);
  std::vector<int> target;
  std::vector<double> wanted_voltage;
  for (std::size_t g = 0; g < generator_on.size(); ++g) {
    const Generator& unit = grid->generators[g];
    if (!generator_on[g] || grid->buses[unit.bus].type == BusType::kPQ) continue;
    int& index = source_at[unit.bus];
    if (index < 0) {
      index = static_cast<int>(sources.size());
      sources.push_back({.bus = unit.bus, .q_min = 0, .q_max = 0, .group = -1, .share = 0});
      target.push_back(unit.bus);
      wanted_voltage.push_back(1);
    }
    sources[index].q_min += unit.q_min;
    sources[index].q_max += unit.q_max;
    sources[index].share += unit.reactive_weight;
    // A reference regulates itself, and so does a unit that is cut off from its target. Where the units of
    // a bus disagree, one that regulates from afar wins, and then the last, as in MATPOWER.
    const bool remote = unit.regulated_bus != unit.bus && island[unit.regulated_bus] == island[unit.bus] &&
                        !(held[unit.bus] & kAngleHeld) && !(held[unit.regulated_bus] & kAngleHeld);
    if (remote) target[index] = unit.regulated_bus;
    if (remote || target[index] == unit.bus) wanted_voltage[index] = unit.set_point;
  }

  std::vector<int> group_at;
  for (std::size_t s = 0; s < sources.size(); ++s) {
    set_point[sources[s].bus] = wanted_voltage[s];
    if (target[s] == sources[s].bus) continue;
    group_at.resize(size(), -1);
    if (group_at[target[s]] < 0) {
      group_at[target[s]] = static_cast<int>(groups.size());
      groups.push_back({.bus = target[s], .sources = {}});
    }
  }
  for (int s = 0; s < std::ssize(sources); ++s) {
    Source& source = sources[s];
    source.group = group_at.empty() ? -1 : group_at[target[s]];
    if (source.group < 0) {
      held[source.bus] |= kMagnitudeHeld;
    } else {
      groups[source.group].sources.push_back(s);
      set_point[target[s]] = wanted_voltage[s];
    }
  }
  // A member without a weight counts as an average one.
  for (const RegulationGroup& group : groups) {
    double total = 0;
    int weighted = 0;
    for (const int s : group.sources) {
      total += sources[s].share;
      weighted += sources[s].share > 0;
    }
    const double average = weighted > 0 ? total / weighted : 1;
    for (const int s : group.sources) {
      const double weight = sources[s].share > 0 ? sources[s].share : average;
      sources[s].share = weight / (average * static_cast<double>(group.sources.size()));
    }
  }
}

void Model::find_slack_groups() {
  std::vector<SlackGroup> of_island(islands, {.reference = -1, .total_weight = 0, .shares = {}});
  for (std::size_t g = 0; g < generator_on.size(); ++g) {
    const Generator& unit = grid->generators[g];
    if (!generator_on[g] || unit.slack_weight <= 0) continue;
    of_island[island[unit.bus]].total_weight += unit.slack_weight;
    of_island[island[unit.bus]].shares.push_back({unit.bus, Pair{unit.slack_weight, 0}});
  }
  // Such an island needs one reference, so any others become PV buses.
  std::erase_if(references, [&](int bus) {
    SlackGroup& group = of_island[island[bus]];
    if (group.shares.empty()) return false;
    if (group.reference < 0) group.reference = bus;
    if (group.reference != bus) held[bus] &= kMagnitudeHeld;
    return group.reference != bus;
  });
  for (SlackGroup& group : of_island) {
    for (SparseEntry& share : group.shares) share.value /= group.total_weight;
    if (!group.shares.empty()) slack_groups.push_back(std::move(group));
  }
}

void Model::assemble_admittances() {
  const SparseRows& neighbours = grid->pattern.neighbours;
  off_diagonal.assign(neighbours.entries(), 0);
  row_sum.resize(size());
  for (int bus = 0; bus < size(); ++bus) row_sum[bus] = live(bus) ? grid->buses[bus].shunt : 0;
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
