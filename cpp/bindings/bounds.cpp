#include "bindings/engine.hpp"
#include "gridlane/sensitivity/gradients.hpp"
#include "gridlane/sensitivity/spread.hpp"

namespace gridlane::bindings {
namespace {

// Python names a component by twice its bus's row in the file, plus its half.
std::vector<Component> components(const Grid& grid, const Array<std::int64_t>& codes, const char* name) {
  std::vector<Component> result;
  for (const std::int64_t code : checked_rows(codes, name, 2 * std::size_t(grid.bus_count))) {
    result.push_back({grid.pattern.position[code / 2], static_cast<int>(code % 2)});
  }
  return result;
}

// Per bus: the sums of sizes for angle and relative magnitude, then those of squares. NaN if singular.
// Entry k of the sparse matrix of changes adds powers[k] at injections[k] to column columns[k].
Array<double> spread(const Engine& engine, const Array<Complex>& voltage, std::string_view controls,
                     const Array<std::int64_t>& injections, const Array<std::int64_t>& columns,
                     const Array<double>& powers, int threads) {
  const std::vector<Component> at = components(engine.grid, injections, "injections");
  const auto column = checked_rows(columns, "columns", at.size(), std::ssize(at));
  const auto power = checked(powers, "powers", {std::ssize(at)});
  Equations equations(engine.model);
  restore(equations, voltage, controls);
  Array<double> result({engine.grid.bus_count, 4});
  const std::span<double> out = values(result);
  const Execution how = execution(threads);
  {
    const py::gil_scoped_release released;
    std::vector<SparseVector> changes(column.empty() ? 0 : std::ranges::max(column) + 1);
    for (std::size_t k = 0; k < at.size(); ++k) {
      changes[column[k]].push_back({at[k].bus, at[k].half == 0 ? Pair{power[k], 0} : Pair{0, power[k]}});
    }
    if (equations.factorize()) {
      const std::vector<Spread> sums = spread_of(equations, changes, how);
      auto next = out.begin();
      for (const int bus : std::span(engine.grid.pattern.position).first(engine.grid.bus_count)) {
        const auto& [sizes, squares] = sums[bus];
        for (const double sum : {sizes[0], sizes[1], squares[0], squares[1]}) *next++ = sum;
      }
    } else {
      std::ranges::fill(out, kNaN);
    }
  }
  return result;
}

Array<double> gradient_rows(const Engine& engine, const Array<Complex>& voltage, std::string_view controls,
                            const Array<Complex>& voltages, const Array<std::int64_t>& points,
                            const Array<std::int64_t>& unknowns, const Array<std::int64_t>& injections,
                            bool find_limits, int threads) {
  const std::vector<Component> of = components(engine.grid, unknowns, "unknowns");
  const std::vector<Component> by = components(engine.grid, injections, "injections");
  const auto solutions = checked(voltages, "voltages", {kAnyLength, engine.grid.bus_count});
  const GradientQuery query{solutions, checked_rows(points, "points", voltages.shape(0), std::ssize(of)), of,
                            by, find_limits};
  Equations base(engine.model);
  restore(base, voltage, controls);
  Array<double> result({std::ssize(of), std::ssize(by)});
  const std::span<double> out = values(result);
  const Execution how = execution(threads);
  {
    const py::gil_scoped_release released;
    gradients(base, query, how, out);
  }
  return result;
}

}  // namespace

void bind_bounds(py::module_ module) {
  module.def("spread", &spread);
  module.def("gradients", &gradient_rows);
}

}  // namespace gridlane::bindings
