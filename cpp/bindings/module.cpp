#include "bindings/engine.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace gridlane::bindings;
  py::register_local_exception_translator([](std::exception_ptr thrown) {
    try {
      if (thrown) std::rethrow_exception(std::move(thrown));
    } catch (const std::invalid_argument& error) {
      py::set_error(py::module_::import("gridlane._base.errors").attr("InputError"), error.what());
    }
  });
  bind_network(module);
  bind_power_flow(module);
  bind_batch(module);
  bind_outages(module);
  bind_continuation(module);
  bind_files(module.def_submodule("files"));
  bind_search(module.def_submodule("search"));
  bind_detection(module.def_submodule("detection"));
  bind_bounds(module.def_submodule("bounds"));
  bind_feeder(module.def_submodule("feeder"));
  bind_opf(module.def_submodule("opf"));
}
