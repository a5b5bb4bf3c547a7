#include "bindings/bindings.hpp"

namespace gridlane::bindings {

void bind_search(py::module_ /*module*/) {}

}  // namespace gridlane::bindings
