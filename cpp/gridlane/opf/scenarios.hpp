// The best dispatch for each of many loads. They share the analysis, and nothing else: a row's answer is that
// of a single solve, whatever the other rows and the threads.
#pragma once

#include <span>
#include <vector>

#include "gridlane/opf/dispatch.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane::opf {

// Calls `keep` with each row's dispatch, on any thread. `loads` has the load at 1 p.u. of each of the case's
// buses, a row per scenario.
void dispatch_scenarios(const Grid& grid, const Case& data, const KktLayout& layout,
                        std::span<const Complex> loads, int max_iterations, const Execution& execution,
                        const std::function<void(std::size_t row, const Dispatch&)>& keep);

}  // namespace gridlane::opf
