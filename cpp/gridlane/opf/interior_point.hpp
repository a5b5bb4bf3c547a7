// A primal-dual interior-point method for a Problem.
//
// Each inequality has a slack s > 0 and a multiplier z > 0. Newton's method is applied to
//
//     dL/dx = 0,    g = 0,    h + s = 0,    s z = mu,
//
// while mu falls to zero. A limit that may be breached at a cost c has a breach e > 0 too, with
// h + s - e = 0 and e (c - z) = mu. The method finds a local optimum.
#pragma once

#include <cstdint>

#include "gridlane/opf/kkt.hpp"
#include "gridlane/opf/problem.hpp"

namespace gridlane::opf {

enum class Ending : std::uint8_t { kConverged, kStalled, kUnbounded, kIterationLimit };

struct Settings {
  int max_iterations;
  bool cautious = false;
  bool rough = false;
  double first_mu = 1;
  bool second = false;
};

struct Iterate {
  Vector x, y, z;
  Ending ending = Ending::kStalled;
  bool forked = false;
};

// Leaves `problem` evaluated at the last point. Calls checkpoint() at every iteration.
Iterate minimise(Problem& problem, KktSystem& system, Vector start, const Settings& settings, int& iterations);

}  // namespace gridlane::opf
