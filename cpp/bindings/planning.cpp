#include "bindings/engine.hpp"
#include "bindings/planner.hpp"
#include "gridlane/planning/exchange.hpp"

namespace gridlane::bindings {
namespace {

// A layout for each row of `trunks`. Python has checked that the area is connected. All is in per unit.
py::object best_layouts(const Array<std::int64_t>& ends, const Array<double>& lengths,
                        const Array<Complex>& impedances, const Array<double>& ampacities,
                        const Array<double>& costs, const Array<double>& capacities,
                        const Array<Complex>& demands, double vm_min, double vm_max, double loss_value,
                        const Array<bool>& trunks, const Array<bool>& allowed, const Array<bool>& start,
                        std::uint64_t seed, int threads) {
  const auto length = checked(lengths, "lengths", {kAnyLength});
  const auto impedance = checked(impedances, "impedances", {kAnyLength});
  const auto capacity = checked(capacities, "capacities", {kAnyLength});
  const py::ssize_t corridors = std::ssize(length);
  const py::ssize_t conductors = std::ssize(impedance);
  const py::ssize_t nodes = std::ssize(capacity);
  const auto end = checked_rows(ends, "ends", nodes, 2 * corridors);
  const auto ampacity = checked(ampacities, "ampacities", {conductors});
  const auto cost = checked(costs, "costs", {conductors});
  const auto demand = checked(demands, "demands", {kAnyLength, nodes});
  const auto built = checked(trunks, "trunks", {kAnyLength, corridors});
  const py::ssize_t plans = trunks.shape(0);
  const auto usable = checked(allowed, "allowed", {plans, corridors, conductors});
  const auto closed_at_start = checked(start, "start", {start.size() == 0 ? 0 : corridors});

  planning::Area area{{}, {}, {capacity.begin(), capacity.end()}, {}, vm_min, vm_max, loss_value};
  for (py::ssize_t c = 0; c < conductors; ++c)
    area.conductors.push_back({impedance[c], ampacity[c], cost[c]});
  for (py::ssize_t k = 0; k < corridors; ++k) {
    area.corridors.push_back({{static_cast<int>(end[2 * k]), static_cast<int>(end[2 * k + 1])}, length[k]});
  }
  for (auto row = demand.begin(); row != demand.end(); row += nodes)
    area.demands.emplace_back(row, row + nodes);

  Array<std::int64_t> conductor({plans, corridors});
  Array<bool> closed({plans, corridors});
  const std::span<std::int64_t> conductor_out = values(conductor);
  const std::span<bool> closed_out = values(closed);
  const Execution how = execution(threads);
  {
    const WithoutGil released;
    parallel_for(plans, 1, how, [&](std::size_t plan, std::size_t, int) {
      const std::size_t first = plan * corridors;
      const planning::Layout layout = planning::best_layout(
          area, {built.subspan(first, corridors), usable.subspan(first * conductors, corridors * conductors)},
          closed_at_start, seed);
      std::ranges::copy(layout.conductor, &conductor_out[first]);
      std::ranges::copy(layout.closed, &closed_out[first]);
    });
  }
  return fields("conductor"_a = conductor, "closed"_a = closed);
}

}  // namespace

void bind_planning(py::module_& module) { module.def("best_layouts", &best_layouts); }

}  // namespace gridlane::bindings
