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

// Python has checked what these tables mean. This checks what would take the core out of its arrays.
void check_controls(const CaseTables& tables) {
  require_bus_rows(tables.regulation, 0, tables.bus.rows, "regulation");
  require_bus_rows(tables.branch_controls, 1, tables.bus.rows, "branch_controls");
  for (const int column : {0, 1})
    require_bus_rows(tables.switched_shunts, column, tables.bus.rows, "switched_shunts");
  const auto require_counts = [](const Table& table, int column, int least, int most) {
    for (int row = 0; row < table.rows; ++row) {
      if (!(table(row, column) >= least && table(row, column) <= most))
        throw std::invalid_argument("a code or a count is out of its range");
    }
  };
  require_counts(tables.gen_roles, 0, 0, 2);
  require_counts(tables.dc_lines, 0, 0, tables.gen.rows);
  enum Column : std::uint8_t { kControl = 0, kPositions = 6, kLevelCount, kLevels };  // as in columns.py
  require_counts(tables.branch_controls, kControl, 0, 3);
  require_counts(tables.branch_controls, kPositions, 0, 1'000'000);
  require_counts(tables.switched_shunts, kLevelCount, 2, tables.switched_shunts.columns - kLevels);
}

// `given` has the fields of CaseTables; all but the first three tables may be None or absent.
std::unique_ptr<Engine> make_engine(py::handle given, const Engine* like) {
  std::vector<py::array> arrays;  // into which the tables point
  const auto numbers = [&](const char* name, py::ssize_t least_columns, py::ssize_t rows = kAnyLength) {
    const auto array = optional_array<double>(given, name);
    if (!array) return Table{};
    arrays.push_back(*array);
    return table(*array, name, least_columns, rows);
  };
  CaseTables tables{};
  tables.base_mva = field<double>(given, "base_mva");
  tables.bus = numbers("bus", 13);
  tables.gen = numbers("gen", 10);
  tables.branch = numbers("branch", 11);
  if (tables.bus.rows == 0) throw std::invalid_argument("the bus table is empty");
  const auto bus_rows = [&](const char* name, py::ssize_t length) {
    const auto array = field<Array<std::int64_t>>(given, name);
    arrays.push_back(array);
    return checked_rows(array, name, tables.bus.rows, length);
  };
  tables.gen_bus = bus_rows("gen_bus", tables.gen.rows);
  tables.from_bus = bus_rows("from_bus", tables.branch.rows);
  tables.to_bus = bus_rows("to_bus", tables.branch.rows);
  tables.load_shares = numbers("load_shares", 4, tables.bus.rows);
  tables.regulation = numbers("regulation", 2, tables.gen.rows);
  tables.branch_shunts = numbers("branch_shunts", 4, tables.branch.rows);
  tables.slack_weights = numbers("slack_weights", 1, tables.gen.rows);
  tables.gen_roles = numbers("gen_roles", 1, tables.gen.rows);
  tables.reactive_shares = numbers("reactive_shares", 2, tables.gen.rows);
  tables.current_ratings = numbers("current_ratings", 1, tables.branch.rows);
  tables.branch_controls = numbers("branch_controls", 13, tables.branch.rows);
  tables.impedance_tables = numbers("impedance_tables", 4);
  tables.switched_shunts = numbers("switched_shunts", 10);
  tables.shunts_as_sources = field<bool>(given, "shunts_as_sources");
  tables.dc_lines = numbers("dc_lines", 1, tables.gen.rows);
  tables.q_by_mw = py::getattr(given, interned("q_by_mw"), py::bool_(false)).cast<bool>();
  const auto spare_rows = [&](const char* name, int total) {
    const auto array = optional_array<std::int64_t>(given, name);
    if (!array) return std::span<const std::int64_t>{};
    arrays.push_back(*array);
    return checked_rows(*array, name, total);
  };
  tables.spare_branches = spare_rows("spare_branches", tables.branch.rows);
  tables.spare_units = spare_rows("spare_units", tables.gen.rows);
  check_controls(tables);
  const WithoutGil released;
  return std::make_unique<Engine>(tables, like);
}

py::object devices(const Engine& engine) {
  const std::vector<Device>& all = engine.grid.devices;
  const auto held_row = [&](const Device& device) {
    return device.held_bus < 0 ? -1 : engine.grid.pattern.file_row[device.held_bus];
  };
  return fields("kind"_a = column<std::int8_t>(all, &Device::kind),
                "controlled"_a = column<std::int8_t>(all, &Device::controlled),
                "row"_a = column<std::int64_t>(all, &Device::row),
                "held_row"_a = column<std::int64_t>(all, held_row),
                "band_low"_a = column<double>(all, &Device::band_low),
                "band_high"_a = column<double>(all, &Device::band_high),
                "stored"_a = column<double>(all, &Device::stored));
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

// With the devices at `settings`, and `impedance` in place of each branch's own, where those are given.
py::object branch_model(const Engine& engine, const std::optional<Array<Complex>>& impedance,
                        const std::optional<Array<double>>& settings) {
  std::vector<Branch> branches = engine.grid.branches;
  if (settings) {
    const auto given = checked(*settings, "settings", {std::ssize(engine.grid.devices)});
    for (int row = 0; row < std::ssize(branches); ++row) branches[row] = branch_with(engine.grid, row, given);
  }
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

py::object branch_flows(const Engine& engine, const Array<Complex>& voltage,
                        const std::optional<Array<double>>& settings) {
  const auto rows = checked(voltage, "voltage", {kAnyLength, engine.grid.bus_count});
  const py::ssize_t branches = std::ssize(engine.grid.branches);
  const py::ssize_t count = voltage.shape(0);
  const py::ssize_t width = settings ? std::ssize(engine.grid.devices) : 0;
  const auto moved = settings ? checked(*settings, "settings", {count, width}) : std::span<const double>{};
  Array<Complex> from({count, branches});
  Array<Complex> to({count, branches});
  Complex* const from_flows = from.mutable_data();
  Complex* const to_flows = to.mutable_data();
  {
    const WithoutGil released;
    for (py::ssize_t row = 0; row < count; ++row) {
      write_branch_flows(engine.grid, &rows[row * engine.grid.bus_count], moved.subspan(row * width, width),
                         from_flows + row * branches, to_flows + row * branches);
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
      .def(py::init(&make_engine), "tables"_a, "like"_a = py::none())
      .def("coordinates", &coordinates)
      .def("admittances", &admittances)
      .def("branch_model", &branch_model, "impedance"_a = py::none(), "settings"_a = py::none())
      .def("devices", &devices)
      .def("branch_flows", &branch_flows, "voltage"_a, "settings"_a = py::none())
      .def("islands",
           [](const Engine& engine) {
             return by_file_row<std::int64_t>(engine.grid, [&](int bus) { return engine.model.island[bus]; });
           })
      .def("running_units",
           [](const Engine& engine) {
             const auto& on = engine.model.generator_on;
             return column<bool>(std::vector(on.begin(), on.begin() + engine.grid.unit_count),
                                 std::identity{});
           })
      .def("references", [](const Engine& engine) {
        std::vector<std::int64_t> rows;
        rows.reserve(engine.model.references.size());
        for (const int bus : engine.model.references) rows.push_back(engine.grid.pattern.file_row[bus]);
        return to_array(rows);
      });
}

}  // namespace gridlane::bindings
