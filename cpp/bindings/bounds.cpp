#include "bindings/bindings.hpp"

namespace gridlane::bindings {

void bind_bounds(py::module_ /*module*/) {}

}  // namespace gridlane::bindings
