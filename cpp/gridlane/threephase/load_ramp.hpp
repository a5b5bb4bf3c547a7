// Continuation in the demand, for the rows that the iteration on one anchor does not solve.
//
// The powers go in a straight line from those of a solution to the row's. Each round linearises the circuit
// at the last solution, and the lanes try several steps from there. With that derivative the iteration
// converges for a short enough step, and never to the far side of a nose. So the steps shrink to nothing only
// where the solution ends.
#pragma once

#include <span>
#include <vector>

#include "gridlane/threephase/solver.hpp"

namespace gridlane::threephase {

class LoadRamp {
 public:
  static constexpr double kPrecision = 1e-3;  // of the share at which the solution ends, relative

  LoadRamp(const Layout& layout, const Demand& demand);
  LoadRamp(const LoadRamp&) = delete;
  LoadRamp& operator=(const LoadRamp&) = delete;

  // Moves `point` towards the demand's columns `target`, with its devices held. Returns the share of the way
  // that has a solution.
  double follow(OperatingPoint& point, std::span<const double> target);

 private:
  const Layout* layout_;
  std::vector<double> values_;  // a row for each lane
  Demand trials_;
  Solver solver_;
};

}  // namespace gridlane::threephase
