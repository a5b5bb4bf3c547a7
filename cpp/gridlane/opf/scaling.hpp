// Units in which a case's powers and prices are near 1, whatever its base and its currency. The method's
// constants and tolerances are in these.
#pragma once

#include "gridlane/opf/case.hpp"

namespace gridlane::opf {

struct Units {
  double power;  // three times the load of an average bus
  double cost;
  Vector unknowns;  // 1 for a voltage, and `power` for an output
};

// Expresses `data` in the units that it returns.
Units rescale(Case& data);

}  // namespace gridlane::opf
