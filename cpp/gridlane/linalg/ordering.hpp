// An order of elimination that keeps the factors sparse.
#pragma once

#include <vector>

#include "gridlane/linalg/pattern.hpp"

namespace gridlane {

// `graph` is symmetric, without repeats or loops; its rows need not be sorted.
std::vector<int> minimum_degree_order(SparseRows graph);

}  // namespace gridlane
