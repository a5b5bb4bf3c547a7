// The planner's studies that share the module `bounds`.
#pragma once

#include "bindings/bindings.hpp"

namespace gridlane::bindings {

void bind_hosting(py::module_& module);
void bind_planning(py::module_& module);

}  // namespace gridlane::bindings
