#pragma once

#include "bindings/bindings.hpp"

namespace gridlane::bindings {

// The part of `bind_detection` that serves streams with swings and bad data.
void bind_swings(py::module_& module);

}  // namespace gridlane::bindings
