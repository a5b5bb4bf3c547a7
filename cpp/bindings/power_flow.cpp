#include <cstring>

#include "bindings/engine.hpp"
#include "gridlane/powerflow/dc.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane::bindings {

py::bytes pack_controls(const State& state) {
  std::string bytes(reinterpret_cast<const char*>(state.limits.data()), state.limits.size());
  bytes.append(reinterpret_cast<const char*>(state.shared.data()), state.shared.size() * sizeof(double));
  return {bytes};
}

void restore(Equations& equations, const Array<Complex>& voltage, std::string_view controls) {
  const Model& model = *equations.model;
  State& state = equations.state;
  state.voltage = read_voltages(*model.grid, checked(voltage, "voltage", {model.size()}).data());
  for (int bus = 0; bus < model.size(); ++bus) {
    if (!model.live(bus)) state.voltage[bus] = 1;
  }
  state.limits.resize(model.sources.size());
  state.shared.resize(model.slack_groups.size() + model.groups.size());
  if (controls.size() != state.limits.size() + state.shared.size() * sizeof(double)) {
    throw std::invalid_argument("this solution belongs to another network");
  }
  std::copy_n(controls.begin(), state.limits.size(), reinterpret_cast<char*>(state.limits.data()));
  std::ranges::copy(controls.substr(state.limits.size()), reinterpret_cast<char*>(state.shared.data()));
  equations.injections.assign(model, {});
  equations.prepare();
  equations.evaluate();
}

namespace {

// The voltages are those of the last point even if it is no solution; the facade hides them then.
py::tuple power_flow(const Engine& engine, int start, const std::optional<Array<Complex>>& given,
                     const OptionTuple& options) {
  const Complex* first = given ? checked(*given, "start", {engine.grid.size()}).data() : nullptr;
  Array<Complex> voltage(engine.grid.size());
  const std::span<Complex> out = values(voltage);
  const Engine::Lease solver = engine.solver();
  Verdict verdict;
  {
    const py::gil_scoped_release released;
    solver->pose(engine.model);
    verdict = first ? solver->solve_from(read_voltages(engine.grid, first), solve_options(options))
                    : solver->solve(static_cast<Start>(std::clamp(start, 0, 2)), solve_options(options));
    if (verdict.status < Status::kNoSource) {
      write_voltages(engine.model, solver->equations.state.voltage, out.data());
    } else {
      std::ranges::fill(out, Complex(kNaN, kNaN));
    }
  }
  return py::make_tuple(static_cast<int>(verdict.status), verdict.iterations, verdict.mismatch, voltage,
                        pack_controls(solver->equations.state));
}

// The equations at one point, for what users rarely ask for.
class OperatingPoint {
 public:
  OperatingPoint(const Engine& engine, const Array<Complex>& voltage, std::string_view controls)
      : equations_(engine.model) {
    restore(equations_, voltage, controls);
  }

  [[nodiscard]] Array<Complex> generator_outputs() const {
    return to_array(gridlane::generator_outputs(equations_));
  }

  [[nodiscard]] Array<Complex> loads() const {
    return by_file_row<Complex>(
        grid(), [&](int bus) { return equations_.drawn(bus, equations_.injections.load[bus]); });
  }

  [[nodiscard]] Array<Complex> mismatches() const {
    return by_file_row<Complex>(
        grid(), [&](int bus) { return Complex(equations_.residual[bus][0], equations_.residual[bus][1]); });
  }

  [[nodiscard]] Array<std::int8_t> limits() const {
    return by_file_row<std::int8_t>(grid(), [&](int bus) {
      const int source = equations_.model->source_at[bus];
      return static_cast<std::int8_t>(source < 0 ? Limit::kNone : equations_.state.limits[source]);
    });
  }

  [[nodiscard]] Array<std::uint8_t> held() const {
    return by_file_row<std::uint8_t>(grid(), [&](int bus) { return equations_.held[bus]; });
  }

  // Per entry of Engine.coordinates: dP/dangle, dQ/dangle, V dP/dV, V dQ/dV.
  Array<double> jacobian() {
    const BlockMatrix& matrix = equations_.full_jacobian();
    Array<double> entries({std::ssize(matrix.diagonal) + std::ssize(matrix.off_diagonal), std::ptrdiff_t{4}});
    double* next = entries.mutable_data();
    for (const auto* blocks : {&matrix.diagonal, &matrix.off_diagonal}) {
      for (const Block& block : *blocks)
        next = std::ranges::copy(std::array{block.a, block.c, block.b, block.d}, next).out;
    }
    return entries;
  }

 private:
  [[nodiscard]] const Grid& grid() const { return *equations_.model->grid; }

  Equations equations_;
};

py::tuple dc_power_flow(const Engine& engine) {
  const DcSystem system(engine.model);
  const std::vector<double> angles = system.angles();
  std::vector<double> flows;
  flows.reserve(engine.grid.branches.size());
  for (const Branch& branch : engine.grid.branches) {
    flows.push_back(branch.in_service
                        ? dc_susceptance(branch) * (angles[branch.from] - angles[branch.to] - branch.shift)
                        : 0);
  }
  return py::make_tuple(system.regular(),
                        by_file_row<double>(engine.grid, [&](int bus) { return angles[bus]; }),
                        to_array(flows));
}

}  // namespace

void bind_power_flow(py::module_& module) {
  module.def("power_flow", &power_flow);
  module.def("dc_power_flow", &dc_power_flow);
  py::class_<OperatingPoint>(module, "OperatingPoint")
      .def(py::init<const Engine&, const Array<Complex>&, std::string_view>(), py::keep_alive<1, 2>())
      .def("generator_outputs", &OperatingPoint::generator_outputs)
      .def("loads", &OperatingPoint::loads)
      .def("mismatches", &OperatingPoint::mismatches)
      .def("limits", &OperatingPoint::limits)
      .def("held", &OperatingPoint::held)
      .def("jacobian", &OperatingPoint::jacobian);
}

}  // namespace gridlane::bindings
