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

// The next two take the first of the query's `voltages`, and give a value per bus; none if it is singular.

// Each magnitude's derivative along `direction`.
std::vector<double> magnitude_response(const Equations& base, const GradientQuery& query,
                                       const Injections& direction);

// The derivative of the sum of `weights` times the magnitudes, by each bus's P and Q.
std::vector<Pair> weighted_gradient(const Equations& base, const GradientQuery& query,
                                    std::span<const double> weights);

}  // namespace gridlane
