#include "gridlane/outage/effect.hpp"

#include <algorithm>

namespace gridlane {
namespace {

bool contains(std::span<const int> items, int wanted) {
  return std::ranges::find(items, wanted) != items.end();
}

bool keeps_a_generator(const Model& model, const Outage& outage, int bus) {
  for (int g = 0; g < std::ssize(model.generator_on); ++g) {
    if (model.generator_on[g] && model.grid->generators[g].bus == bus && !contains(outage.generators, g))
      return true;
  }
  return false;
}

// One end of a branch stops carrying own V_bus + mutual V_other.
void open_end(const Equations& anchor, int bus, int other, Complex own, Complex mutual,
              Disturbance& disturbance) {
  disturbance.changes.push_back({bus, other, own, mutual, 0});
  const Complex v = anchor.state.voltage[bus];
  const Complex here = -squared(v) * std::conj(own);
  const Complex there = -v * std::conj(mutual * anchor.state.voltage[other]);
  const Block diagonal = own_block(here + there, here);
  const Block coupling = coupling_block(there);
  if (!(anchor.held[bus] & kAngleHeld)) {
    disturbance.jacobian.add(bus, 0, bus, Pair{diagonal.a, diagonal.b});
    disturbance.jacobian.add(bus, 0, other, Pair{coupling.a, coupling.b});
  }
  if (!(anchor.held[bus] & kMagnitudeHeld) || contains(disturbance.released_buses, bus)) {
    disturbance.jacobian.add(bus, 1, bus, Pair{diagonal.c, diagonal.d});
    disturbance.jacobian.add(bus, 1, other, Pair{coupling.c, coupling.d});
  }
}

}  // namespace

void OutageList::read(std::size_t row, const Model& model, Outage& outage) const {
  outage.branches.clear();
  outage.generators.clear();
  for (auto k = start[row]; k < start[row + 1]; ++k) {
    const bool is_branch = elements[k] >= 0;
    const auto index = static_cast<int>(is_branch ? elements[k] : -1 - elements[k]);
    std::vector<int>& list = is_branch ? outage.branches : outage.generators;
    if ((is_branch ? model.branch_on : model.generator_on)[index] && !contains(list, index))
      list.push_back(index);
  }
}

void Separation::find(const Model& intact, const Cuts& cuts, const Outage& outage) {
  dead_buses.clear();
  split = cuts.split_by(outage.branches);
  const auto is_reference = [&](int bus) { return (intact.held[bus] & kAngleHeld) != 0; };
  moves_reference = std::ranges::any_of(outage.generators, [&](int g) {
    const int bus = intact.grid->generators[g].bus;
    return is_reference(bus) && !keeps_a_generator(intact, outage, bus);
  });
  if (!split && !moves_reference) return;

  if (outage.branches.size() == 1 && outage.generators.empty()) {
    const std::span<const int> beyond = cuts.beyond(outage.branches[0]);
    const bool minor = 2 * std::ssize(beyond) < cuts.island_size(intact.island[beyond[0]]);
    if (minor && std::ranges::none_of(beyond, is_reference)) {
      dead_buses.assign(beyond.begin(), beyond.end());
      return;
    }
  }
  const Model after(intact, outage);
  split = after.split;
  moves_reference = after.references != intact.references;
  for (int bus = 0; bus < intact.size(); ++bus) {
    if (intact.live(bus) && !after.live(bus)) dead_buses.push_back(bus);
  }
}

LostPower lost_power(const Model& intact, const Outage& outage, const Separation& separation,
                     std::span<const double> outputs, std::span<const double> generation) {
  LostPower lost;
  for (const int bus : separation.dead_buses) {
    lost.load += intact.grid->buses[bus].load.real();
    lost.generation += generation[bus];
  }
  for (const int g : outage.generators) {
    if (!contains(separation.dead_buses, intact.grid->generators[g].bus)) lost.generation += outputs[g];
  }
  return lost;
}

void describe(const Equations& anchor, const Outage& outage, const Separation& separation,
              Disturbance& disturbance) {
  const Model& model = *anchor.model;
  disturbance.clear();
  disturbance.changes.reserve(2 * outage.branches.size());
  disturbance.jacobian.rows.reserve(4 * outage.branches.size());
  disturbance.jacobian.entries.reserve(8 * outage.branches.size());
  disturbance.dead_buses = separation.dead_buses;
  const auto live = [&](int bus) { return !contains(separation.dead_buses, bus); };
  for (const int g : outage.generators) {
    const Generator& unit = model.grid->generators[g];
    if (!live(unit.bus)) continue;
    disturbance.changes.push_back(
        {unit.bus, unit.bus, 0, 0,
         -Complex(unit.output.real(), has_fixed_q(model, unit) ? unit.output.imag() : 0)});
    if (has_fixed_q(model, unit) || keeps_a_generator(model, outage, unit.bus) ||
        contains(disturbance.released_buses, unit.bus)) {
      continue;
    }
    disturbance.released_buses.push_back(unit.bus);
    disturbance.jacobian.add(unit.bus, 1, unit.bus, Pair{0, -1});
    for (const auto& [bus, value] : anchor.power_row(unit.bus, 1))
      disturbance.jacobian.add(unit.bus, 1, bus, value);
  }
  for (const int k : outage.branches) {
    const Branch& branch = model.grid->branches[k];
    if (live(branch.from)) open_end(anchor, branch.from, branch.to, branch.ff, branch.ft, disturbance);
    if (live(branch.to)) open_end(anchor, branch.to, branch.from, branch.tt, branch.tf, disturbance);
  }
}

}  // namespace gridlane
