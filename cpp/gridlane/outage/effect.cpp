#include "gridlane/outage/effect.hpp"

#include <algorithm>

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

}  // namespace

void OutageList::read(std::size_t row, const Model& model, Outage& outage) const {
  outage.branches.clear();
  outage.generators.clear();
  outage.at_buses.clear();
  for (auto k = start[row]; k < start[row + 1]; ++k) {
    if (elements[k] >= kFirstBusLoss) {
      add_bus_loss(model, bus_losses, static_cast<int>(elements[k] - kFirstBusLoss), outage);
      continue;
    }
    const bool is_branch = elements[k] >= 0;
    const auto index = static_cast<int>(is_branch ? elements[k] : -1 - elements[k]);
    std::vector<int>& list = is_branch ? outage.branches : outage.generators;
    if ((is_branch ? model.branch_on : model.generator_on)[index] && !contains(list, index))
      list.push_back(index);
  }
}

void Separation::find(const Model& intact, const Cuts& cuts, const Outage& outage) {
  dead_buses.clear();
  after.reset();
  split = cuts.split_by(outage.branches);
  const auto is_reference = [&](int bus) { return intact.is_reference(bus); };
  moves_reference = std::ranges::any_of(outage.generators, [&](int g) {
    const int bus = intact.grid->generators[g].bus;
    return is_reference(bus) && intact.combine_units(bus, outage.generators).slack_unit < 0;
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
  after = std::make_unique<Model>(intact, outage);
  split = after->split;
  moves_reference = after->references != intact.references;
  for (int bus = 0; bus < intact.size(); ++bus) {
    if (intact.live(bus) && !after->live(bus)) dead_buses.push_back(bus);
  }
}

LostPower lost_power(const Model& intact, const Outage& outage, const Separation& separation,
                     std::span<const Complex> load, std::span<const double> outputs,
                     std::span<const double> generation) {
  const Grid& grid = *intact.grid;
  LostPower lost;
  const auto count_as_load = [&](int g) {
    if (g >= grid.unit_count || !grid.generators[g].is_load()) return;
    lost.load -= outputs[g];
    lost.generation -= outputs[g];
  };
  for (const int bus : separation.dead_buses) {
    lost.load += load[bus].real();
    lost.generation += generation[bus];
    for (const int g : grid.units.row(bus)) count_as_load(g);
  }
  for (const int g : outage.generators) {
    if (contains(separation.dead_buses, grid.generators[g].bus)) continue;
    lost.generation += outputs[g];
    count_as_load(g);
  }
  for (const BusLoss& loss : outage.at_buses) {
    if (!contains(separation.dead_buses, loss.bus))
      lost.load += loss.load_shares.real() * load[loss.bus].real();
  }
  return lost;
}

}  // namespace gridlane
