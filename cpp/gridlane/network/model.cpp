#include "gridlane/network/model.hpp"

#include <algorithm>
#include <cassert>
#include <cmath>
#include <limits>
#include <numeric>
#include <utility>

#include "gridlane/network/parts.hpp"

namespace gridlane {
namespace {

// Labels each bus with one bus of its connected part.
std::vector<int> connected_parts(const Grid& grid, const std::vector<std::uint8_t>& branch_on) {
  Parts parts(grid.size());
  for (std::size_t k = 0; k < branch_on.size(); ++k) {
    if (branch_on[k]) parts.join(grid.branches[k].from, grid.branches[k].to);
  }
  return std::move(parts).leaders();
}

// As the units of one bus do, each stands at the same fraction of its range.
void share_as_one_bus(std::span<Source> members) {
  constexpr double kLargest = 1e3, kLeastRange = 1e-9;  // p.u.
  Pair total{};
  for (Source& member : members) {
    member.offset = std::max(member.q_min, -kLargest);
    member.share = std::max(std::min(member.q_max, kLargest) - member.offset, kLeastRange);
    total += Pair{member.offset, member.share};
  }
  for (Source& member : members) {
    member.share /= total[1];
    member.offset -= member.share * total[0];
  }
}

// Per part: whether it may take a new slack. Of each island of `intact`, that is the largest part that has a
// candidate; of equal ones, that with the better candidate. So may a dead part in which a candidate starts.
std::vector<std::uint8_t> surviving_parts(const Model& intact, std::span<const int> part,
                                          std::span<const int> candidates) {
  std::vector<int> buses_in(intact.size(), 0);
  for (int bus = 0; bus < intact.size(); ++bus) buses_in[part[bus]] += intact.live(bus);
  std::vector<std::uint8_t> survives(intact.size(), 0);
  std::vector<int> largest(intact.islands, -1);
  for (const int g : candidates) {
    const int bus = intact.grid->generators[g].bus;
    if (!intact.live(bus)) {
      if (!intact.generator_running[g]) survives[part[bus]] = 1;
    } else if (int& best = largest[intact.island[bus]]; best < 0 || buses_in[part[bus]] > buses_in[best]) {
      best = part[bus];
    }
  }
  for (const int best : largest) {
    if (best >= 0) survives[best] = 1;
  }
  return survives;
}

// By falling room and then by row: never by the order of the buses.
std::vector<int> by_room(const Grid& grid, std::vector<int> units, const double* schedule) {
  std::ranges::sort(units, {}, [&](int g) {
    const Generator& unit = grid.generators[g];
    const double room = unit.p_max - (schedule ? schedule[g] / grid.base_mva : unit.output.real());
    return std::pair(std::isnan(room) ? kInfinity : -room, g);
  });
  return units;
}

bool falls_apart(const Model& intact, std::span<const int> part) {
  std::vector<int> part_of_island(intact.islands, -1);
  for (int bus = 0; bus < intact.size(); ++bus) {
    if (!intact.live(bus)) continue;
    const int seen = std::exchange(part_of_island[intact.island[bus]], part[bus]);
    if (seen >= 0 && seen != part[bus]) return true;
  }
  return false;
}

}  // namespace

Model::Model(const Grid& data) : grid(&data) {
  branch_closed.resize(data.branches.size());
  generator_running.resize(data.generators.size());
  unit_set_point.resize(data.generators.size());
  std::ranges::transform(data.branches, branch_closed.begin(), &Branch::in_service);
  std::ranges::transform(data.generators, generator_running.begin(), &Generator::in_service);
  std::ranges::transform(data.generators, unit_set_point.begin(), &Generator::set_point);
  build(nullptr, nullptr);
}

Model::Model(const Model& intact, const Outage& outage, const double* set_points)
    : grid(intact.grid),
      branch_closed(intact.branch_closed),
      generator_running(intact.generator_running),
      unit_set_point(intact.unit_set_point),
      bus_losses(outage.at_buses) {
  for (const int branch : outage.closed_branches) branch_closed[branch] = 1;
  for (const int generator : outage.started_generators) generator_running[generator] = 1;
  for (const int branch : outage.branches) branch_closed[branch] = 0;
  for (const int generator : outage.generators) generator_running[generator] = 0;
  if (set_points) std::copy_n(set_points, grid->unit_count, unit_set_point.begin());
  build(&intact, outage.schedule);
}

void Model::build(const Model* intact, const double* schedule) {
  find_islands(intact, schedule);
  branch_on = branch_closed;
  generator_on = generator_running;
  const bool any_dead = std::ranges::count(island, kDead) > 0;
  for (std::size_t k = 0; any_dead && k < branch_on.size(); ++k) branch_on[k] &= live(grid->branches[k].from);
  for (std::size_t g = 0; g < generator_on.size(); ++g) generator_on[g] &= live(grid->generators[g].bus);
  stop_dc_lines();
  find_tied_buses();
  find_sources();
  find_slack_groups();
  find_devices();
  assemble_admittances();
}

// The generators that could be a slack.
// The last resort are the machines that the file's own tool would not make a slack.
std::vector<int> Model::slack_candidates(bool last_resort) const {
  std::vector<int> candidates;
  candidates.reserve(grid->unit_count);
  for (int g = 0; g < grid->unit_count; ++g) {
    const Generator& unit = grid->generators[g];
    const bool allowed = last_resort ? unit.dc_line < 0 && unit.p_max > unit.p_min : unit.may_be_slack();
    if (generator_running[g] && allowed && !has_fixed_q(unit)) candidates.push_back(g);
  }
  return candidates;
}

void Model::find_islands(const Model* intact, const double* schedule) {
  const std::vector<int> part = connected_parts(*grid, branch_closed);
  std::vector<int> candidates = slack_candidates(false);
  const auto bus_of = [&](int g) { return grid->generators[g].bus; };
  const auto by_file_order = [&](int bus) { return grid->pattern.file_row[bus]; };

  std::vector<std::uint8_t> has_reference(size(), 0);  // per part
  const auto add_reference = [&](int bus) {
    has_reference[part[bus]] = 1;
    references.push_back(bus);
  };
  const auto promote = [&](int g) {
    if (has_reference[part[bus_of(g)]]) return;
    add_reference(bus_of(g));
    promoted_units_.push_back(g);
  };
  for (const int g : candidates) {
    if (grid->buses[bus_of(g)].type == BusType::kReference) add_reference(bus_of(g));
  }
  // Their order matters only where a part still lacks a reference.
  if (!std::ranges::all_of(candidates, [&](int g) { return has_reference[part[bus_of(g)]]; }))
    candidates = by_room(*grid, std::move(candidates), schedule);
  if (intact) {
    split = falls_apart(*intact, part);
    for (const int g : intact->promoted_units_) {
      if (generator_running[g]) promote(g);
    }
    for (const int g : candidates) {
      if (intact->is_reference(bus_of(g))) promote(g);
    }
  }
  const auto survives =
      intact ? surviving_parts(*intact, part, candidates) : std::vector<std::uint8_t>(size(), 1);
  for (const int g : candidates) {
    if (survives[part[bus_of(g)]]) promote(g);
  }
  // A network that was given with its reference unit off is still meant to be solved. An outage gets no such
  // help.
  for (int bus = 0; !intact && bus < size(); ++bus) {
    if (grid->buses[bus].type != BusType::kReference || has_reference[part[bus]]) continue;
    for (const int g : by_room(*grid, slack_candidates(true), schedule)) {
      if (part[bus_of(g)] == part[bus]) promote(g);
    }
  }
  std::ranges::sort(references, {}, by_file_order);
  references.erase(std::unique(references.begin(), references.end()), references.end());

  // The islands with a reference bus of the file are numbered first.
  std::vector<int> island_of_part(size(), kDead);
  for (const bool of_file : {true, false}) {
    for (const int bus : references) {
      if ((grid->buses[bus].type == BusType::kReference) == of_file && island_of_part[part[bus]] == kDead)
        island_of_part[part[bus]] = islands++;
    }
  }
  island.resize(size());
  held.resize(size());
  for (int bus = 0; bus < size(); ++bus) {
    island[bus] = island_of_part[part[bus]];
    held[bus] = live(bus) ? 0 : kAngleHeld | kMagnitudeHeld;
  }
  for (const int bus : references) held[bus] = kAngleHeld;
}

void Model::stop_dc_lines() {
  for (int line = 0; line < grid->dc_line_count; ++line) {
    const std::span<const int> terminals = grid->dc_terminals.row(line);
    if (std::ranges::all_of(terminals, [&](int g) { return generator_on[g] != 0; })) continue;
    for (const int g : terminals) generator_on[g] = 0;
  }
}

void add_stopped_ends(const Model& intact, std::span<const int> dead_buses, Outage& outage) {
  const Grid& grid = *intact.grid;
  const auto is_lost = [&](int g) {
    return std::ranges::count(outage.generators, g) > 0 ||
           std::ranges::count(dead_buses, grid.generators[g].bus) > 0;
  };
  for (int line = 0; line < grid.dc_line_count; ++line) {
    if (std::ranges::none_of(grid.dc_terminals.row(line), is_lost)) continue;
    for (const int g : grid.dc_terminals.row(line)) {
      if (intact.generator_on[g] && !is_lost(g)) outage.generators.push_back(g);
    }
  }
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
    if ((source.slack_unit < 0 && unit.may_be_slack()) || std::ranges::count(promoted_units_, g) > 0)
      source.slack_unit = g;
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
    if (remote || source.held_bus == bus) source.set_point_unit = g;
  }
  if (source.set_point_unit >= 0) source.set_point = unit_set_point[source.set_point_unit];
  source.held_bus = held_for(source.held_bus);
  source.tied = source.held_bus == held_for(bus);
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
  if (weighted == 0 && std::ranges::all_of(members, &Source::tied)) share_as_one_bus(members);
  const Source last = std::ranges::max(members, {}, &Source::first_unit);
  for (Source& member : members) member.set_point_unit = last.set_point_unit;
  return last.set_point;
}

void Model::find_tied_buses() {
  if (grid->regulation_node.empty()) return;
  Parts tied(size());
  for (std::size_t k = 0; k < branch_on.size(); ++k) {
    if (branch_on[k] && grid->branches[k].tie) tied.join(grid->branches[k].from, grid->branches[k].to);
  }
  if (!tied.any_joined()) return;
  std::vector<int> held_in(size(), -1);
  for (int bus = 0; bus < size(); ++bus) {
    if (grid->regulation_node[bus] >= 0) held_in[tied.find(bus)] = bus;
  }
  held_for_.resize(size());
  for (int bus = 0; bus < size(); ++bus)
    held_for_[bus] = held_in[tied.find(bus)] < 0 ? bus : held_in[tied.find(bus)];
}

void Model::find_sources() {
  set_point.assign(size(), 1.0);
  source_at.assign(size(), -1);
  sources.reserve(generator_on.size());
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
    for (const Source& member : members) {
      sources[source_at[member.bus]] = member;
      if (member.tied) set_point[member.bus] = set_point[group.bus];
    }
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
  diagonal.resize(size());
  rounding_floor.resize(size());
  double highest = 0;
  for (int bus = 0; bus < size(); ++bus) {
    Complex own = row_sum[bus];
    double admittance = 0;
    for (int k = neighbours.start[bus]; k < neighbours.start[bus + 1]; ++k) {
      own -= off_diagonal[k];
      admittance += std::abs(off_diagonal[k].real()) + std::abs(off_diagonal[k].imag());
    }
    diagonal[bus] = own;
    rounding_floor[bus] = 4 * std::numeric_limits<double>::epsilon() * admittance;
    highest = std::max(highest, rounding_floor[bus]);
  }
  highest_floor = highest;
}

}  // namespace gridlane
