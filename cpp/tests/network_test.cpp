#include <doctest/doctest.h>

#include <algorithm>

#include "gridlane/outage/effect.hpp"
#include "tests/networks.hpp"

namespace gridlane::tests {

TEST_CASE("the graph's labels find the same splits and dead buses as a new model") {
  Random random(20);
  const auto engine = TestCase(20, {}).engine();
  const Model& intact = engine->model;
  const Cuts cuts(intact);
  const auto branches = static_cast<int>(intact.branch_on.size());
  int splits = 0;
  for (int trial = 0; trial < 300; ++trial) {
    Outage outage{{trial % branches}, {}};
    for (int more = 0; more < trial / branches % 4; ++more) {
      const int branch = random.below(branches);
      if (std::ranges::count(outage.branches, branch) == 0) outage.branches.push_back(branch);
    }
    const Model after(intact, outage);
    Separation separation;
    separation.find(intact, cuts, outage);
    CHECK(separation.split == after.split);
    for (int bus = 0; bus < intact.size(); ++bus)
      CHECK(std::ranges::count(separation.dead_buses, bus) == !after.live(bus));
    splits += after.split;
  }
  CHECK(splits > 50);
  CHECK(splits < 250);
}

TEST_CASE("each island gets a reference and a slack group of its own") {
  TestCase data(21, {.shared_slack = true});
  const std::size_t transformer = data.from_bus.size() - 1;
  data.branch[11 * transformer + matpower::kBranchStatus] = 0;
  const auto engine = data.engine();
  const Model& model = engine->model;
  CHECK(model.islands == 2);
  CHECK(model.references ==
        std::vector{engine->grid.pattern.position[0], engine->grid.pattern.position[data.from_bus.back()]});
  REQUIRE(model.slack_groups.size() == 2);
  for (const SlackGroup& group : model.slack_groups) {
    double total = 0;
    for (const SlackUnit& unit : group.units)
      total += model.island[unit.bus] == model.island[group.reference] ? unit.share : kNaN;
    CHECK(total == doctest::Approx(1));
  }
}

TEST_CASE("the reference passes to the first PV bus of the file") {
  const auto engine = TestCase(22, {}).engine();
  const Model after(engine->model, {{}, {0}});
  CHECK(after.references == std::vector{engine->grid.pattern.position[TestCase::kMeshBuses]});
  CHECK(after.held[engine->grid.pattern.position[0]] == 0);
}

TEST_CASE("a branch takes the power of its circuit") {
  const BranchCircuit circuit{reciprocal({0.01, 0.1}), 0.04, {0.001, -0.02}, {0, 0.03}};
  const Complex ratio = std::polar(0.95, 0.3);
  const Complex from = std::polar(1.02, 0.2);
  const Complex to = std::polar(0.98, -0.15);
  const Complex inner = from / ratio;
  const Complex current = circuit.series * (inner - to);
  const auto [sent, received] = branch_flow(branch_admittance(circuit, 0.95, 0.3), from, to);
  const Complex half(0, 0.02);
  CHECK(std::abs(sent - inner * std::conj(current + half * inner) -
                 squared(from) * std::conj(circuit.from_shunt)) < 1e-13);
  CHECK(std::abs(received - to * std::conj((half + circuit.to_shunt) * to - current)) < 1e-13);
}

TEST_CASE("units stop at their limits, and the others take the rest") {
  const SlackGroup group{0, {{0, 0, 0.5, 0, 1.1}, {1, 1, 0.25, 0.9, 2}, {2, 2, 0.25, 0, 0.5}}, {}};
  SlackSharing sharing;
  sharing.assign(group, true, [](int) { return 1.0; });
  const auto check = [&](double imbalance, std::vector<double> added, double rest) {
    sharing.share_out(imbalance);
    for (std::size_t k = 0; k < added.size(); ++k)
      CHECK(sharing.units()[k].added == doctest::Approx(added[k]));
    CHECK(sharing.rest() == doctest::Approx(rest));
  };
  check(0.09, {0.06, 0.03, 0}, 0);  // the last is scheduled above its limit
  check(0.6, {0.1, 0.5, 0}, 0);
  check(2, {0.1, 1, 0}, 0.9);
  check(-0.7, {-0.4, -0.1, -0.2}, 0);
  sharing.drop(0);
  check(-0.7, {0, -0.1, -0.6}, 0);
}

TEST_CASE("the Jacobian, with its border and nodes, is the derivative of the mismatch") {
  const auto engine = TestCase(23, {true, true, true}).engine();
  const Engine::Lease solver = engine->solver();
  solver->set_case(engine->model);
  REQUIRE(solver->solve(Start::kFlat, {.tolerance = 1e-12, .limits = ReactiveLimits::kAll}).converged());
  Equations& equations = solver->equations;
  REQUIRE(equations.factorize());
  CHECK(equations.lu.inner_factors());

  Random random(23);
  const auto random_side = [&] {
    std::vector<Pair> side = random.pairs(static_cast<int>(equations.residual.size()));
    for (int row = 0; row < std::ssize(side); ++row) {
      if (row >= engine->model.size()) side[row][1] = 0;
      if (row < engine->model.size() && (equations.held[row] & kAngleHeld)) side[row] = Pair{};
    }
    return side;
  };
  const std::vector<Pair> given = random_side();
  const std::vector<Pair> weights = random_side();
  std::vector<Pair> step = given;
  std::vector<Pair> adjoint = weights;
  equations.solve(step);
  equations.solve_transposed(adjoint);
  CHECK(flat(weights).dot(flat(step)) == doctest::Approx(flat(adjoint).dot(flat(given))).epsilon(1e-10));

  constexpr double kLength = 1e-8;
  const Eigen::VectorXd before = flat(equations.residual);
  equations.advance(step, kLength);
  equations.evaluate();
  CHECK(largest((before - flat(equations.residual)) / kLength - flat(given)) < 1e-3);
}

}  // namespace gridlane::tests
