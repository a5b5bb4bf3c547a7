#include <memory>

#include "bindings/bindings.hpp"
#include "gridlane/io/fields.hpp"
#include "gridlane/io/matlab_rows.hpp"

namespace gridlane::bindings {
namespace {

// An array that takes over the vector's memory.
template <class T>
Array<T> adopted(std::vector<T>&& items) {
  auto owned = std::make_unique<std::vector<T>>(std::move(items));
  const py::capsule owner(owned.get(), [](void* held) { delete static_cast<std::vector<T>*>(held); });
  const std::vector<T>* kept = owned.release();
  return Array<T>(std::ssize(*kept), kept->data(), owner);
}

py::tuple number_rows(const py::bytes& text, std::size_t start) {
  io::NumberRows rows = io::scan_number_rows(std::string_view(text), start);
  const py::array table = adopted(std::move(rows.values)).reshape({rows.starts.size(), rows.width});
  return py::make_tuple(table, adopted(std::move(rows.starts)), rows.end);
}

py::tuple split_fields(const py::bytes& text, char separator) {
  const std::string_view view(text);
  io::Fields fields;
  {
    const WithoutGil release;
    fields = io::split_fields(view, separator);
  }
  return py::make_tuple(adopted(std::move(fields.values)), adopted(std::move(fields.kinds)),
                        adopted(std::move(fields.starts)), adopted(std::move(fields.row_widths)),
                        adopted(std::move(fields.row_lines)));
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
  module.def("split_fields", &split_fields, py::arg("text"), py::arg("separator"));
  module.def("text_rows", &text_rows, py::arg("text"), py::arg("start"));
}

}  // namespace gridlane::bindings
