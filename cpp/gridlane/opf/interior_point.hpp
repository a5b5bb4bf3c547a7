// A primal-dual interior-point method, which finds a local optimum of a Problem.
//
// Each inequality has a slack s > 0 and a multiplier z > 0. Newton's method is applied to
//
//     dL/dx = 0,    g = 0,    h + s = 0,    s z = mu,
//
// while mu falls to zero. A limit that may be breached at a cost c has a breach e > 0 too, with
// h + s - e = 0 and e (c - z) = mu. The constants and tolerances suppose the units of scaling.hpp.
#pragma once

#include <cstdint>

#include "gridlane/opf/kkt.hpp"
#include "gridlane/opf/problem.hpp"

namespace gridlane::opf {

// On a problem that is not convex, different paths may end at different optima.
struct Path {
  double first_mu;
  double least_fall;  // mu never falls below this share of itself in one step
  bool bold;          // whether the steps are corrected to be as long as they can
};

// The least breach of limits is found only as exactly as a diagnosis needs.
enum class Purpose : std::uint8_t { kOptimum, kDiagnosis };

enum class Ending : std::uint8_t { kConverged, kStalled, kUnbounded, kIterationLimit };

struct Iterate {
  Vector x, y, z;
  Ending ending;
  double error;  // the larger of mu and of the worst error in a constraint
  bool forked;   // it met negative curvature early on, so another path may do better
};

// A first point. With the multipliers of a problem that differs little, the method starts near its end.
struct Start {
  Vector x;
  Vector y{}, z{};  // empty for a cold start
};

// Adds to `iterations` as it goes, up to `most_iterations`, and calls checkpoint() at each. Leaves `problem`
// evaluated at the last point.
Iterate minimise(Problem& problem, KktSystem& system, Start start, const Path& path, Purpose purpose,
                 int most_iterations, int& iterations);

}  // namespace gridlane::opf
