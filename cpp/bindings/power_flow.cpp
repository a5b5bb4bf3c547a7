#include <cstring>

#include "bindings/engine.hpp"
#include "gridlane/controls/device_rule.hpp"
#include "gridlane/powerflow/dc.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane::bindings {

py::bytes pack_controls(const Equations& equations) {
  const State& state = equations.state;
  std::string bytes(1, static_cast<char>(equations.p_limits));
  const auto append = [&](const auto& items) {
    bytes.append(reinterpret_cast<const char*>(items.data()), items.size() * sizeof items[0]);
  };
  append(state.controls.limits);
  append(state.shared);
  append(state.controls.settings);
  return {bytes};
}

void restore(Equations& equations, const Array<Complex>& voltage, std::string_view controls) {
  const Model& model = *equations.model;
  State& state = equations.state;
  state.voltage = read_voltages(*model.grid, checked(voltage, "voltage", {model.grid->bus_count}).data());
  for (int bus = 0; bus < model.size(); ++bus) {
    if (!model.live(bus)) state.voltage[bus] = 1;
  }
  const auto take = [&](auto& items, std::size_t count) {
    items.resize(count);
    if (controls.size() < count * sizeof items[0])
      throw std::invalid_argument("this solution belongs to another network");
    std::copy_n(controls.begin(), count * sizeof items[0], reinterpret_cast<char*>(items.data()));
    controls.remove_prefix(count * sizeof items[0]);
  };
  std::string p_limits;
  take(p_limits, 1);
  take(state.controls.limits, model.sources.size());
  take(state.shared, model.slack_groups.size() + model.groups.size());
  take(state.controls.settings, model.grid->devices.size());
  equations.p_limits = p_limits[0] != 0;
  equations.injections.assign(model, {});
  equations.prepare();
  equations.evaluate();
}

namespace {

// The voltages are those of the last point even if it is no solution; the facade hides them then.
py::object power_flow(const Engine& engine, int start, const std::optional<Array<Complex>>& given,
                      py::handle options) {
  const SolveOptions settings = solve_options(options);
  const Complex* first = given ? checked(*given, "start", {engine.grid.bus_count}).data() : nullptr;
  Array<Complex> voltage(engine.grid.bus_count);
  const std::span<Complex> out = values(voltage);
  const Engine::Lease solver = engine.solver();
  Outcome outcome;
  {
    const WithoutGil released;
    solver->set_case(engine.model);
    outcome = first ? solver->solve_from(read_voltages(engine.grid, first), settings)
                    : solver->solve(static_cast<Start>(std::clamp(start, 0, 2)), settings);
    if (outcome.status < Status::kNoSource) {
      write_voltages(engine.model, solver->equations.state.voltage, out.data());
    } else {
      std::ranges::fill(out, Complex(kNaN, kNaN));
    }
  }
  return fields("status"_a = static_cast<int>(outcome.status), "iterations"_a = outcome.iterations,
                "mismatch_pu"_a = outcome.mismatch, "voltage"_a = voltage,
                "controls"_a = pack_controls(solver->equations));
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

  [[nodiscard]] py::object devices() const {
    const std::vector<double>& settings = equations_.state.controls.settings;
    const EquationsView view(equations_);
    std::vector<double> controlled;
    std::vector<ControlStatus> standings;
    for (int k = 0; k < std::ssize(settings); ++k) {
      controlled.push_back(view.is_on(k) ? controlled_value(grid(), grid().devices[k], settings[k], view)
                                         : kNaN);
      standings.push_back(control_status(grid(), k, settings[k], view));
    }
    return fields("settings"_a = to_array(settings), "values"_a = to_array(controlled),
                  "standings"_a = column<std::int8_t>(standings, std::identity{}));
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
      return static_cast<std::int8_t>(source < 0 || equations_.model->sources[source].is_shunt
                                          ? Limit::kNone
                                          : equations_.state.controls.limits[source]);
    });
  }

  [[nodiscard]] Array<std::uint8_t> held() const {
    return by_file_row<std::uint8_t>(grid(), [&](int bus) { return equations_.held[bus]; });
  }

  // Per entry of Engine.coordinates: dP/dangle, dQ/dangle, V dP/dV, V dQ/dV.
  Array<double> jacobian() {
    const BlockMatrix& matrix = equations_.full_jacobian();
    std::vector<double> entries;
    for_each_bus_entry(grid(), [&](int row, int /*column*/, int entry) {
      const Block& block = entry < 0 ? matrix.diagonal[row] : matrix.off_diagonal[entry];
      entries.insert(entries.end(), {block.a, block.c, block.b, block.d});
    });
    return Array<double>({std::ssize(entries) / 4, std::ptrdiff_t{4}}, entries.data());
  }

 private:
  [[nodiscard]] const Grid& grid() const { return *equations_.model->grid; }

  Equations equations_;
};

py::object dc_power_flow(const Engine& engine) {
  const DcSystem system(engine.model);
  const std::vector<double> angles = system.angles();
  std::vector<double> flows;
  flows.reserve(engine.grid.branches.size());
  for (const Branch& branch : engine.grid.branches)
    flows.push_back(branch.in_service ? dc_flow(branch, angles) : 0);
  return fields("status"_a = static_cast<int>(system.status()),
                "angles"_a = by_file_row<double>(engine.grid, [&](int bus) { return angles[bus]; }),
                "flows_pu"_a = to_array(flows), "outputs_pu"_a = to_array(system.outputs(angles)));
}

}  // namespace

void bind_power_flow(py::module_& module) {
  module.def("power_flow", &power_flow);
  module.def("dc_power_flow", &dc_power_flow);
  py::class_<OperatingPoint>(module, "OperatingPoint")
      .def(py::init<const Engine&, const Array<Complex>&, std::string_view>(), py::keep_alive<1, 2>())
      .def("generator_outputs", &OperatingPoint::generator_outputs)
      .def("devices", &OperatingPoint::devices)
      .def("loads", &OperatingPoint::loads)
      .def("mismatches", &OperatingPoint::mismatches)
      .def("limits", &OperatingPoint::limits)
      .def("held", &OperatingPoint::held)
      .def("jacobian", &OperatingPoint::jacobian);
}

}  // namespace gridlane::bindings
