// How a flow or a voltage after an outage depends on the dispatch before it.
//
// After the outage the power-flow equations G(x, p) = S(x) - p = 0 hold for the unknowns that are not held.
// For a watched quantity F(x), one transposed solve J' a = dF/dx gives dF/dp = a, and by a held magnitude v,
// dF/dv - a' dS/dv.
#pragma once

#include <cstdint>
#include <span>

#include "gridlane/network/model.hpp"
#include "gridlane/outage/effect.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane::opf {

// The power into an end of a branch, along a direction in the plane of P and Q; or a bus's magnitude.
// Where the rating is a current, the power is divided by that end's magnitude.
struct Watched {
  std::int64_t outage;  // equal ones must be neighbours
  std::int64_t branch;  // -1 for a magnitude
  std::int64_t bus;     // the row in the file of that end, or of that bus
  Complex direction;    // 0 for that of the power itself, which makes F = |S|
};

struct OutageQuery {
  OutageList outages;
  std::span<const Complex> voltages;  // the solution after each, in the file's order
  std::span<const double> settings;   // of the grid's devices after each; empty for the stored ones
  std::span<const Watched> watched;
  std::span<const std::int64_t> buses;  // the rows in the file at which the gradients are wanted
  bool dc;
};

// Fills `powers` with each watched S or |V|, and `gradients` with (watched, 3, buses): by the P and the Q
// that are injected, and by the magnitude that is held. Both are NaN where the Jacobian is singular.
void outage_gradients(const Model& intact, const OutageQuery& query, const Execution& execution,
                      std::span<Complex> powers, std::span<double> gradients);

}  // namespace gridlane::opf
