// AC outages: the cases that a list of outages makes of one solved base case.
#pragma once

#include <span>

#include "gridlane/batch/starts.hpp"
#include "gridlane/outage/contingency.hpp"

namespace gridlane {

// Solves these rows of the request's list, in this order, and judges them against `base`.
Contingencies solve_outages(CaseSolver& solver, const Anchor& base, const Cuts& cuts,
                            const ContingencyRequest& request, std::span<const std::size_t> rows,
                            const Starts& starts, const Execution& execution);

}  // namespace gridlane
