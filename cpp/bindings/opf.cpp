#include "bindings/outages.hpp"
#include "gridlane/opf/outage_gradients.hpp"
#include "gridlane/opf/scenarios.hpp"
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

// `outputs` is a gridlane.opf.outputs.Outputs.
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
                                        const Array<double>& level_cost, const Array<double>& damping,
                                        const Array<double>& reactive_gain,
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
  const auto damped = checked(damping, "damping", {2, buses});
  const auto gain = checked(reactive_gain, "reactive_gain", {2, buses});
  data.buses.resize(buses);
  for (int i = 0; i < buses; ++i) {
    opf::CaseBus& bus = data.buses[i];
    bus.row = static_cast<int>(rows[i]);
    if (!std::isnan(held[i])) bus.angle = {held[i], held[i]};
    bus.magnitude = {limits[i], limits[buses + i]};
    bus.level_cost = level[i];
    bus.damping = damped[i];
    bus.anchor = damped[buses + i];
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
                             currents[k]});
  }

  read_outputs(outputs, data);
  data.loss_cost = loss_cost;
  data.deviation_cost = deviation_cost;
  data.target = target;
  const py::gil_scoped_release released;
  return std::make_unique<AnalysedCase>(engine, std::move(data));
}

py::object solve_case(const AnalysedCase& self, int max_iterations, const std::optional<Array<double>>& start,
                      const py::object& progress) {
  const opf::Vector first = start ? by_unknown(self.data, *start) : opf::Vector();
  opf::Dispatch found;
  {
    const py::gil_scoped_release released;
    const Execution signals = execution(1, progress);
    const Execution by_iteration{1, [&](std::size_t) { signals.progress(found.iterations); }};
    parallel_for(1, 1, by_iteration, [&](std::size_t, std::size_t, int) {
      opf::find_dispatch(self.data, self.layout, max_iterations, first, found);
    });
  }
  const opf::ShadowPrices& shadow = found.shadow_prices;
  return fields("outcome"_a = static_cast<int>(found.outcome), "iterations"_a = found.iterations,
                "x"_a = by_column(self.data, found.x), "served"_a = from_vector(found.served),
                "into_from"_a = column<Complex>(found.flows, &BranchFlow::from),
                "into_to"_a = column<Complex>(found.flows, &BranchFlow::to), "mismatch"_a = found.mismatch,
                "power_unit"_a = found.power_unit, "prices"_a = to_array(found.prices),
                "bound_prices"_a = by_column(self.data, shadow.bounds),
                "angle_prices"_a = from_vector(shadow.angles),
                "rating_prices"_a = from_vector(shadow.ratings));
}

// A row that is not solved keeps NaN.
py::object solve_scenarios(const AnalysedCase& self, const Array<Complex>& loads, int max_iterations,
                           int threads, const py::object& progress) {
  const opf::Case& data = self.data;
  const py::ssize_t buses = std::ssize(data.buses), branches = std::ssize(data.branches),
                    unknowns = data.unknowns();
  const auto given = checked(loads, "loads", {kAnyLength, buses});
  const py::ssize_t rows = loads.shape(0);
  Array<std::int8_t> outcome(rows);
  Array<std::int32_t> iterations(rows);
  Array<double> mismatch(rows), x({rows, unknowns});
  Array<Complex> prices({rows, buses}), into_from({rows, branches}), into_to({rows, branches});
  std::ranges::fill(values(x), kNaN);
  for (auto* array : {&prices, &into_from, &into_to}) std::ranges::fill(values(*array), Complex(kNaN, kNaN));
  const auto keep = [&, outcome = values(outcome), iterations = values(iterations),
                     mismatch = values(mismatch), x = values(x), prices = values(prices),
                     into_from = values(into_from),
                     into_to = values(into_to)](std::size_t row, const opf::Dispatch& found) {
    const bool solved = found.outcome == opf::Outcome::kSolved;
    outcome[row] = static_cast<std::int8_t>(found.outcome);
    iterations[row] = found.iterations;
    mismatch[row] = solved ? found.mismatch : kNaN;
    if (!solved) return;
    for (py::ssize_t k = 0; k < unknowns; ++k) x[row * unknowns + k] = found.x[core_unknown(data, k)];
    std::ranges::copy(found.prices, &prices[row * buses]);
    for (py::ssize_t k = 0; k < branches; ++k) {
      into_from[row * branches + k] = found.flows[k].from;
      into_to[row * branches + k] = found.flows[k].to;
    }
  };
  {
    const py::gil_scoped_release released;
    opf::dispatch_scenarios(*self.grid, data, self.layout, given, max_iterations,
                            execution(threads, progress), keep);
  }
  return fields("outcome"_a = outcome, "iterations"_a = iterations, "mismatch"_a = mismatch, "x"_a = x,
                "prices"_a = prices, "into_from"_a = into_from, "into_to"_a = into_to);
}

// For tests: the problem's functions at x, and with them the solution of one Newton system. All is in the
// core's order, and x must not be far from `first_point`.
py::object linearise(const AnalysedCase& self, const Array<double>& x, const Array<double>& y,
                     const Array<double>& z, const Array<double>& stiffness, const Array<double>& a,
                     const Array<double>& b) {
  opf::Problem problem(self.data);
  const auto vector = [](const Array<double>& array, py::ssize_t size) -> opf::Vector {
    return opf::Vector::Map(checked(array, "a vector", {size}).data(), size);
  };
  const opf::Vector of_g = vector(y, self.data.equations()), of_h = vector(z, problem.inequalities());
  opf::Vector dx = vector(a, self.data.unknowns()), dy = vector(b, self.data.equations()), gradient, dh;
  opf::KktSystem system(self.data, self.layout);
  problem.evaluate(vector(x, self.data.unknowns()));
  problem.gradient(of_g, of_h, gradient);
  problem.assemble(of_g, of_h, vector(stiffness, problem.inequalities()), system);
  const bool convex = system.factorize(0, 1e-12);
  system.solve(dx, dy);
  problem.inequality_change(dx, system, dh);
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
                                   const Array<std::int64_t>& outage, const Array<std::int64_t>& branch,
                                   const Array<std::int64_t>& bus, const Array<Complex>& direction,
                                   const Array<std::int64_t>& buses, bool dc, int threads) {
  const Grid& grid = engine.grid;
  const OutageInput input(grid, outage_list);
  opf::OutageQuery query{input.list, {}, {}, {}, checked_rows(buses, "buses", grid.bus_count), dc};
  const auto outages = static_cast<py::ssize_t>(query.outages.size());
  query.voltages = checked(voltages, "voltages", {outages, grid.bus_count});
  if (settings) query.settings = checked(*settings, "settings", {outages, std::ssize(grid.devices)});
  const auto after = checked_rows(outage, "outage", outages);
  const py::ssize_t count = std::ssize(after);
  const auto branches = checked(branch, "branch", {count});
  const auto ends = checked_rows(bus, "bus", grid.bus_count, count);
  const auto directions = checked(direction, "direction", {count});
  if (!std::ranges::is_sorted(after)) throw std::invalid_argument("the watched outages are not in order");
  std::vector<opf::Watched> watched;
  watched.reserve(count);
  for (py::ssize_t k = 0; k < count; ++k) {
    const int end = grid.pattern.position[ends[k]];
    if (branches[k] >= std::ssize(grid.branches) ||
        (branches[k] >= 0 && grid.branches[branches[k]].from != end && grid.branches[branches[k]].to != end))
      throw std::invalid_argument("a watched branch does not end at its bus");
    watched.push_back({after[k], branches[k], ends[k], directions[k]});
  }
  query.watched = watched;
  Array<Complex> powers(count);
  Array<double> gradients({count, py::ssize_t{3}, std::ssize(query.buses)});
  const std::span<Complex> power_values = values(powers);
  const std::span<double> gradient_values = values(gradients);
  {
    const py::gil_scoped_release released;
    opf::outage_gradients(engine.model, query, execution(threads), power_values, gradient_values);
  }
  return fields("values"_a = powers, "gradients"_a = gradients);
}

}  // namespace

void bind_opf(py::module_ module) {
  py::class_<AnalysedCase>(module, "Case")
      .def(py::init(&make_case), py::keep_alive<1, 2>(), "engine"_a, "bus_rows"_a, "held_angle"_a,
           "magnitude"_a, "level_cost"_a, "damping"_a, "reactive_gain"_a, "branch_rows"_a, "rating"_a,
           "angle"_a, "rates_current"_a, "dc"_a, "outputs"_a, "loss_cost"_a, "deviation_cost"_a, "target"_a)
      .def("solve", &solve_case)
      .def("solve_scenarios", &solve_scenarios)
      .def("first_point", &first_point)
      .def("linearise", &linearise);
  module.def("outage_gradients", &gradients_after_outages, "engine"_a, "outages"_a, "voltages"_a,
             "settings"_a, "outage"_a, "branch"_a, "bus"_a, "direction"_a, "buses"_a, "dc"_a, "threads"_a);
}

}  // namespace gridlane::bindings
