#include "gridlane/outage/effect.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

namespace gridlane {
namespace {

bool contains(std::span<const int> items, int wanted) {
  return std::ranges::find(items, wanted) != items.end();
}

void add_bus_loss(const Model& model, const Table& losses, int row, Outage& outage) {
  enum Column : std::uint8_t { kBusRow, kPShare = 2, kQShare, kMw, kMvar, kSwitchedShunt };
  const Grid& grid = *model.grid;
  BusLoss loss{grid.pattern.position[static_cast<int>(losses(row, kBusRow))],
               {losses(row, kPShare), losses(row, kQShare)},
               Complex(losses(row, kMw), losses(row, kMvar)) / grid.base_mva,
               -1};
  if (!model.live(loss.bus)) return;
  const auto device = std::ranges::find_if(grid.devices, [&](const Device& shunt) {
    return shunt.kind == DeviceKind::kShunt && shunt.row == losses(row, kSwitchedShunt) &&
           shunt.bus == loss.bus;
  });
  if (device != grid.devices.end()) {
    loss.device = static_cast<int>(device - grid.devices.begin());
    if (std::ranges::count(outage.at_buses, loss.device, &BusLoss::device) > 0) return;
    if (device->generator >= 0) {
      outage.generators.push_back(device->generator);
      loss.shunt -= device->shunt_at(device->stored);
    }
  }
  outage.at_buses.push_back(loss);
}

// The bus's load becomes scale P + added, at the same power factor. Returns the change in MW and MVAr.
Complex change_load(ScenarioValues& values, int row, double scale, double added_mw) {
  const double p = values.load_p[row];
  const Complex change =
      Complex(p, values.load_q[row]) * (scale - 1 + (p != 0 ? added_mw / p : 0)) + (p != 0 ? 0 : added_mw);
  values.load_p[row] += change.real();
  values.load_q[row] += change.imag();
  return change;
}

// Likewise for the machines that go on running at a bus, which share the change by their MW. NaN if there is
// none to take it.
double change_generation(const Model& model, const Outage& outage, ScenarioValues& values, int row,
                         double scale, double added_mw) {
  const Grid& grid = *model.grid;
  std::vector<int> units;
  double total = 0;
  double weights = 0;
  for (const int g : grid.units_at(grid.pattern.position[row])) {
    const Generator& unit = grid.generators[g];
    if (g >= grid.unit_count || !model.generator_on[g] || unit.dc_line >= 0 || unit.is_load() ||
        contains(outage.generators, g))
      continue;
    units.push_back(g);
    total += values.gen_p[g];
    weights += std::abs(values.gen_p[g]);
  }
  const double change = (scale - 1) * total + added_mw;
  for (const int g : units)
    values.gen_p[g] +=
        change * (weights > 0 ? std::abs(values.gen_p[g]) / weights : 1 / static_cast<double>(units.size()));
  return units.empty() && change != 0 ? kNaN : change;
}

// Returns what it sheds, in MW. What is moved to another bus is not shed.
LostPower apply_power_change(const Model& model, const Table& changes, int row, Case& into) {
  const auto at = [&](int column) { return changes(row, column); };
  const auto bus = static_cast<int>(at(OutageList::kBusRow));
  const auto to = static_cast<int>(at(OutageList::kToBusRow));
  ScenarioValues& values = into.values;
  if (at(OutageList::kOfGeneration) != 0) {
    const double change =
        change_generation(model, into.outage, values, bus, at(OutageList::kScale), at(OutageList::kAddedMw));
    const double net = change + (to < 0 ? 0 : change_generation(model, into.outage, values, to, 1, -change));
    return {.generation = std::isnan(net) ? net : std::max(-net, 0.0)};
  }
  const double before = values.load_p[bus];
  const Complex change = change_load(values, bus, at(OutageList::kScale), at(OutageList::kAddedMw));
  if (to < 0) return {.load = std::max(std::max(before, 0.0) - std::max(values.load_p[bus], 0.0), 0.0)};
  values.load_p[to] -= change.real();
  values.load_q[to] -= change.imag();
  return {};
}

double load_at(const Grid& grid, const Scenario& scenario, int bus) {
  const int row = grid.pattern.file_row[bus];
  return scenario.load_p && row < grid.bus_count ? scenario.load_p[row] / grid.base_mva
                                                 : grid.buses[bus].load.real();
}

}  // namespace

void OutageList::read(std::size_t row, const Model& model, Outage& outage) const {
  outage.branches.clear();
  outage.generators.clear();
  outage.at_buses.clear();
  outage.closed_branches.clear();
  const auto add = [](std::vector<int>& list, std::int64_t index, bool wanted) {
    if (wanted && !contains(list, static_cast<int>(index))) list.push_back(static_cast<int>(index));
  };
  for (const std::int64_t element : of(row)) {
    const std::int64_t index = element % kFirstBusLoss;
    if (element < 0) {
      add(outage.generators, -1 - element, model.generator_on[-1 - element]);
    } else if (element == index) {
      add(outage.branches, index, model.branch_closed[index]);
    } else if (element - index == kFirstBusLoss) {
      add_bus_loss(model, bus_losses, static_cast<int>(index), outage);
    } else if (element - index == kFirstClosing) {
      add(outage.closed_branches, index, !model.branch_closed[index]);
    }
  }
  // A branch between dead buses matters only if a closing may bring them back.
  if (outage.closed_branches.empty())
    std::erase_if(outage.branches, [&](int k) { return !model.branch_on[k]; });
}

LostPower OutageList::read(std::size_t row, const Model& model, const Scenario& base, Case& into) const {
  read(row, model, into.outage);
  into.scenario = {};
  LostPower shed;
  for (const std::int64_t element : of(row)) {
    const std::int64_t index = element % kFirstBusLoss;
    if (element - index != kFirstChange && element - index != kFirstFault) continue;
    if (!into.scenario.load_p) {
      into.values.assign(*model.grid, base);
      into.scenario = into.values.scenario();
    }
    const LostPower mw = element >= kFirstFault
                             ? LostPower{.generation = kNaN}
                             : apply_power_change(model, power_changes, static_cast<int>(index), into);
    shed = {shed.load + mw.load / model.grid->base_mva,
            shed.generation + mw.generation / model.grid->base_mva};
  }
  into.outage.schedule = into.scenario.gen_p ? into.scenario.gen_p : base.gen_p;
  if (!std::isnan(shed.generation)) return shed;
  std::ranges::fill(into.values.load_p, kNaN);
  into.outage = {};
  return {};
}

LostPower lost_power(const Model& intact, const Case& given, const Scenario& base,
                     std::span<const double> outputs, std::span<const double> netted_mw) {
  const Grid& grid = *intact.grid;
  const std::vector<int>& dead_buses = given.separation.dead_buses;
  const Scenario scenario = filled_from(given.scenario, base);
  LostPower lost;
  const auto lose_load = [&](double p) { p < 0 ? lost.generation -= p : lost.load += p; };
  const auto lose_unit = [&](int g) {
    const Generator& unit = grid.generators[g];
    if (unit.is_load()) {
      lose_load(-outputs[g]);
    } else if (unit.dc_line < 0) {
      lost.generation += outputs[g];
    }
  };
  for (const int bus : dead_buses) {
    lose_load(load_at(grid, scenario, bus));
    for (const int g : grid.units_at(bus)) lose_unit(g);
    const double netted = netted_mw.empty() ? 0 : netted_mw[grid.pattern.file_row[bus]] / grid.base_mva;
    lost = {lost.load + netted, lost.generation + netted};
  }
  for (const int g : given.outage.generators) {
    if (!contains(dead_buses, grid.generators[g].bus)) lose_unit(g);
  }
  for (const BusLoss& loss : given.outage.at_buses) {
    if (!contains(dead_buses, loss.bus))
      lose_load(loss.load_shares.real() * load_at(grid, scenario, loss.bus));
  }
  return lost;
}

std::vector<std::uint8_t> islands_with_load(const Model& model, const Scenario& scenario) {
  const Grid& grid = *model.grid;
  std::vector<std::uint8_t> loaded(model.islands, 0);
  for (int bus = 0; bus < grid.size(); ++bus) {
    if (model.live(bus) && load_at(grid, scenario, bus) != 0) loaded[model.island[bus]] = 1;
  }
  for (int g = 0; g < grid.unit_count; ++g) {
    const Generator& unit = grid.generators[g];
    if (model.generator_on[g] && (unit.dc_line >= 0 || unit.is_load())) loaded[model.island[unit.bus]] = 1;
  }
  return loaded;
}

double generation_shortfall(const Model& intact, const Case& given, const Scenario& base) {
  const Grid& grid = *intact.grid;
  const Model& model = given.separation.after ? *given.separation.after : intact;
  const Scenario scenario = filled_from(given.scenario, base);
  std::vector<int> island = model.island;
  for (const int bus : given.separation.dead_buses) island[bus] = kDead;
  std::vector<double> lacking(model.islands, 0);
  const auto add = [&](int bus, double p) {
    if (island[bus] != kDead) lacking[island[bus]] += p;
  };
  for (int bus = 0; bus < grid.size(); ++bus) add(bus, load_at(grid, scenario, bus));
  for (const BusLoss& loss : given.outage.at_buses)
    add(loss.bus, -loss.load_shares.real() * load_at(grid, scenario, loss.bus));
  for (int g = 0; g < grid.unit_count; ++g) {
    const Generator& unit = grid.generators[g];
    if (!model.generator_on[g] || contains(given.outage.generators, g)) continue;
    const double scheduled = scenario.gen_p ? scenario.gen_p[g] / grid.base_mva : unit.output.real();
    add(unit.bus, unit.dc_line >= 0 || unit.is_load() ? -scheduled : -unit.p_max);
  }
  double total = 0;
  for (const double p : lacking) total += p > 0 ? p : 0;
  return total;
}

}  // namespace gridlane
