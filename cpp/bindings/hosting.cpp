#include "bindings/engine.hpp"
#include "bindings/planner.hpp"
#include "gridlane/sensitivity/capacity.hpp"

namespace gridlane::bindings {
namespace {

// Rows of voltages, and of the devices' settings if any may have moved.
class SolvedRows {
 public:
  SolvedRows(const Grid& grid, const Array<Complex>& voltages, const std::optional<Array<double>>& settings,
             py::ssize_t count)
      : voltages_(checked(voltages, "voltages", {count, grid.bus_count})),
        buses_(grid.bus_count),
        devices_(settings ? std::ssize(grid.devices) : 0) {
    if (settings) settings_ = checked(*settings, "settings", {voltages.shape(0), devices_});
  }

  SolvedCase operator[](py::ssize_t row) const {
    return {voltages_.subspan(row * buses_, buses_), settings_.subspan(row * devices_, devices_)};
  }

 private:
  std::span<const Complex> voltages_;
  std::span<const double> settings_;
  py::ssize_t buses_, devices_;
};

// Searches that go on side by side, so that each round is one batch. Powers are in per unit.
class CapacitySearches {
 public:
  // The first five arrays have a row per scenario. Search k belongs to the row scenarios[k].
  CapacitySearches(const Engine& engine, const Array<Complex>& voltages,
                   const std::optional<Array<double>>& settings, const Array<double>& vm_min,
                   const Array<double>& vm_max, const Array<double>& ratings,
                   const Array<std::int64_t>& scenarios, double probe, const Array<double>& ceilings)
      : grid_(engine.grid), buses_(engine.grid.bus_count) {
    const py::ssize_t branches = std::ssize(engine.grid.branches);
    const SolvedRows solutions(grid_, voltages, settings, kAnyLength);
    const py::ssize_t count = voltages.shape(0);
    const auto low = checked(vm_min, "vm_min", {count, buses_});
    const auto high = checked(vm_max, "vm_max", {count, buses_});
    const auto rating = checked(ratings, "ratings", {count, branches});
    bases_.reserve(count);
    for (py::ssize_t k = 0; k < count; ++k) {
      bases_.emplace_back(engine.grid, solutions[k], low.subspan(k * buses_, buses_),
                          high.subspan(k * buses_, buses_), rating.subspan(k * branches, branches));
    }
    const auto scenario = checked_rows(scenarios, "scenarios", count);
    const auto ceiling = checked(ceilings, "ceilings", {std::ssize(scenario)});
    searches_.reserve(scenario.size());
    for (std::size_t k = 0; k < scenario.size(); ++k)
      searches_.emplace_back(bases_[scenario[k]], probe, ceiling[k]);
  }

  // A row for each search that has a trial: its solution, or else a nose that is not NaN.
  void observe(const Array<Complex>& voltages, const std::optional<Array<double>>& settings,
               const Array<double>& noses, int threads) {
    std::vector<CapacitySearch*> going;
    for (CapacitySearch& search : searches_) {
      if (!std::isnan(search.trial)) going.push_back(&search);
    }
    const SolvedRows solutions(grid_, voltages, settings, std::ssize(going));
    const auto nose = checked(noses, "noses", {std::ssize(going)});
    const Execution how = execution(threads);
    const WithoutGil released;
    parallel_for(going.size(), kSearchesPerTask, how, [&](std::size_t begin, std::size_t end, int) {
      for (std::size_t k = begin; k < end; ++k) {
        std::isnan(nose[k]) ? going[k]->observe(solutions[k]) : going[k]->collapse(nose[k]);
      }
    });
  }

  [[nodiscard]] py::object state() const {
    return fields("trial"_a = column<double>(searches_, &CapacitySearch::trial),
                  "safe"_a = column<double>(searches_, &CapacitySearch::safe),
                  "limit"_a = column<std::int64_t>(searches_, &CapacitySearch::limit),
                  "element"_a = column<std::int64_t>(searches_, &CapacitySearch::element));
  }

 private:
  static constexpr std::size_t kSearchesPerTask = 32;

  const Grid& grid_;
  py::ssize_t buses_;
  std::vector<CapacityBase> bases_;
  std::vector<CapacitySearch> searches_;
};

}  // namespace

void bind_hosting(py::module_& module) {
  py::class_<CapacitySearches>(module, "CapacitySearches")
      .def(py::init<const Engine&, const Array<Complex>&, const std::optional<Array<double>>&,
                    const Array<double>&, const Array<double>&, const Array<double>&,
                    const Array<std::int64_t>&, double, const Array<double>&>(),
           py::keep_alive<1, 2>())
      .def("observe", &CapacitySearches::observe)
      .def("state", &CapacitySearches::state);
}

}  // namespace gridlane::bindings
