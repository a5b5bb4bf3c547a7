#include "gridlane/cases/case.hpp"

namespace gridlane {

void ScenarioValues::assign(const Grid& grid, const Scenario& given) {
  const auto fill = [&](std::vector<double>& values, int count, const double* array, const auto& own) {
    values.resize(count);
    for (int row = 0; row < count; ++row) values[row] = array ? array[row] : own(row) * grid.base_mva;
  };
  const auto load = [&](int row) { return grid.buses[grid.pattern.position[row]].load; };
  fill(load_p, grid.bus_count, given.load_p, [&](int row) { return load(row).real(); });
  fill(load_q, grid.bus_count, given.load_q, [&](int row) { return load(row).imag(); });
  fill(gen_p, grid.unit_count, given.gen_p, [&](int g) { return grid.generators[g].output.real(); });
  fill(gen_q, grid.unit_count, given.gen_q, [&](int g) { return grid.generators[g].output.imag(); });
}

Scenario ScenarioValues::scenario() const {
  const auto first = [](const std::vector<double>& values) {
    return values.empty() ? nullptr : values.data();
  };
  return {first(load_p), first(load_q), first(gen_p), first(gen_q)};
}

}  // namespace gridlane
