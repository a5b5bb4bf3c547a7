// Starts that are nearer to a case's solution than its anchor is. They only save steps: every case is still
// solved to the tolerance.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "gridlane/batch/solve_cases.hpp"

namespace gridlane {

constexpr std::size_t kMostShapeBytes = 1 << 26;  // beyond the caches, reading them costs what they save

// Appends the terms of a row's start, if it has one. Several threads call it at once.
using Starts = std::function<void(std::size_t row, std::vector<StartTerm>& terms)>;

// The outages whose effects are to be learnt.
struct Samples {
  std::span<const std::size_t> rows;
  std::function<void(std::size_t row, Outage&)> read;
};

// Calls take(row, shape) for each sample that the lanes solve. Dead buses stay as at the anchor.
void find_shapes(CaseSolver& solver, const Anchor& base, const Cuts& cuts, const Samples& samples,
                 const Execution& execution, const std::function<void(std::size_t, const Shape&)>& take);

}  // namespace gridlane
