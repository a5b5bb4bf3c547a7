#include "gridlane/powerflow/injections.hpp"

#include <algorithm>
#include <utility>

namespace gridlane {

void Injections::assign(const Model& model, const Scenario& scenario) {
  const Grid& grid = *model.grid;
  const auto value = [per_unit = 1 / grid.base_mva](const double* given, std::size_t row, double own) {
    return given ? given[row] * per_unit : own;
  };
  load.resize(grid.size());
  for (int bus = 0, size = grid.size(); bus < size; ++bus)
    load[bus] = model.live(bus) ? grid.buses[bus].load : 0;
  for (int bus = 0; (scenario.load_p || scenario.load_q) && bus < grid.size(); ++bus) {
    const int row = grid.pattern.file_row[bus];
    if (model.live(bus))
      load[bus] = {value(scenario.load_p, row, load[bus].real()),
                   value(scenario.load_q, row, load[bus].imag())};
  }
  // Each share is of the whole load, whatever else its bus loses.
  const std::vector<Complex> whole = model.bus_losses.empty() ? std::vector<Complex>{} : load;
  for (const BusLoss& loss : model.bus_losses)
    load[loss.bus] -= each_times(whole[loss.bus], loss.load_shares);
  generation.assign(grid.size(), 0);
  schedule.assign(grid.generators.size(), 0);
  for (std::size_t g = 0; std::cmp_less(g, grid.unit_count); ++g) {
    if (!model.generator_on[g]) continue;
    const Generator& unit = grid.generators[g];
    schedule[g] = {value(scenario.gen_p, g, unit.output.real()),
                   model.has_fixed_q(unit) ? value(scenario.gen_q, g, unit.output.imag()) : 0};
    generation[unit.bus] += schedule[g];
  }
}

void Injections::assign_sum(const Injections& base, double factor, const Injections& change) {
  for (std::size_t bus = 0; bus < load.size(); ++bus) {
    load[bus] = base.load[bus] + factor * change.load[bus];
    generation[bus] = base.generation[bus] + factor * change.generation[bus];
  }
  for (std::size_t g = 0; g < std::min(schedule.size(), change.schedule.size()); ++g)
    schedule[g] = base.schedule[g] + factor * change.schedule[g];
}

bool Injections::finite() const {
  Complex zero = 0;
  for (std::size_t bus = 0; bus < load.size(); ++bus) zero += 0.0 * (load[bus] + generation[bus]);
  return zero == 0.0;
}

}  // namespace gridlane
