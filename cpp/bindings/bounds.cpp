#include <array>

#include "bindings/engine.hpp"
#include "bindings/planner.hpp"
#include "gridlane/controls/reactive_limits.hpp"
#include "gridlane/sensitivity/derivatives.hpp"
#include "gridlane/sensitivity/enclosure.hpp"
#include "gridlane/sensitivity/gradients.hpp"
#include "gridlane/sensitivity/linear_bound.hpp"

namespace gridlane::bindings {
namespace {

const Engine& engine_of(py::handle point) { return point.attr("engine").cast<const Engine&>(); }

// Puts the equations at Python's SolvedPoint.
void restore_point(Equations& equations, py::handle point) {
  restore(equations, field<Array<Complex>>(point, "voltage"), field<std::string>(point, "controls"));
}

// Python names a component by twice its bus's row in the file, plus its half.
std::vector<Component> components(const Grid& grid, const Array<std::int64_t>& codes, const char* name) {
  std::vector<Component> result;
  for (const std::int64_t code : checked_rows(codes, name, 2 * std::size_t(grid.bus_count))) {
    result.push_back({grid.pattern.position[code / 2], static_cast<int>(code % 2)});
  }
  return result;
}

Pair power_at(const Component& at, double power) { return at.half == 0 ? Pair{power, 0} : Pair{0, power}; }

// Entry k of the sparse matrix of errors adds powers[k] at injections[k] to column columns[k].
std::vector<SparseVector> error_columns(const Grid& grid, const Array<std::int64_t>& injections,
                                        const Array<std::int64_t>& columns, const Array<double>& powers) {
  const std::vector<Component> at = components(grid, injections, "injections");
  const auto column = checked_rows(columns, "columns", at.size(), std::ssize(at));
  const auto power = checked(powers, "powers", {std::ssize(at)});
  std::vector<SparseVector> errors(column.empty() ? 0 : std::ranges::max(column) + 1);
  for (std::size_t k = 0; k < at.size(); ++k)
    errors[column[k]].push_back({at[k].bus, power_at(at[k], power[k])});
  return errors;
}

// Per bus: the sums of sizes for angle and relative magnitude, then those of squares. NaN if singular.
Array<double> linear_bound(py::handle point, const Array<std::int64_t>& injections,
                           const Array<std::int64_t>& columns, const Array<double>& powers, int threads) {
  const Engine& engine = engine_of(point);
  const std::vector<SparseVector> changes = error_columns(engine.grid, injections, columns, powers);
  Equations equations(engine.model);
  restore_point(equations, point);
  Array<double> result({engine.grid.bus_count, 4});
  const std::span<double> out = values(result);
  const Execution how = execution(threads);
  {
    const WithoutGil released;
    if (equations.factorize()) {
      const std::vector<LinearBound> sums = linear_bounds(equations, changes, how);
      auto next = out.begin();
      for (int row = 0; row < engine.grid.bus_count; ++row) {
        const auto& [sizes, squares] = sums[engine.grid.pattern.position[row]];
        for (const double sum : {sizes[0], sizes[1], squares[0], squares[1]}) *next++ = sum;
      }
    } else {
      std::ranges::fill(out, kNaN);
    }
  }
  return result;
}

Array<double> gradient_rows(py::handle point, const Array<Complex>& voltages,
                            const Array<std::int64_t>& points, const Array<std::int64_t>& unknowns,
                            const Array<std::int64_t>& injections, bool find_limits, int threads) {
  const Engine& engine = engine_of(point);
  const std::vector<Component> of = components(engine.grid, unknowns, "unknowns");
  const std::vector<Component> by = components(engine.grid, injections, "injections");
  const auto solutions = checked(voltages, "voltages", {kAnyLength, engine.grid.bus_count});
  const GradientQuery query{solutions, checked_rows(points, "points", voltages.shape(0), std::ssize(of)), of,
                            by, find_limits};
  Equations base(engine.model);
  restore_point(base, point);
  Array<double> result({std::ssize(of), std::ssize(by)});
  const std::span<double> out = values(result);
  const Execution how = execution(threads);
  {
    const WithoutGil released;
    gradients(base, query, how, out);
  }
  return result;
}

// At `solution`, each magnitude's derivative along Python's Direction.
Array<double> growth_response(py::handle point, const Array<Complex>& solution, py::handle direction,
                              bool find_limits) {
  const Engine& engine = engine_of(point);
  const GradientQuery query{checked(solution, "solution", {engine.grid.bus_count}), {}, {}, {}, find_limits};
  Equations base(engine.model);
  restore_point(base, point);
  const auto increments = [&](const char* name, py::ssize_t length) {
    const auto given = field<Array<double>>(direction, name);
    const auto items = checked(given, name, {length});
    return std::vector(items.begin(), items.end());
  };
  const std::vector<double> load_p = increments("load_p_mw", engine.grid.bus_count);
  const std::vector<double> load_q = increments("load_q_mvar", engine.grid.bus_count);
  const std::vector<double> gen_p = increments("gen_p_mw", engine.grid.unit_count);
  const std::vector<double> gen_q = increments("gen_q_mvar", engine.grid.unit_count);
  const Injections growth(engine.model, {load_p.data(), load_q.data(), gen_p.data(), gen_q.data()});
  const std::vector<double> rates = magnitude_response(base, query, growth);
  return by_file_row<double>(engine.grid, [&](int bus) { return rates.empty() ? kNaN : rates[bus]; });
}

// At `solution`, the derivative of a weighted sum of magnitudes by each bus's P (real part) and Q.
Array<Complex> sum_gradient(py::handle point, const Array<Complex>& solution, const Array<double>& weights,
                            bool find_limits) {
  const Engine& engine = engine_of(point);
  const Grid& grid = engine.grid;
  const GradientQuery query{checked(solution, "solution", {grid.bus_count}), {}, {}, {}, find_limits};
  const auto given = checked(weights, "weights", {grid.bus_count});
  std::vector<double> by_bus(grid.size(), 0);
  for (int row = 0; row < grid.bus_count; ++row) by_bus[grid.pattern.position[row]] = given[row];
  Equations base(engine.model);
  restore_point(base, point);
  const std::vector<Pair> rates = weighted_gradient(base, query, by_bus);
  return by_file_row<Complex>(grid, [&](int bus) {
    return rates.empty() ? Complex(kNaN, kNaN) : Complex(rates[bus][0], rates[bus][1]);
  });
}

Array<double> derivative_table(py::handle point, int of, const Array<std::int64_t>& rows, int to,
                               const Array<std::int64_t>& columns, int threads) {
  const Engine& engine = engine_of(point);
  const auto buses = static_cast<std::size_t>(engine.grid.bus_count);
  const auto units = static_cast<std::size_t>(engine.grid.unit_count);
  const std::size_t branches = engine.grid.branches.size();
  // In the order of FlowOutput, and of FlowInput.
  const std::array outputs{buses, buses, branches, branches, branches, std::size_t{1}, units};
  const std::array inputs{buses, buses, units, units, units, branches, branches};
  const auto of_rows = checked_rows(rows, "rows", outputs.at(of));
  const auto to_rows = checked_rows(columns, "columns", inputs.at(to));
  Equations equations(engine.model);
  restore_point(equations, point);
  Array<double> table({std::ssize(of_rows), std::ssize(to_rows)});
  const std::span<double> out = values(table);
  const Execution how = execution(threads);
  {
    const WithoutGil released;
    derivatives(equations, static_cast<FlowOutput>(of), of_rows, static_cast<FlowInput>(to), to_rows, how,
                out);
  }
  return table;
}

// An Enclosure with the equations that it reads. Python keeps the engine alive.
class Prover {
 public:
  // The errors are a sparse matrix, as in `linear_bound`; `largest` is the reach of each of `sources`.
  Prover(py::handle point, const Array<std::int64_t>& injections, const Array<std::int64_t>& columns,
         const Array<double>& powers, const Array<std::int64_t>& sources, const Array<double>& largest,
         bool ball)
      : grid_(engine_of(point).grid), equations_(engine_of(point).model) {
    restore_point(equations_, point);
    if (!equations_.factorize()) throw std::invalid_argument("the Jacobian is singular");
    ErrorSet errors{error_columns(grid_, injections, columns, powers), std::vector(grid_.size(), Pair{}),
                    ball};
    const std::vector<Component> at = components(grid_, sources, "sources");
    const auto sizes = checked(largest, "largest", {std::ssize(at)});
    for (std::size_t k = 0; k < at.size(); ++k) errors.largest[at[k].bus] += power_at(at[k], sizes[k]);
    const SolveOptions options = solve_options(point.attr("options"));
    const Engine& engine = engine_of(point);
    std::vector<bool> limited;
    limited.reserve(engine.model.sources.size());
    for (const Source& source : engine.model.sources) {
      limited.push_back(is_limited_by(options.limits, engine.model, source));
    }
    enclosure_ = std::make_unique<Enclosure>(equations_, std::move(errors), limited, options.tolerance);
  }

  [[nodiscard]] py::object describe() const {
    const std::vector<Quantity>& all = enclosure_->quantities();
    Array<std::int64_t> rows = column<std::int64_t>(all, &Quantity::bus);
    for (std::int64_t& row : values(rows)) row = grid_.pattern.file_row[row];
    return fields("bus_row"_a = rows, "equation"_a = column<std::int64_t>(all, &Quantity::equation),
                  "lowest"_a = column<double>(all, &Quantity::lowest),
                  "highest"_a = column<double>(all, &Quantity::highest),
                  "solve_error"_a = enclosure_->solve_error());
  }

  [[nodiscard]] Array<double> linear(int threads) const {
    return run(threads, [&](const Execution& how) { return enclosure_->linear(how); });
  }

  [[nodiscard]] Array<double> remainder(const Array<double>& radii, double share,
                                        const Array<std::int64_t>& chosen, int threads) const {
    const std::vector<int> quantities = numbers(chosen);
    const auto sizes = checked(radii, "radii", {std::ssize(enclosure_->quantities())});
    return run(threads,
               [&](const Execution& how) { return enclosure_->remainder(sizes, share, quantities, how); });
  }

  [[nodiscard]] Array<double> sharpen(const Array<double>& radii, const Array<std::int64_t>& chosen,
                                      int threads) const {
    const std::vector<int> quantities = numbers(chosen);
    const auto sizes = checked(radii, "radii", {std::ssize(enclosure_->quantities())});
    return run(threads, [&](const Execution& how) { return enclosure_->sharpen(sizes, quantities, how); });
  }

 private:
  [[nodiscard]] std::vector<int> numbers(const Array<std::int64_t>& chosen) const {
    const auto rows = checked_rows(chosen, "chosen", enclosure_->quantities().size());
    return {rows.begin(), rows.end()};
  }

  // The lower ends, then the upper.
  static Array<double> run(int threads, const std::function<std::vector<Interval>(const Execution&)>& pass) {
    const Execution how = execution(threads);
    std::vector<Interval> found;
    {
      const WithoutGil released;
      found = pass(how);
    }
    Array<double> ends({py::ssize_t{2}, std::ssize(found)});
    std::ranges::transform(found, std::ranges::transform(found, ends.mutable_data(), &Interval::low).out,
                           &Interval::high);
    return ends;
  }

  const Grid& grid_;
  Equations equations_;
  std::unique_ptr<Enclosure> enclosure_;
};

}  // namespace

void bind_bounds(py::module_ module) {
  module.def("linear_bound", &linear_bound);
  module.def("derivatives", &derivative_table);
  module.def("gradients", &gradient_rows);
  module.def("growth_response", &growth_response);
  module.def("sum_gradient", &sum_gradient);
  py::class_<Prover>(module, "Prover")
      .def(py::init<py::handle, const Array<std::int64_t>&, const Array<std::int64_t>&, const Array<double>&,
                    const Array<std::int64_t>&, const Array<double>&, bool>(),
           py::keep_alive<1, 2>())
      .def("describe", &Prover::describe)
      .def("linear", &Prover::linear)
      .def("remainder", &Prover::remainder)
      .def("sharpen", &Prover::sharpen);
  bind_hosting(module);
  bind_planning(module);
}

}  // namespace gridlane::bindings
