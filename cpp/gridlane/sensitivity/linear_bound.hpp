// How far a set of changes in the injections moves every bus, to first order.
//
// With H the inverse Jacobian and B a matrix of changes, the box |u| <= 1 moves an unknown by the 1-norm of
// its row of H B, and the unit ball by the 2-norm. The columns of H B are summed as they come, never stored.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "gridlane/parallel/threads.hpp"
#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

// Sums over the columns, for a bus's angle and the relative change of its magnitude.
struct LinearBound {
  Pair sizes{}, squares{};
};

// The pair of the residual that a constant-power injection of P (equation 0) or Q (1) at `bus` enters, or -1
// if a generator there takes it up.
int residual_row(const Equations& equations, int bus, int equation);

// One per bus. Each column holds P and Q in per unit by bus. `equations` must be factorised.
std::vector<LinearBound> linear_bounds(const Equations& equations, std::span<const SparseVector> columns,
                                       const Execution& execution);

// One thread's workspace, which solves for a column per lane.
class LaneBoundSolver {
 public:
  virtual ~LaneBoundSolver() = default;
  virtual void add(std::span<const SparseVector> right_sides, std::span<LinearBound> sums) = 0;
};

GRIDLANE_KERNEL(std::unique_ptr<LaneBoundSolver> make_lane_bound_solver(const Factors& factors))

}  // namespace gridlane
