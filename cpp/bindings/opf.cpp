#include "bindings/outages.hpp"
#include "gridlane/opf/dispatch.hpp"
#include "gridlane/opf/outage_gradients.hpp"
#include "gridlane/opf/start.hpp"
#include "gridlane/powerflow/dc.hpp"

namespace gridlane::bindings {
namespace {

// Python lists all the angles and then all the magnitudes, as MATPOWER does; the core has them bus by bus.
Eigen::Index core_unknown(const opf::Case& data, Eigen::Index column) {
  const auto buses = std::ssize(data.buses);
  return column < buses ? 2 * column : column < 2 * buses ? 2 * (column - buses) + 1 : column;
}

// Empty for an empty vector.
Array<double> by_column(const opf::Case& data, const opf::Vector& unknowns) {
  Array<double> array(unknowns.size());
  const std::span<double> out = values(array);
  for (Eigen::Index k = 0; k < unknowns.size(); ++k) out[k] = unknowns[core_unknown(data, k)];
  return array;
}

opf::Vector by_unknown(const opf::Case& data, const Array<double>& array) {
  const auto given = checked(array, "the unknowns", {kAnyLength});
  if (std::ssize(given) < data.first_output() || std::ssize(given) > data.unknowns())
    throw std::invalid_argument("the unknowns have the wrong length");
  opf::Vector unknowns(given.size());
  for (Eigen::Index k = 0; k < unknowns.size(); ++k) unknowns[core_unknown(data, k)] = given[k];
  return unknowns;
}

Array<double> from_vector(const opf::Vector& vector) { return Array<double>(vector.size(), vector.data()); }

opf::Vector to_vector(const Array<double>& array, py::ssize_t size = kAnyLength) {
  const auto given = checked(array, "a vector", {size});
  return opf::Vector::Map(given.data(), std::ssize(given));
}

// `outputs` is a gridlane.opf.interior.Outputs.
void read_outputs(const py::object& outputs, opf::Case& data) {
  const auto real = [&](const char* name) { return Array<double>(outputs.attr(name)); };
  const auto whole = [&](const char* name) { return Array<std::int64_t>(outputs.attr(name)); };
  const auto bus_array = whole("bus");
  const Array<Complex> injection_array(outputs.attr("injection"));
  const auto low_array = real("low"), high_array = real("high"), breach_array = real("breach_cost");
  const auto bus = checked(bus_array, "bus", {kAnyLength});
  const py::ssize_t count = std::ssize(bus);
  const auto injection = checked(injection_array, "injection", {count});
  const auto low = checked(low_array, "low", {count});
  const auto high = checked(high_array, "high", {count});
  const auto breach = checked(breach_array, "breach_cost", {count});
  for (py::ssize_t j = 0; j < count; ++j) {
    if (bus[j] < -1 || bus[j] >= std::ssize(data.buses) || !(low[j] <= high[j]))
      throw std::invalid_argument("an output has no bus, or an empty range");
    data.outputs.push_back({static_cast<int>(bus[j]), injection[j], {low[j], high[j]}, breach[j]});
  }
  const auto costs = real("costs");
  const double* const factors = checked(costs, "costs", {count, kAnyLength}).data();
  data.costs = Eigen::ArrayXXd::Map(factors, costs.shape(1), count);

  const auto row_values = real("row_values"), value_array = real("entry_value");
  const auto row_array = whole("entry_row"), column_array = whole("entry_column");
  const py::ssize_t rows = std::ssize(checked(row_values, "row_values", {kAnyLength}));
  const auto value = checked(value_array, "entry_value", {kAnyLength});
  const auto row = checked_rows(row_array, "entry_row", rows, std::ssize(value));
  const auto column = checked_rows(column_array, "entry_column", data.unknowns(), std::ssize(value));
  std::vector<Eigen::Triplet<double>> entries;
  entries.reserve(value.size());
  for (std::size_t k = 0; k < value.size(); ++k)
    entries.emplace_back(row[k], core_unknown(data, column[k]), value[k]);
  data.row_values = opf::Vector::Map(row_values.data(), rows);
  data.rows.resize(rows, data.unknowns());
  if (rows > 0) data.rows.setFromTriplets(entries.begin(), entries.end());
}

// A case with its analysis. It keeps its engine alive.
struct AnalysedCase {
  AnalysedCase(const Engine& engine, opf::Case given)
      : grid(&engine.grid), data(std::move(given)), layout(data, grid->pattern) {}

  const Grid* grid;
  opf::Case data;
  opf::KktLayout layout;
};

std::unique_ptr<AnalysedCase> make_case(const Engine& engine, const Array<std::int64_t>& bus_rows,
                                        const Array<double>& held_angle, const Array<double>& magnitude,
                                        const Array<double>& level_cost, const Array<double>& reactive_gain,
                                        const Array<std::int64_t>& branch_rows, const Array<double>& rating,
                                        const Array<double>& angle, const Array<bool>& rates_current, bool dc,
                                        const py::object& outputs, double loss_cost, double deviation_cost,
                                        double target) {
  const Grid& grid = engine.grid;
  opf::Case data;
  data.dc = dc;
  std::vector<int> place(grid.size(), -1);  // of each of the grid's buses in the case

  const auto rows = checked_rows(bus_rows, "bus_rows", grid.bus_count);
  const py::ssize_t buses = std::ssize(rows);
  if (buses == 0) throw std::invalid_argument("a case needs a bus");
  const auto held = checked(held_angle, "held_angle", {buses});
  const auto limits = checked(magnitude, "magnitude", {2, buses});
  const auto level = checked(level_cost, "level_cost", {buses});
  const auto gain = checked(reactive_gain, "reactive_gain", {2, buses});
  data.buses.resize(buses);
  for (int i = 0; i < buses; ++i) {
    opf::CaseBus& bus = data.buses[i];
    bus.row = static_cast<int>(rows[i]);
    if (!std::isnan(held[i])) bus.angle = {held[i], held[i]};
    bus.magnitude = {limits[i], limits[buses + i]};
    bus.level_cost = level[i];
    bus.devices = {gain[i], gain[buses + i]};
    place[grid.pattern.position[bus.row]] = i;
    data.set_load(grid, i, grid.buses[grid.pattern.position[bus.row]].load);
  }

  const auto closed = checked_rows(branch_rows, "branch_rows", grid.branches.size());
  const py::ssize_t branches = std::ssize(closed);
  const auto ratings = checked(rating, "rating", {branches});
  const auto angles = checked(angle, "angle", {2, branches});
  const auto currents = checked(rates_current, "rates_current", {branches});
  data.branches.reserve(branches);
  for (py::ssize_t k = 0; k < branches; ++k) {
    const Branch& branch = grid.branches[closed[k]];
    if (!branch.in_service || place[branch.from] < 0 || place[branch.to] < 0)
      throw std::invalid_argument("a branch is open, or ends outside the case");
    BranchAdmittance admittance = branch;
    if (dc) (admittance = {}).ft = {0, dc_susceptance(branch)};
    data.branches.push_back({place[branch.from],
                             place[branch.to],
                             admittance,
                             branch.tap,
                             branch.shift,
                             ratings[k],
                             {angles[k], angles[branches + k]},
                             currents[k],
                             currents[k] ? branch.to_rating_ratio : 1});
  }

  read_outputs(outputs, data);
  data.loss_cost = loss_cost;
  data.deviation_cost = deviation_cost;
  data.target = target;
  const WithoutGil released;
  return std::make_unique<AnalysedCase>(engine, std::move(data));
}

py::object dispatch_fields(const opf::Case& data, const opf::Dispatch& found) {
  const opf::ShadowPrices& shadow = found.shadow_prices;
  return fields("outcome"_a = static_cast<int>(found.outcome), "iterations"_a = found.iterations,
                "x"_a = by_column(data, found.x), "served"_a = from_vector(found.served),
                "into_from"_a = column<Complex>(found.flows, &BranchFlow::from),
                "into_to"_a = column<Complex>(found.flows, &BranchFlow::to), "mismatch"_a = found.mismatch,
                "power_unit"_a = found.power_unit, "prices"_a = to_array(found.prices),
                "bound_prices"_a = by_column(data, shadow.bounds),
                "angle_prices"_a = from_vector(shadow.angles),
                "rating_prices"_a = from_vector(shadow.ratings), "dense_prices"_a = from_vector(shadow.dense),
                "y"_a = from_vector(found.y), "z"_a = from_vector(found.z));
}

// `added` is a gridlane.opf.interior.DenseLimits.
void read_dense_limits(const py::object& added, opf::Case& data) {
  const Array<std::int64_t> column_array(added.attr("columns"));
  const Array<bool> circle_array(added.attr("circle"));
  const Array<double> slopes(added.attr("slopes"));
  const auto circle = checked(circle_array, "circle", {kAnyLength});
  const opf::Vector bounds = to_vector(Array<double>(added.attr("bounds")), std::ssize(circle));
  const opf::Vector costs = to_vector(Array<double>(added.attr("penalties")), std::ssize(circle));
  opf::DenseLimits& dense = data.dense;
  int rows = 0;
  for (py::ssize_t k = 0; k < std::ssize(circle); ++k)
    rows += dense.limits.emplace_back(opf::DenseLimits::Limit{rows, circle[k], bounds[k], costs[k]}).rows();
  for (const std::int64_t column : checked_rows(column_array, "columns", data.unknowns()))
    dense.unknowns.push_back(static_cast<int>(core_unknown(data, column)));
  const auto width = std::ssize(dense.unknowns);
  dense.slopes = Eigen::MatrixXd::Map(checked(slopes, "slopes", {rows, width}).data(), width, rows);
  dense.constants = to_vector(Array<double>(added.attr("constants")), rows);
}

py::object solve_case(const AnalysedCase& self, int max_iterations, const std::optional<Array<double>>& start,
                      const py::object& progress,
                      const std::optional<std::pair<Array<double>, Array<double>>>& multipliers,
                      const py::object& dense_limits, const std::optional<Array<double>>& damping) {
  opf::Case data = self.data;
  opf::Start first{start ? by_unknown(data, *start) : opf::Vector()};
  if (!dense_limits.is_none()) read_dense_limits(dense_limits, data);
  if (multipliers) {
    first.y = to_vector(multipliers->first);
    first.z = to_vector(multipliers->second);
  }
  if (damping) {
    data.damping = by_unknown(data, *damping);
    data.anchor = first.x;
    if (data.damping.size() != data.anchor.size()) throw std::invalid_argument("the damping needs a start");
  }
  opf::Dispatch found;
  {
    const WithoutGil released;
    const Execution signals = execution(1, progress);
    const Execution by_iteration{1, [&](std::size_t) { signals.progress(found.iterations); }};
    parallel_for(1, 1, by_iteration, [&](std::size_t, std::size_t, int) {
      opf::find_dispatch(std::move(data), self.layout, max_iterations, first, found);
    });
  }
  return dispatch_fields(self.data, found);
}

// Each row's case with that row's loads at 1 p.u. A row's answer is that of a single solve, whatever the
// others.
py::list solve_rows(const std::vector<const AnalysedCase*>& cases, const std::vector<Array<Complex>>& loads,
                    int max_iterations, int threads, const py::object& progress) {
  if (cases.size() != loads.size() || std::ranges::count(cases, nullptr) > 0)
    throw std::invalid_argument("each row needs a case and its loads");
  std::vector<std::span<const Complex>> given;
  given.reserve(cases.size());
  for (std::size_t row = 0; row < cases.size(); ++row)
    given.push_back(checked(loads[row], "loads", {std::ssize(cases[row]->data.buses)}));
  std::vector<opf::Dispatch> found(cases.size());
  {
    const WithoutGil released;
    parallel_for(cases.size(), 1, execution(threads, progress), [&](std::size_t row, std::size_t, int) {
      opf::Case data = cases[row]->data;
      for (std::size_t bus = 0; bus < data.buses.size(); ++bus)
        data.set_load(*cases[row]->grid, bus, given[row][bus]);
      opf::find_dispatch(std::move(data), cases[row]->layout, max_iterations, {}, found[row]);
    });
  }
  py::list rows;
  for (std::size_t row = 0; row < cases.size(); ++row)
    rows.append(dispatch_fields(cases[row]->data, std::exchange(found[row], {})));
  return rows;
}

// For tests: the problem's functions at x, and with them the solution of one Newton system. All is in the
// core's order, and x must not be far from `first_point`.
py::object linearise(const AnalysedCase& self, const Array<double>& x, const Array<double>& y,
                     const Array<double>& z, const Array<double>& stiffness, const Array<double>& a,
                     const Array<double>& b) {
  opf::Problem problem(self.data);
  const opf::Vector of_g = to_vector(y, self.data.equations()), of_h = to_vector(z, problem.inequalities());
  opf::Vector dx = to_vector(a, self.data.unknowns()), dy = to_vector(b, self.data.equations()), gradient, dh;
  opf::KktSystem system(self.data, self.layout);
  problem.evaluate(to_vector(x, self.data.unknowns()));
  problem.gradient(of_g, of_h, gradient);
  const opf::Vector stiff = to_vector(stiffness, problem.inequalities());
  problem.assemble(of_g, of_h, stiff, system);
  const bool convex = system.factorize(0, 1e-12);
  system.solve(dx, dy);
  problem.inequality_change(dx, stiff, system, dh);
  return fields("f"_a = problem.f, "g"_a = from_vector(problem.g), "h"_a = from_vector(problem.h),
                "gradient"_a = from_vector(gradient), "convex"_a = convex, "dx"_a = from_vector(dx),
                "dy"_a = from_vector(dy), "dh"_a = from_vector(dh));
}

py::object first_point(const AnalysedCase& self) {
  const opf::Problem problem(self.data);
  opf::KktSystem system(self.data, self.layout);
  return fields("x"_a = from_vector(opf::starting_point(self.data, {}, system)),
                "fixed"_a = to_array(problem.fixed), "equations"_a = self.data.equations(),
                "inequalities"_a = problem.inequalities(),
                "factor_blocks"_a = self.layout.pattern().size + self.layout.pattern().upper.entries());
}

py::object gradients_after_outages(const Engine& engine, py::handle outage_list,
                                   const Array<Complex>& voltages,
                                   const std::optional<Array<double>>& settings,
                                   const Array<std::int64_t>& outage, const Array<std::int64_t>& quantity,
                                   const Array<std::int64_t>& element, const Array<Complex>& weight,
                                   const Array<std::int64_t>& set_points, const Array<std::int64_t>& active,
                                   const Array<std::int64_t>& reactive, bool dc, bool p_limits,
                                   bool by_injection, int threads) {
  using opf::Quantity;
  const Grid& grid = engine.grid;
  const OutageInput input(grid, outage_list);
  opf::OutageQuery query{input.list,
                         {},
                         {},
                         {},
                         checked_rows(set_points, "set_points", grid.bus_count),
                         checked_rows(active, "active", grid.unit_count),
                         checked_rows(reactive, "reactive", grid.unit_count),
                         dc,
                         p_limits};
  const auto outages = static_cast<py::ssize_t>(query.outages.size());
  query.voltages = checked(voltages, "voltages", {outages, grid.bus_count});
  if (settings) query.settings = checked(*settings, "settings", {outages, std::ssize(grid.devices)});
  const auto after = checked_rows(outage, "outage", outages);
  const py::ssize_t count = std::ssize(after);
  const auto quantities = checked_rows(quantity, "quantity", static_cast<int>(Quantity::kToPower) + 1, count);
  const auto elements = checked(element, "element", {count});
  const auto weights = checked(weight, "weight", {count});
  if (!std::ranges::is_sorted(after)) throw std::invalid_argument("the watched outages are not in order");
  std::vector<opf::Watched> watched;
  watched.reserve(count);
  for (py::ssize_t k = 0; k < count; ++k) {
    const auto kind = static_cast<Quantity>(quantities[k]);
    const py::ssize_t most = kind == Quantity::kMagnitude    ? grid.bus_count
                             : kind == Quantity::kUnitOutput ? grid.unit_count
                                                             : std::ssize(grid.branches);
    if (elements[k] < 0 || elements[k] >= most)
      throw std::invalid_argument("a watched element does not exist");
    watched.push_back({after[k], kind, elements[k], weights[k]});
  }
  query.watched = watched;
  Array<Complex> found(count), injections({by_injection ? outages : 0, py::ssize_t{grid.bus_count}});
  Array<bool> at_to_end(count);
  Array<double> controls({count, static_cast<py::ssize_t>(query.controls())});
  const opf::OutageGradients result{values(found), values(at_to_end), values(controls), values(injections)};
  {
    const WithoutGil released;
    opf::outage_gradients(engine.model, query, execution(threads), result);
  }
  return fields("values"_a = found, "at_to_end"_a = at_to_end, "by_control"_a = controls,
                "by_injection"_a = injections);
}

}  // namespace

void bind_opf(py::module_ module) {
  py::class_<AnalysedCase>(module, "Case")
      .def(py::init(&make_case), py::keep_alive<1, 2>(), "engine"_a, "bus_rows"_a, "held_angle"_a,
           "magnitude"_a, "level_cost"_a, "reactive_gain"_a, "branch_rows"_a, "rating"_a, "angle"_a,
           "rates_current"_a, "dc"_a, "outputs"_a, "loss_cost"_a, "deviation_cost"_a, "target"_a)
      .def("solve", &solve_case, "max_iterations"_a, "start"_a = py::none(), "progress"_a = py::none(),
           "multipliers"_a = py::none(), "dense_limits"_a = py::none(), "damping"_a = py::none())
      .def("first_point", &first_point)
      .def("linearise", &linearise);
  module.def("solve_rows", &solve_rows);
  module.def("outage_gradients", &gradients_after_outages, "engine"_a, "outages"_a, "voltages"_a,
             "settings"_a, "outage"_a, "quantity"_a, "element"_a, "weight"_a, "set_points"_a, "active"_a,
             "reactive"_a, "dc"_a, "p_limits"_a, "by_injection"_a, "threads"_a);
}

}  // namespace gridlane::bindings
