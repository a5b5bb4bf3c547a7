#include <doctest/doctest.h>

#include <Eigen/Dense>
#include <random>

#include "gridlane/threephase/studies.hpp"

namespace gridlane::threephase {
namespace {

// Three coupled phases along a chain of buses, with a switch, a loop, and a regulator on one phase.
class TestFeeder {
 public:
  static constexpr int kBuses = 14, kNodes = 3 * kBuses, kRegulated = 3 * 5;

  explicit TestFeeder(std::size_t rows) {
    circuit.nodes = kNodes;
    circuit.source_current.resize(kNodes);
    for (int phase = 0; phase < 3; ++phase) {
      circuit.sources.push_back({phase, phase, {20, -200}});
      circuit.source_current[phase] =
          circuit.sources.back().value * std::polar(1.02, -2.0943951023931953 * phase);
    }
    circuit.admittance = circuit.sources;
    for (int bus = 1; bus < kBuses; ++bus) {
      if (bus != kRegulated / 3) add_line(bus - 1, bus, bus == 1 ? 1e5 : 1);
    }
    add_line(8, 12, 0.5);
    add_regulators();
    add_loads();
    for (int node = 0; node < kNodes; ++node) circuit.phase_nodes.push_back(node);

    std::mt19937 random(7);
    for (std::size_t k = 0; k < rows * circuit.units; ++k) {
      const double level = 0.11 + 0.07 * std::sin(0.26 * double(k / circuit.units));
      powers.push_back(level * (0.8 + 0.4 * double(random()) / double(std::mt19937::max())));
    }
    demand = {rows, {{powers.data(), rows, circuit.units}}, {}, {}};
    for (int unit = 0; unit < circuit.units; ++unit) {
      demand.p.push_back({unit, 1});
      demand.q.push_back({unit, 0.4});
    }
  }

  // By dense algebra, straight from the node equations.
  [[nodiscard]] Eigen::VectorXcd exact(std::size_t row, std::span<const double> state) const {
    std::vector<double> weights(state.size());
    device_weights(circuit, state, weights);
    Eigen::MatrixXcd matrix = Eigen::MatrixXcd::Zero(kNodes, kNodes);
    for (const Term& term : circuit.admittance)
      matrix(term.row, term.node) += term.value * (term.weight < 0 ? 1 : weights[term.weight]);
    const Eigen::MatrixXcd inverse = matrix.inverse();
    const Eigen::Map<const Eigen::VectorXcd> sources(circuit.source_current.data(), kNodes);
    Eigen::VectorXcd voltage = inverse * sources;
    for (int iteration = 0; iteration < 30; ++iteration) {
      Eigen::VectorXcd current = sources;
      for (const Leg& leg : circuit.legs) {
        const Complex across = voltage[leg.from] - (leg.to == kGround ? 0 : voltage[leg.to]);
        const auto [g, b] = circuit.laws[leg.law].at(std::abs(across) / leg.rated_pu);
        const Complex taken = powers[row * circuit.units + leg.unit] * leg.share * Complex(g, -0.4 * b) *
                              across / (leg.rated_pu * leg.rated_pu);
        current[leg.from] -= taken;
        if (leg.to != kGround) current[leg.to] += taken;
      }
      voltage = inverse * current;
    }
    return voltage;
  }

  [[nodiscard]] double largest_loading(const Eigen::VectorXcd& voltage) const {
    Eigen::VectorXcd currents = Eigen::VectorXcd::Zero(std::ssize(circuit.meter_branch));
    for (const Term& term : circuit.meters) currents[term.row] += term.value * voltage[term.node];
    return currents.cwiseAbs().maxCoeff();
  }

  Circuit circuit;
  std::vector<double> powers;
  Demand demand;

 private:
  void add_line(int from, int to, double stiffness) {
    for (int i = 0; i < 3; ++i) {
      const int meter = static_cast<int>(circuit.meter_branch.size());
      for (int j = 0; j < 3; ++j) {
        const Complex y = stiffness * (i == j ? Complex(60, -90) : Complex(-15, 25));
        for (const auto& [own, other] : {std::pair{from, to}, std::pair{to, from}})
          circuit.admittance.insert(circuit.admittance.end(),
                                    {{3 * own + i, 3 * own + j, y}, {3 * own + i, 3 * other + j, -y}});
        const double per_rating = stiffness > 1 ? 1.2 : 1;
        circuit.meters.insert(circuit.meters.end(),
                              {{meter, 3 * from + j, per_rating * y}, {meter, 3 * to + j, -per_rating * y}});
      }
      circuit.meter_branch.push_back(circuit.branches);
    }
    ++circuit.branches;
  }

  void add_regulators() {
    const Complex y(10, -3000);
    for (int out = kRegulated; out < kRegulated + 3; ++out)
      circuit.admittance.insert(
          circuit.admittance.end(),
          {{out, out, y}, {out - 3, out - 3, y}, {out, out - 3, -y}, {out - 3, out, -y}});
    circuit.admittance.insert(circuit.admittance.end(), {{kRegulated, kRegulated - 3, -y, 0},
                                                         {kRegulated - 3, kRegulated, -y, 0},
                                                         {kRegulated, kRegulated, y, 1}});
    circuit.sensors = {{0, kRegulated, 120}};
    circuit.sensor_count = 1;
    Regulator regulator{};
    regulator.sensing.voltages = {0};
    regulator.tap = 1;
    regulator.min_tap = 0.9;
    regulator.max_tap = 1.1;
    regulator.tap_step = 0.00625;
    regulator.most_steps = 16;
    regulator.volts_per_tap = 120;
    regulator.forward = {124, 1.2, 0, 0};
    circuit.regulators = {regulator};
  }

  void add_loads() {
    const LoadLaw::Curve power{1, 1 / (0.99 * 0.99), 0, 0, 0, 1, 0, 1 / (1.01 * 1.01)};
    const LoadLaw::Curve mixed{1, 1, 0, 0.2, 0.3, 0.5, 0, 1};
    const LoadLaw::Curve exponential{1, 1, 0, 0, 0, 1, 0.8, 1};
    circuit.laws = {{0.5, 0.99, 1.01, 0, {power, power}},
                    {0.5, 0.7, 1.3, 0, {mixed, power}},
                    {0.5, 0.85, 1.15, 0, {exponential, mixed}}};
    circuit.laws[0].curves[0].below = circuit.laws[0].curves[1].below = power.ramp_z;
    for (const int node : {6, 10, 21, 23, 27, 31, 35, 36, 38}) {
      const bool delta = node % 9 == 0;
      circuit.legs.push_back(
          {node, delta ? node + 1 : kGround, circuit.units, circuit.units % 3, 1, delta ? 1.732 : 1});
      circuit.loads = ++circuit.units;
    }
  }
};

struct FeederRows {
  explicit FeederRows(std::size_t rows)
      : status(rows),
        iterations(rows),
        summaries(rows),
        state(2 * rows),
        voltage(rows * TestFeeder::kNodes) {}

  Outputs outputs() { return {status, iterations, summaries, state, voltage, {}, {}}; }

  std::vector<Status> status;
  std::vector<int> iterations;
  std::vector<Summary> summaries;
  std::vector<double> state;
  std::vector<Complex> voltage;
};

}  // namespace

TEST_CASE("a feeder's rows solve its node equations, in both precisions and with its tap moving") {
  const TestFeeder feeder(21);
  for (const bool acting : {false, true}) {
    const Layout layout(feeder.circuit, acting);
    CHECK(layout.first_active > 0);
    CHECK(layout.first_stiff < layout.meters.rows());
    for (const double tolerance : {1e-6, 1e-9}) {
      FeederRows found(21);
      solve_batch(layout, feeder.demand, {tolerance, acting, acting}, stored_state(feeder.circuit),
                  found.outputs(), {2, {}});
      for (const std::size_t row : {0, 7, 13, 20}) {
        REQUIRE(found.status[row] == Status::kSolved);
        const Eigen::VectorXcd exact = feeder.exact(row, std::span(found.state).subspan(2 * row, 2));
        const Eigen::Map<const Eigen::VectorXcd> voltage(&found.voltage[row * TestFeeder::kNodes],
                                                         TestFeeder::kNodes);
        CHECK((voltage - exact).cwiseAbs().maxCoeff() < tolerance + 1e-9);
        CHECK(std::abs(found.summaries[row].min_vm - exact.cwiseAbs().minCoeff()) < tolerance + 1e-9);
        CHECK(std::abs(found.summaries[row].max_loading - feeder.largest_loading(exact)) < 1e-4);
        CHECK((std::abs(120 * std::abs(exact[TestFeeder::kRegulated]) - 124) <= 0.6) == acting);
      }
    }
  }
}

TEST_CASE("a feeder's series has the taps of its steps solved one after the other") {
  constexpr std::size_t kSteps = 400;
  const TestFeeder feeder(kSteps);
  const Layout layout(feeder.circuit, true);
  FeederRows found(kSteps);
  solve_series(layout, feeder.demand, {1e-6, true, true, 3600, 3600}, stored_state(feeder.circuit),
               found.outputs(), {2, {}});

  Solver solver(layout, feeder.demand, {}, false);
  Row row{0, stored_state(feeder.circuit)};
  int moves = 0;
  for (; row.index < kSteps; ++row.index) {
    const double before = row.state[0];
    solver.solve_alone(row, [](Lanes& /*lanes*/, std::span<Row* const> /*rows*/) {});
    moves += row.state[0] != before;
    CHECK(same_state(row.state, std::span(found.state).subspan(2 * row.index, 2)));
  }
  CHECK(moves > 10);
}

}  // namespace gridlane::threephase
