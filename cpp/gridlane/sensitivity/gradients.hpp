// Rows of the inverse Jacobian: how one bus's angle or magnitude depends on many injections.
#pragma once

#include <span>

#include "gridlane/parallel/threads.hpp"
#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

// One of a bus's pair: its angle (0) or magnitude (1) as an unknown, its P (0) or Q (1) as an injection.
struct Component {
  int bus, half;
};

struct GradientQuery {
  std::span<const Complex> voltages;     // solutions, a row each, in the file's order
  std::span<const std::int64_t> points;  // per unknown, its row of `voltages`; equal neighbours share factors
  std::span<const Component> unknowns, injections;
  bool find_limits;  // whether reactive limits may act otherwise than at the base point
};

// Fills a row per unknown with its derivative by each injection, in radians or p.u. per p.u., at the cost of
// one transposed solve. A row is NaN where the Jacobian is singular.
void gradients(const Equations& base, const GradientQuery& query, const Execution& execution,
               std::span<double> rows);

}  // namespace gridlane
