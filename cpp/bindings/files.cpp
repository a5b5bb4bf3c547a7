#include "bindings/bindings.hpp"

namespace gridlane::bindings {

void bind_files(py::module_ /*module*/) {}

}  // namespace gridlane::bindings
