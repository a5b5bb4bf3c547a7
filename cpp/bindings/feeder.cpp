// Unbalanced feeders. The records are those of gridlane/network/circuit.py, read by attribute.
#include <pybind11/complex.h>
#include <pybind11/stl.h>

#include <memory>
#include <mutex>
#include <optional>

#include "bindings/bindings.hpp"
#include "gridlane/threephase/hosting.hpp"
#include "gridlane/threephase/studies.hpp"

namespace gridlane::threephase {
namespace {

namespace py = pybind11;
using namespace pybind11::literals;
using bindings::Array, bindings::checked, bindings::execution, bindings::fields, bindings::kAnyLength,
    bindings::to_array, bindings::values;

// Converts to whatever type it initialises.
struct Field {
  py::object value;

  template <class T>
  operator T() const {  // NOLINT(google-explicit-constructor)
    if constexpr (std::is_enum_v<T>) {
      return static_cast<T>(value.cast<int>());
    } else {
      return value.cast<T>();
    }
  }
};

struct Record {
  py::object object;

  Field operator[](const char* name) const { return {object.attr(name)}; }
  [[nodiscard]] Record part(const char* name) const { return {object.attr(name)}; }

  template <class T>
  [[nodiscard]] std::vector<T> array(const char* name, py::ssize_t length = kAnyLength) const {
    const Array<T> given(object.attr(name));
    const std::span<const T> items = checked(given, name, {length});
    return {items.begin(), items.end()};
  }

  template <class Read>
  auto each(const char* name, const Read& read) const {
    std::vector<decltype(read(*this))> items;
    for (const py::handle item : object.attr(name))
      items.push_back(read({py::reinterpret_borrow<py::object>(item)}));
    return items;
  }
};

void require_index(int index, std::size_t count, int least = 0) {
  if (index < least || index >= static_cast<std::ptrdiff_t>(count))
    throw std::invalid_argument("the feeder names an element that it does not have");
}

std::vector<Term> terms(const Record& given, const Circuit& circuit, std::size_t rows) {
  const auto row = given.array<int>("row");
  const auto node = given.array<int>("node", std::ssize(row));
  const auto value = given.array<Complex>("value", std::ssize(row));
  const auto weight = given.array<int>("weight", std::ssize(row));
  std::vector<Term> all(row.size());
  for (std::size_t k = 0; k < all.size(); ++k) {
    require_index(row[k], rows);
    require_index(node[k], circuit.nodes);
    require_index(weight[k], 2 * circuit.devices(), -1);
    all[k] = {row[k], node[k], value[k], weight[k]};
  }
  return all;
}

std::vector<Leg> legs(const Record& given, const Circuit& circuit) {
  const auto from = given.array<int>("from_node");
  const py::ssize_t count = std::ssize(from);
  const auto to = given.array<int>("to_node", count);
  const auto unit = given.array<int>("unit", count);
  const auto law = given.array<int>("law", count);
  const auto share = given.array<double>("share", count);
  const auto rated = given.array<double>("rated_pu", count);
  std::vector<Leg> all(count);
  for (py::ssize_t k = 0; k < count; ++k) {
    require_index(from[k], circuit.nodes);
    require_index(to[k], circuit.nodes, kGround);
    require_index(unit[k], circuit.units);
    require_index(law[k], circuit.laws.size());
    all[k] = {from[k], to[k], unit[k], law[k], share[k], rated[k]};
  }
  return all;
}

LoadLaw law(const Record& r) {
  const auto curve = [](const Record& c) {
    return LoadLaw::Curve{c["below"], c["ramp_z"], c["ramp_i"],   c["z"],
                          c["i"],     c["p"],      c["exponent"], c["above"]};
  };
  return {r["low"], r["min"], r["max"], r["cutoff"], {curve(r.part("active")), curve(r.part("reactive"))}};
}

Inverter inverter(const Record& r) {
  const auto polyline = [](const Record& c) { return Polyline{c["x"], c["y"]}; };
  return {r["unit"],
          r["nodes"],
          r["rated_pu"],
          r["rating_mva"],
          polyline(r.part("volt_var")),
          polyline(r.part("volt_watt")),
          r["most_supplied"],
          r["most_absorbed"],
          r["no_vars_below"],
          r["all_vars_from"],
          r["watt_base"],
          r["vars_of_headroom"],
          r["watts_first"],
          r["holds_power_factor"]};
}

Sensing sensing(const Record& r) {
  return {r["voltages"], r["currents"], r["voltage_pick"], r["current_pick"], r["powers"]};
}

Regulator regulator(const Record& r) {
  const auto target = [](const Record& t) {
    return Regulator::Target{t["volts"], t["band"], t["compensation"].value.cast<Complex>(),
                             t["compensation_z"]};
  };
  return {sensing(r.part("sensing")),
          r["tap"],
          r["min_tap"],
          r["max_tap"],
          r["tap_step"],
          r["most_steps"],
          r["volts_per_tap"],
          target(r.part("forward")),
          target(r.part("reverse")),
          r["limit_volts"],
          r["limited_sensor"],
          r["delay"],
          r["inverse_time"],
          r["reversal"],
          r["reversal_kw"],
          r["reversal_delay"],
          r["neutral_delay"]};
}

CapacitorControl capacitor(const Record& r) {
  return {sensing(r.part("sensing")),
          r["kind"],
          r["closed_steps"],
          r["steps"],
          r["on"],
          r["off"],
          r["on_delay"],
          r["off_delay"],
          r["dead_time"],
          r["min_volts"],
          r["max_volts"],
          r["first_kvar"],
          r["next_kvar"]};
}

Circuit circuit_of(const Record& r) {
  Circuit circuit;
  circuit.source_current = r.array<Complex>("source_current");
  circuit.nodes = static_cast<int>(circuit.source_current.size());
  circuit.loads = r["loads"];
  circuit.units = r["units"];
  circuit.branches = r["branches"];
  circuit.sensor_count = r["sensor_count"];
  circuit.laws = r.each("laws", law);
  circuit.inverters = r.each("inverters", inverter);
  circuit.regulators = r.each("regulators", regulator);
  circuit.capacitors = r.each("capacitors", capacitor);
  circuit.meter_branch = r.array<int>("meter_branch");
  circuit.phase_nodes = r.array<int>("phase_nodes");
  const std::vector<int> triples = r.array<int>("three_phase_nodes");
  for (std::size_t k = 2; k < triples.size(); k += 3)
    circuit.three_phase_buses.push_back({triples[k - 2], triples[k - 1], triples[k]});
  for (const int branch : circuit.meter_branch) require_index(branch, circuit.branches);
  for (const int node : circuit.phase_nodes) require_index(node, circuit.nodes);
  for (const int node : triples) require_index(node, circuit.nodes);
  circuit.admittance = terms(r.part("admittance"), circuit, circuit.nodes);
  circuit.sources = terms(r.part("sources"), circuit, circuit.nodes);
  circuit.shunts = terms(r.part("shunts"), circuit, circuit.nodes);
  circuit.meters = terms(r.part("meters"), circuit, circuit.meter_branch.size());
  circuit.sensors = terms(r.part("sensors"), circuit, circuit.sensor_count);
  circuit.legs = legs(r.part("legs"), circuit);
  if (circuit.sources.empty()) throw std::invalid_argument("the feeder has no source");
  return circuit;
}

// The arguments of a study, which it keeps alive.
struct Call {
  Call(const Circuit& circuit, const py::object& rows, const py::object& solver, const Array<double>& start)
      : demand{Record{rows}["rows"], {}, {}, {}} {
    for (const py::handle given : rows.attr("tables")) {
      const Array<double>& table = tables.emplace_back(py::reinterpret_borrow<py::object>(given));
      const bool repeats = table.ndim() == 2 && table.shape(0) == 1;
      const auto items =
          checked(table, "a table", {repeats ? 1 : static_cast<py::ssize_t>(demand.rows), kAnyLength});
      demand.tables.push_back(
          {items.data(), static_cast<std::size_t>(table.shape(0)), static_cast<int>(table.shape(1))});
    }
    demand.p = feeds(Record{rows}.part("p"), circuit.units);
    demand.q = feeds(Record{rows}.part("q"), circuit.units);
    const Record r{solver};
    options = {r["tolerance"], r["taps"], r["shunts"], r["clock_s"], r["step_s"]};
    state = checked(start, "the devices' state", {2 * circuit.devices()});
  }

  [[nodiscard]] std::vector<Demand::Feed> feeds(const Record& given, int units) const {
    const auto column = given.array<int>("column", units);
    const auto factor = given.array<double>("factor", units);
    const int columns = demand.columns();
    std::vector<Demand::Feed> all(units);
    for (int k = 0; k < units; ++k) {
      require_index(column[k], columns);
      all[k] = {column[k], factor[k]};
    }
    return all;
  }

  std::vector<Array<double>> tables;
  Demand demand;
  Options options;
  std::span<const double> state;
};

template <class T>
std::span<T> output(std::optional<py::array_t<T, py::array::c_style>>& array, std::size_t size) {
  if (!array) return {};
  if (static_cast<std::size_t>(array->size()) != size)
    throw std::invalid_argument("an output has the wrong shape");
  return {array->mutable_data(), size};
}

template <class Item, class Member>
auto column_of(const std::vector<Item>& items, Member Item::* member) {
  using Stored = std::conditional_t<std::is_enum_v<Member>, std::int8_t, Member>;
  Array<Stored> array(std::ssize(items));
  std::ranges::transform(items, array.mutable_data(),
                         [&](const Item& item) { return static_cast<Stored>(item.*member); });
  return array;
}

class Engine {
 public:
  explicit Engine(const py::object& circuit) : circuit_(circuit_of({circuit})) {}

  [[nodiscard]] Array<double> stored() const { return to_array(stored_state(circuit_)); }

  py::object solve(const py::object& rows, const py::object& solver, const Array<double>& start,
                   bool in_series, std::optional<py::array_t<Complex, py::array::c_style>> voltage,
                   std::optional<py::array_t<double, py::array::c_style>> loading,
                   std::optional<py::array_t<Complex, py::array::c_style>> power, int threads,
                   const py::object& progress) {
    const Call call(circuit_, rows, solver, start);
    const std::size_t count = call.demand.rows;
    Array<std::int8_t> status(static_cast<py::ssize_t>(count));
    Array<int> iterations(static_cast<py::ssize_t>(count));
    Array<double> state({count, call.state.size()});
    std::vector<Summary> summaries(count);
    const Outputs outputs{{reinterpret_cast<Status*>(status.mutable_data()), count},
                          values(iterations),
                          summaries,
                          values(state),
                          output(voltage, count * circuit_.nodes),
                          output(loading, count * circuit_.branches),
                          output(power, count * circuit_.units)};
    {
      const bindings::WithoutGil released;
      (in_series ? solve_series : solve_batch)(layout(call), call.demand, call.options, call.state, outputs,
                                               execution(threads, progress));
    }
    return fields("status"_a = status, "iterations"_a = iterations, "state"_a = state,
                  "min_vm_pu"_a = column_of(summaries, &Summary::min_vm),
                  "max_vm_pu"_a = column_of(summaries, &Summary::max_vm),
                  "max_loading"_a = column_of(summaries, &Summary::max_loading),
                  "max_unbalance"_a = column_of(summaries, &Summary::max_unbalance),
                  "loss_mw"_a = column_of(summaries, &Summary::loss),
                  "source_mva"_a = column_of(summaries, &Summary::supply),
                  "min_vm_node"_a = column_of(summaries, &Summary::min_node),
                  "max_vm_node"_a = column_of(summaries, &Summary::max_node),
                  "max_loading_branch"_a = column_of(summaries, &Summary::max_branch));
  }

  py::object capacities(const py::object& rows, const py::object& solver, const Array<double>& start,
                        const Array<double>& vm_min, const Array<double>& vm_max,
                        const Array<double>& max_loading, int threads, const py::object& progress) {
    const Call call(circuit_, rows, solver, start);
    if (call.demand.rows != 1 || call.tables.empty())
      throw std::invalid_argument("a hosting capacity is for one row");
    const HostingLimits limits{checked(vm_min, "vm_min_pu", {circuit_.nodes}),
                               checked(vm_max, "vm_max_pu", {circuit_.nodes}),
                               checked(max_loading, "max_loading", {circuit_.branches})};
    std::vector<Capacity> found(call.demand.tables.back().columns);
    {
      const bindings::WithoutGil released;
      find_capacities(layout(call), call.demand, call.options, call.state, limits, found,
                      execution(threads, progress));
    }
    return fields("p_mw"_a = column_of(found, &Capacity::p_mw),
                  "limit"_a = column_of(found, &Capacity::limit),
                  "element"_a = column_of(found, &Capacity::element));
  }

 private:
  // Each is made on first use, by whichever thread comes first.
  const Layout& layout(const Call& call) {
    const bool with_devices = (call.options.taps && !circuit_.regulators.empty()) ||
                              (call.options.shunts && !circuit_.capacitors.empty()) ||
                              !same_state(call.state, stored_state(circuit_));
    const std::scoped_lock guard(lock_);
    if (!layouts_[with_devices]) layouts_[with_devices] = std::make_unique<Layout>(circuit_, with_devices);
    return *layouts_[with_devices];
  }

  const Circuit circuit_;
  std::mutex lock_;
  std::array<std::unique_ptr<Layout>, 2> layouts_;
};

}  // namespace
}  // namespace gridlane::threephase

namespace gridlane::bindings {

void bind_feeder(py::module_ module) {  // NOLINT(performance-unnecessary-value-param)
  module.doc() = "Unbalanced feeders.";
  py::class_<threephase::Engine>(module, "Engine")
      .def(py::init<const py::object&>())
      .def("stored_state", &threephase::Engine::stored)
      .def("solve", &threephase::Engine::solve, "demand"_a, "options"_a, "state"_a, "in_series"_a,
           "voltage"_a.noconvert(), "loading"_a.noconvert(), "power"_a.noconvert(), "threads"_a, "progress"_a)
      .def("capacities", &threephase::Engine::capacities);
}

}  // namespace gridlane::bindings
