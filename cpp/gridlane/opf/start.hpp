// A first point that needs no stored solution.
#pragma once

#include "gridlane/opf/case.hpp"
#include "gridlane/opf/kkt.hpp"

namespace gridlane::opf {

// Keeps the first unknowns, if they are `given`. `system` serves as the workspace.
Vector starting_point(const Case& data, const Vector& given, KktSystem& system);

}  // namespace gridlane::opf
