// The loading margin after each of a list of outages.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/continuation/trace.hpp"
#include "gridlane/controls/engine.hpp"
#include "gridlane/outage/effect.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane {

struct Margin {
  double lambda = kNaN;
  Complex load_growth = 0;         // per unit of lambda, on the buses that are still live
  std::int64_t critical_bus = -1;  // a row of the file
  EventKind end = EventKind::kBaseUnsolved;
  bool split = false;
  double lost_load = 0;  // that the outage cuts off or sheds; a negative load cancels none of it
};

// The critical bus is the one whose voltage moves fastest at the peak.
Margin margin_of(const Curve& curve, const Model& model, const Injections& direction);

// `direction` gives all four arrays.
std::vector<Margin> outage_margins(const Engine& engine, const OutageList& outages, const Scenario& direction,
                                   TraceOptions options, const Execution& execution);

}  // namespace gridlane
