#include <memory>

#include "bindings/bindings.hpp"
#include "gridlane/io/matlab_rows.hpp"

namespace gridlane::bindings {
namespace {

py::tuple number_rows(const py::bytes& text, std::size_t start) {
  auto owned = std::make_unique<io::NumberRows>(io::scan_number_rows(std::string_view(text), start));
  const io::NumberRows& rows = *owned;
  const py::capsule owner(owned.release(), [](void* held) { delete static_cast<io::NumberRows*>(held); });
  const Array<double> table({rows.starts.size(), rows.width}, rows.values.data(), owner);
  return py::make_tuple(table, to_array(rows.starts), rows.end);
}

py::tuple text_rows(const py::bytes& text, std::size_t start) {
  const io::TextRows rows = io::scan_text_rows(std::string_view(text), start);
  py::tuple values(rows.values.size());
  for (std::size_t row = 0; row < rows.values.size(); ++row) values[row] = py::str(rows.values[row]);
  return py::make_tuple(values, rows.end);
}

}  // namespace

void bind_files(py::module_ module) {
  module.def("number_rows", &number_rows, py::arg("text"), py::arg("start"));
  module.def("text_rows", &text_rows, py::arg("text"), py::arg("start"));
}

}  // namespace gridlane::bindings
