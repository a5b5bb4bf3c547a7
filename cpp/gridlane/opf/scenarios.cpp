#include "gridlane/opf/scenarios.hpp"

namespace gridlane::opf {

void dispatch_scenarios(const Grid& grid, const Case& data, const KktLayout& layout,
                        std::span<const Complex> loads, int max_iterations, const Execution& execution,
                        const std::function<void(std::size_t row, const Dispatch&)>& keep) {
  const std::size_t buses = data.buses.size();
  parallel_for(loads.size() / buses, 1, execution, [&](std::size_t row, std::size_t, int) {
    Case scenario = data;
    for (std::size_t i = 0; i < buses; ++i) scenario.set_load(grid, i, loads[row * buses + i]);
    Dispatch found;
    find_dispatch(std::move(scenario), layout, max_iterations, {}, found);
    keep(row, found);
  });
}

}  // namespace gridlane::opf
