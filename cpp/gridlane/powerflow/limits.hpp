// When a source goes to a reactive limit, and when it returns to holding its voltage.
#pragma once

#include <vector>

#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

enum class ReactiveLimits : std::uint8_t { kIgnored, kExceptReference, kAll };

// A source's distance from its next switch: reactive power if it regulates, else voltage. Negative is
// overdue.
struct Headroom {
  double distance;
  Limit next;
};

bool is_limited_by(ReactiveLimits limits, const Model& model, const Source& source);

// At the point last evaluated.
Headroom headroom(const Equations& equations, int source);

// A switch waits until it is overdue by this much, so that rounding cannot toggle it.
inline double switch_threshold(double tolerance) { return 5 * tolerance; }

// Changes one source's limit. Call Equations::prepare afterwards.
void switch_source(Equations& equations, int source, Limit next);

}  // namespace gridlane
