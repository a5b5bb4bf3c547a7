// Interior-point Newton: the power flow and its reactive limits in one solve, which never leaves the limits.
//
// A plant is all the sources that hold one bus, with a total output lo < q < hi. Let g = ln(V / V_set) at
// that bus, and s = min(hi - lo, 10 p.u.). Beside the power balances, and with a, b > 0, the method solves
//
//     g = a - b,    a (q - lo) = mu s,    b (hi - q) = mu s,    mu -> 0.
//
// Eliminating a and b leaves a droop per plant, so the matrix keeps its pattern:
//
//     dg + D dq = mu s (1 / (q - lo) - 1 / (hi - q)) - g,    D = a / (q - lo) + b / (hi - q).
#pragma once

#include "gridlane/powerflow/equations.hpp"
#include "gridlane/powerflow/outcome.hpp"

namespace gridlane {

// From the equations' voltages and settings. It leaves each source at the limit, if any, that the last point
// is nearest to keeping. If that point is "solved", it is so only nearly: Newton's method is to finish.
Outcome interior_newton(Equations& equations, const SolveOptions& options);

}  // namespace gridlane
