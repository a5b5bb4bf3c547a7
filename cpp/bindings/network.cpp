#include "bindings/engine.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane::bindings {
namespace {

Table table(const Array<double>& array, const char* name, py::ssize_t least_columns,
            py::ssize_t rows = kAnyLength) {
  const auto numbers = checked(array, name, {rows, kAnyLength});
  if (array.shape(1) < least_columns) throw std::invalid_argument(std::string(name) + " has too few columns");
  return {numbers.data(), static_cast<int>(array.shape(0)), static_cast<int>(array.shape(1))};
}

using Optional = std::optional<Array<double>>;

std::unique_ptr<Engine> make_engine(double base_mva, const Array<double>& bus, const Array<double>& gen,
                                    const Array<double>& branch, const Array<std::int64_t>& gen_bus,
                                    const Array<std::int64_t>& from_bus, const Array<std::int64_t>& to_bus,
                                    const Optional& load_shares, const Optional& regulation,
                                    const Optional& branch_shunts, const Optional& slack_weights) {
  CaseTables tables{};
  tables.base_mva = base_mva;
  tables.bus = table(bus, "bus", 13);
  tables.gen = table(gen, "gen", 10);
  tables.branch = table(branch, "branch", 11);
  if (tables.bus.rows == 0) throw std::invalid_argument("the bus table is empty");
  tables.gen_bus = checked_rows(gen_bus, "gen_bus", tables.bus.rows, tables.gen.rows);
  tables.from_bus = checked_rows(from_bus, "from_bus", tables.bus.rows, tables.branch.rows);
  tables.to_bus = checked_rows(to_bus, "to_bus", tables.bus.rows, tables.branch.rows);
  if (load_shares) tables.load_shares = table(*load_shares, "load_shares", 4, tables.bus.rows);
  if (regulation) tables.regulation = table(*regulation, "regulation", 2, tables.gen.rows);
  if (branch_shunts) tables.branch_shunts = table(*branch_shunts, "branch_shunts", 4, tables.branch.rows);
  if (slack_weights) tables.slack_weights = table(*slack_weights, "slack_weights", 1, tables.gen.rows);
  for (int g = 0; g < tables.regulation.rows; ++g) {
    const double row = tables.regulation(g, 0);
    if (!(row >= 0 && row < tables.bus.rows)) throw std::invalid_argument("a regulated bus does not exist");
  }
  const py::gil_scoped_release released;
  return std::make_unique<Engine>(tables);
}

Array<Complex> admittances(const Engine& engine) {
  std::vector<Complex> entries;
  for_each_bus_entry(engine.grid, [&](int row, int /*column*/, int entry) {
    entries.push_back(entry < 0 ? engine.model.diagonal[row] : engine.model.off_diagonal[entry]);
  });
  return to_array(entries);
}

py::object coordinates(const Engine& engine) {
  std::vector<int> rows;
  std::vector<int> columns;
  for_each_bus_entry(engine.grid, [&](int row, int column, int /*entry*/) {
    rows.push_back(engine.grid.pattern.file_row[row]);
    columns.push_back(engine.grid.pattern.file_row[column]);
  });
  return fields("rows"_a = to_array(rows), "columns"_a = to_array(columns));
}

// With `impedance` in place of each branch's own, if it is given.
py::object branch_model(const Engine& engine, const std::optional<Array<Complex>>& impedance) {
  std::vector<Branch> branches = engine.grid.branches;
  if (impedance) {
    const auto given = checked(*impedance, "impedance", {std::ssize(branches)});
    for (std::size_t k = 0; k < branches.size(); ++k) {
      Branch& branch = branches[k];
      if (!branch.in_service) continue;
      branch.series = reciprocal(at_least_a_switch(given[k]));
      static_cast<BranchAdmittance&>(branch) = branch_admittance(branch, branch.tap, branch.shift);
    }
  }
  const auto complex = [&](auto field) { return column<Complex>(branches, field); };
  const auto real = [&](auto field) { return column<double>(branches, field); };
  return fields("series"_a = complex(&Branch::series), "charging"_a = real(&Branch::charging),
                "from_shunt"_a = complex(&Branch::from_shunt), "to_shunt"_a = complex(&Branch::to_shunt),
                "tap"_a = real(&Branch::tap), "shift"_a = real(&Branch::shift), "ff"_a = complex(&Branch::ff),
                "ft"_a = complex(&Branch::ft), "tf"_a = complex(&Branch::tf), "tt"_a = complex(&Branch::tt));
}

py::object branch_flows(const Engine& engine, const Array<Complex>& voltage) {
  const auto rows = checked(voltage, "voltage", {kAnyLength, engine.grid.bus_count});
  const py::ssize_t branches = std::ssize(engine.grid.branches);
  const py::ssize_t count = voltage.shape(0);
  Array<Complex> from({count, branches});
  Array<Complex> to({count, branches});
  Complex* const from_flows = from.mutable_data();
  Complex* const to_flows = to.mutable_data();
  {
    const py::gil_scoped_release released;
    for (py::ssize_t row = 0; row < count; ++row) {
      write_branch_flows(engine.grid, &rows[row * engine.grid.bus_count], from_flows + row * branches,
                         to_flows + row * branches);
    }
  }
  return fields("into_from"_a = from, "into_to"_a = to);
}

}  // namespace

void bind_network(py::module_& module) {
  module.attr("SMALLEST_IMPEDANCE") = kSmallestImpedance;
  module.attr("SWITCH_REACTANCE") = kSwitchReactance;
  module.def("instruction_set", &instruction_set);
  py::class_<Engine>(module, "Engine")
      .def(py::init(&make_engine))
      .def("coordinates", &coordinates)
      .def("admittances", &admittances)
      .def("branch_model", &branch_model, "impedance"_a = py::none())
      .def("branch_flows", &branch_flows)
      .def("islands",
           [](const Engine& engine) {
             return by_file_row<std::int64_t>(engine.grid, [&](int bus) { return engine.model.island[bus]; });
           })
      .def("references", [](const Engine& engine) {
        std::vector<std::int64_t> rows;
        rows.reserve(engine.model.references.size());
        for (const int bus : engine.model.references) rows.push_back(engine.grid.pattern.file_row[bus]);
        return to_array(rows);
      });
}

}  // namespace gridlane::bindings
