#include "gridlane/network/regulation_nodes.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <ranges>
#include <set>

#include "gridlane/network/parts.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kMostBusesSearched = 2000;  // a unit further away cannot move its bus anyway
constexpr double kStiffImpedance = 1e-4;

class PathSearch {
 public:
  PathSearch(const CaseTables& tables, std::vector<bool> holds_itself)
      : tables_(tables),
        holds_itself_(std::move(holds_itself)),
        ends_(SparseRows::grouped(tables.bus.rows, 2 * tables.branch.rows,
                                  [&](int end) { return is_closed(tables, end / 2) ? bus_at(end) : -1; })),
        came_from_(tables.bus.rows, -1) {}

  // Breadth first from the held bus, and not through a bus that holds itself: no change passes there.
  void add_paths(ExtraNode& node) {
    const int held = node.neighbours[0];
    std::vector<int> queue{held};
    came_from_[held] = held;
    const auto reached = [&](int bus) { return came_from_[bus] >= 0; };
    for (std::size_t next = 0; next < std::min(queue.size(), kMostBusesSearched); ++next) {
      if (std::ranges::all_of(node.neighbours, reached)) break;
      if (next > 0 && holds_itself_[queue[next]]) continue;
      for (const int end : ends_.row(queue[next])) {
        if (reached(bus_at(end ^ 1))) continue;
        came_from_[bus_at(end ^ 1)] = queue[next];
        queue.push_back(bus_at(end ^ 1));
      }
    }
    for (int bus : node.neighbours) {
      for (node.after.push_back(bus); bus != held && reached(bus); node.after.push_back(bus))
        bus = came_from_[bus];
    }
    for (const int bus : queue) came_from_[bus] = -1;
  }

  // A closed switch to a later bus would pin the voltage, and leave next to no pivot.
  void add_switched_buses(ExtraNode& node) const {
    for (std::size_t next = 0; next < std::min(node.after.size(), kMostBusesSearched); ++next) {
      for (const int end : ends_.row(node.after[next])) {
        const double impedance =
            std::hypot(tables_.branch(end / 2, matpower::kR), tables_.branch(end / 2, matpower::kX));
        if (impedance < kStiffImpedance && std::ranges::count(node.after, bus_at(end ^ 1)) == 0)
          node.after.push_back(bus_at(end ^ 1));
      }
    }
  }

 private:
  // Branch k has the ends 2k and 2k + 1.
  [[nodiscard]] int bus_at(int end) const {
    return static_cast<int>((end % 2 == 0 ? tables_.from_bus : tables_.to_bus)[end / 2]);
  }

  const CaseTables& tables_;
  std::vector<bool> holds_itself_;
  SparseRows ends_;
  std::vector<int> came_from_;
};

}  // namespace

std::vector<ExtraNode> regulation_nodes(const CaseTables& tables) {
  Parts tied(tables.bus.rows);
  for (int k = 0; k < tables.branch.rows; ++k) {
    if (is_tie(tables, k))
      tied.join(static_cast<int>(tables.from_bus[k]), static_cast<int>(tables.to_bus[k]));
  }
  std::vector<ExtraNode> nodes;
  if (tables.regulation.rows == 0 && !tied.any_joined()) return nodes;
  // Per set of tied buses: those that may be held, and the buses of the units that may hold them. A unit that
  // is cut off from its target holds its own bus.
  std::map<int, std::pair<std::set<int>, std::set<int>>> sets;
  std::vector<bool> holds_itself(tables.bus.rows, false);
  for (int g = 0; g < tables.gen.rows; ++g) {
    const auto bus = static_cast<int>(tables.gen_bus[g]);
    const int target = tables.regulation.rows > 0 ? static_cast<int>(tables.regulation(g, 0)) : bus;
    if (!is_running(tables, g) || bus_type(tables, bus) == BusType::kPQ ||
        unit_role(tables, g) == UnitRole::kFixedInjection)
      continue;
    if (target == bus) holds_itself[bus] = true;
    for (const int held : {bus, target}) {
      auto& [held_buses, unit_buses] = sets[tied.find(held)];
      held_buses.insert(held);
      unit_buses.insert(bus);
    }
  }
  for (const auto& [held_buses, unit_buses] : sets | std::views::values) {
    if (held_buses.size() == 1 && held_buses == unit_buses) continue;
    for (const int held : held_buses) {
      ExtraNode& node = nodes.emplace_back(ExtraNode{{held}, {}});
      std::ranges::remove_copy(unit_buses, std::back_inserter(node.neighbours), held);
      if (held_buses.size() > 1) holds_itself[held] = false;
    }
  }
  if (nodes.empty()) return nodes;
  PathSearch search(tables, std::move(holds_itself));
  for (ExtraNode& node : nodes) {
    search.add_paths(node);
    search.add_switched_buses(node);
  }
  return nodes;
}

}  // namespace gridlane
