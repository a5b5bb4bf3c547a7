#include "bindings/bindings.hpp"

namespace gridlane::bindings {

void bind_detection(py::module_ /*module*/) {}

}  // namespace gridlane::bindings
