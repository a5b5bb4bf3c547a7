#include "gridlane/cases/separation.hpp"

#include <algorithm>

namespace gridlane {

void Separation::find(const Model& intact, const Cuts& cuts, Outage& outage) {
  if (!find_from_graph(intact, cuts, outage))
    find_from_model(intact, std::make_unique<PreparedModel>(intact, outage), outage);
}

bool Separation::find_from_graph(const Model& intact, const Cuts& cuts, Outage& outage) {
  const Grid& grid = *intact.grid;
  const auto takes_a_slack = [&](int g) {
    const int bus = grid.generators[g].bus;
    return intact.is_reference(bus) && intact.combine_units(bus, outage.generators).slack_unit < 0;
  };
  const auto joins_islands = [&](int k) {
    const Branch& branch = grid.branches[k];
    return !intact.live(branch.from) || intact.island[branch.from] != intact.island[branch.to];
  };
  if (!outage.started_generators.empty() || std::ranges::any_of(outage.generators, takes_a_slack) ||
      std::ranges::any_of(outage.closed_branches, joins_islands))
    return false;

  dead_buses.clear();
  after.reset();
  moves_reference = false;
  split = cuts.split_by(outage.branches);
  if (split) {
    if (outage.branches.size() > 1 || !outage.generators.empty() || !outage.closed_branches.empty())
      return false;
    const std::span<const int> beyond = cuts.beyond(outage.branches[0]);
    const bool minor = 2 * std::ssize(beyond) < cuts.island_size(intact.island[beyond[0]]);
    if (!minor || std::ranges::any_of(beyond, [&](int bus) { return intact.keeps_part_live(bus); }))
      return false;
    dead_buses.assign(beyond.begin(), beyond.end());
  }
  add_stopped_ends(intact, dead_buses, outage);
  return true;
}

void Separation::find_from_model(const Model& intact, std::unique_ptr<PreparedModel> model, Outage& outage) {
  after = std::move(model);
  split = after->split;
  moves_reference = after->references != intact.references;
  dead_buses.clear();
  for (int bus = 0; bus < intact.size(); ++bus) {
    if (intact.live(bus) && !after->live(bus)) dead_buses.push_back(bus);
  }
  add_stopped_ends(intact, dead_buses, outage);
}

}  // namespace gridlane
