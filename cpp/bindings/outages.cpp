#include "bindings/outages.hpp"

#include "gridlane/outage/contingency.hpp"
#include "gridlane/outage/factors.hpp"

namespace gridlane::bindings {

OutageList outage_list(const Grid& grid, const Array<std::int64_t>& start,
                       const Array<std::int64_t>& elements) {
  const OutageList list{checked(start, "start", {kAnyLength}), checked(elements, "elements", {kAnyLength})};
  const auto exists = [&](std::int64_t e) {
    return e < std::ssize(grid.branches) && e >= -std::ssize(grid.generators);
  };
  if (list.start.empty() || list.start.front() != 0 || list.start.back() != std::ssize(list.elements) ||
      !std::ranges::is_sorted(list.start) || !std::ranges::all_of(list.elements, exists)) {
    throw std::invalid_argument("the list of outages is malformed");
  }
  return list;
}

namespace {

// A structured array, which costs less to make than one array per field.
template <class Item>
py::array records(const std::vector<Item>& items) {
  return py::array_t<Item>(std::ssize(items), items.data());
}

py::tuple contingency_analysis(const Engine& engine, const Array<std::int64_t>& start,
                               const Array<std::int64_t>& elements, const OptionTuple& options, bool dc,
                               std::size_t most_violations, std::optional<Array<Complex>> voltage,
                               int threads, py::handle progress) {
  ContingencyRequest request{
      outage_list(engine.grid, start, elements), solve_options(options), most_violations, {}};
  if (voltage) {
    checked(*voltage, "voltage", {start.size() - 1, engine.grid.size()});
    request.voltages = values(*voltage);
  }
  const Contingencies result = [&] {
    const py::gil_scoped_release released;
    return (dc ? analyze_dc : analyze_ac)(engine, request, execution(threads, progress));
  }();
  return py::make_tuple(static_cast<int>(result.base.status), verdict_columns(result.verdicts),
                        summary_columns(result.summaries), to_array(result.split), records(result.lost),
                        records(result.counts), records(result.violations));
}

template <auto kCompute>
Array<double> factors(const Engine& engine, FileRows branches, FileRows columns, int threads) {
  Array<double> matrix({std::ssize(branches), std::ssize(columns)});
  const std::span<double> out = values(matrix);

  {
    const py::gil_scoped_release released;
    if (!kCompute(engine.model, branches, columns, execution(threads), out)) std::ranges::fill(out, kNaN);
  }
  return matrix;
}

}  // namespace

void bind_outages(py::module_& module) {
  PYBIND11_NUMPY_DTYPE(LostPower, load, generation);
  PYBIND11_NUMPY_DTYPE(ViolationCount, count, severity);
  PYBIND11_NUMPY_DTYPE(RankedViolation, scenario, element, value, base_value, limit, severity, kind, is_new);
  module.def("contingency_analysis", &contingency_analysis);
  module.def("ptdf", [](const Engine& engine, const Array<std::int64_t>& branches,
                        const Array<std::int64_t>& buses, int threads) {
    return factors<power_transfer_factors>(engine,
                                           checked_rows(branches, "branches", engine.grid.branches.size()),
                                           checked_rows(buses, "buses", engine.grid.size()), threads);
  });
  module.def("lodf", [](const Engine& engine, const Array<std::int64_t>& branches,
                        const Array<std::int64_t>& outages, int threads) {
    const std::size_t count = engine.grid.branches.size();
    return factors<line_outage_factors>(engine, checked_rows(branches, "branches", count),
                                        checked_rows(outages, "outages", count), threads);
  });
}

}  // namespace gridlane::bindings
