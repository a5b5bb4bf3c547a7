// The lanes' linear algebra behind plain types, for the tests. Each function returns a solution per lane.
#pragma once

#include <span>
#include <vector>

#include "gridlane/linalg/laplacian.hpp"
#include "gridlane/linalg/row_changes.hpp"
#include "gridlane/parallel/dispatch.hpp"

namespace gridlane {
namespace tests {

struct LaplacianCase {
  int grounded, from, to;
  float weight;  // taken off that edge
};

}  // namespace tests

GRIDLANE_KERNEL(std::vector<std::vector<Pair>> solve_changed(const Factors& exact,
                                                             std::span<const Border> given,
                                                             std::span<const RowChanges* const> changes,
                                                             std::span<const Pair> right_side))

// With ones on the right-hand side.
GRIDLANE_KERNEL(std::vector<std::vector<double>> solve_laplacians(
    const Pattern& pattern, const Laplacian& matrix, std::span<const tests::LaplacianCase> cases))

}  // namespace gridlane
