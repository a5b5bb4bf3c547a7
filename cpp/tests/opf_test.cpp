#include <doctest/doctest.h>

#include <array>
#include <memory>
#include <numeric>

#include "gridlane/opf/kkt.hpp"
#include "gridlane/opf/outage_gradients.hpp"
#include "gridlane/powerflow/outputs.hpp"
#include "tests/networks.hpp"

namespace gridlane::tests {
namespace {

Eigen::MatrixXd random_matrix(Random& random, Eigen::Index rows, Eigen::Index columns) {
  Eigen::MatrixXd result(rows, columns);
  for (Eigen::Index k = 0; k < result.size(); ++k) result(k) = random.between(-1, 1);
  return result;
}

// A Newton system with dense limits, and the same as one matrix: the unknowns, and then the equations.
struct DenseKkt {
  static constexpr int kBuses = 16, kOutputs = 3, kUnknowns = 2 * kBuses + kOutputs;
  static constexpr int kRows = opf::kPanelWidth + 3;  // a whole panel and a part of one

  DenseKkt() {
    data.buses.resize(kBuses);
    for (int bus = 0; bus < kBuses; ++bus) data.buses[bus].row = bus;
    data.branches.resize(edges.size());
    for (std::size_t k = 0; k < edges.size(); ++k)
      std::tie(data.branches[k].from, data.branches[k].to) = edges[k];
    for (const int bus : {2, 9, 9}) data.outputs.push_back({bus, {1, 0.1 * bus}, {}, kInfinity});
    data.rows.resize(0, kUnknowns);
    data.dense.unknowns = {3, 8, 21, 2 * kBuses, 2 * kBuses + 2};
    data.dense.slopes = random_matrix(random, std::ssize(data.dense.unknowns), kRows);
  }

  // M^-1 is `compliance` times the identity, and `curvature` is W at the first output.
  void fill(opf::KktSystem& system, double curvature, double compliance) {
    whole.setZero(kUnknowns + 2 * kBuses, kUnknowns + 2 * kBuses);
    const auto add = [&](int i, int j, double value) {
      whole(i, j) += value;
      if (i != j) whole(j, i) += value;
    };
    const auto place = [](int bus, int slot) { return 2 * bus + slot % 2 + slot / 2 * kUnknowns; };
    system.clear();
    for (int k = 0; k < kUnknowns; ++k) add(k, k, system.diagonal[k] = k == 2 * kBuses ? curvature : 10);
    for (int bus = 0; bus < kBuses; ++bus) {
      for (const int half : {0, 1})
        add(place(bus, 2 + half), place(bus, half), system.bus_block(bus)(2 + half, half) = 20);
    }
    for (int k = 0; k < std::ssize(edges); ++k) {
      Block4 block = Block4::Zero();
      for (int i = 0; i < 4; ++i) {
        for (int j = 0; j < (i < 2 ? 4 : 2); ++j)
          add(place(edges[k].first, i), place(edges[k].second, j), block(i, j) = random.between(-1, 1));
      }
      system.add_across(k, block);
    }
    for (int unknown = 2 * kBuses; const opf::Output& output : data.outputs) {
      add(place(output.bus, 2), unknown, -output.injection.real());
      add(place(output.bus, 3), unknown++, -output.injection.imag());
    }
    system.dense_compliance = compliance * Eigen::MatrixXd::Identity(kRows, kRows);
    const opf::DenseLimits& limits = data.dense;
    for (int i = 0; i < limits.slopes.rows(); ++i) {
      for (int j = 0; j <= i; ++j)
        add(limits.unknowns[i], limits.unknowns[j],
            limits.slopes.row(i).dot(limits.slopes.row(j)) / compliance);
    }
  }

  Random random{50};
  std::vector<std::pair<int, int>> edges = random.mesh(kBuses);
  Pattern pattern{kBuses, edges};
  opf::Case data;
  Eigen::MatrixXd whole;
};

constexpr int kLostBranch = 30, kWatchedBranch = 4, kWatchedBus = 7;

// The voltages after the outage, in the file's order, and then the quantities that are watched.
std::pair<std::vector<Complex>, std::array<Complex, 3>> after_outage(TestCase data) {
  data.branch[11 * kLostBranch + matpower::kBranchStatus] = 0;
  const auto engine = data.engine();
  const Engine::Lease solver = engine->solver();
  solver->set_case(engine->model);
  REQUIRE(solver->solve(Start::kFlat, {.tolerance = 1e-12}).converged());
  std::vector<Complex> voltage(TestCase::kBuses);
  write_voltages(engine->model, solver->equations.state.voltage, voltage.data());
  const Complex flow =
      branch_flow(engine->grid.branches[kWatchedBranch], voltage[data.from_bus[kWatchedBranch]],
                  voltage[data.to_bus[kWatchedBranch]])
          .to;
  return {voltage, {flow, std::abs(voltage[kWatchedBus]), active_outputs(solver->equations)[0]}};
}

}  // namespace

TEST_CASE("a panel's product is the dense one, for any number of columns") {
  Random random(51);
  std::vector<opf::PanelRow> rows(5);
  for (opf::PanelRow& row : rows) row = random_matrix(random, 1, opf::kPanelWidth);
  for (int count = 1; count <= 9; ++count) {
    const Eigen::MatrixXd columns = random_matrix(random, std::ssize(rows), count);
    std::vector<opf::PanelRow> found(count);
    GRIDLANE_DISPATCH(multiply_panel)(columns.data(), count, rows, found.data());
    for (int i = 0; i < count; ++i) {
      for (int k = 0; k < std::ssize(rows); ++k) found[i] -= columns(k, i) * rows[k];
      CHECK(largest(found[i]) < 1e-14);
    }
  }
}

// The second pass of `solve` squares an error of the panels, but does not remove it.
TEST_CASE("the Newton system with dense limits has the whole matrix's solution") {
  DenseKkt kkt;
  const opf::KktLayout layout(kkt.data, kkt.pattern);
  opf::KktSystem system(kkt.data, layout);
  for (const double curvature : {5.0, -5.0}) {
    kkt.fill(system, curvature, 0.01);
    REQUIRE(system.factorize(0, 0));
    const Eigen::VectorXd side = random_matrix(kkt.random, kkt.whole.rows(), 1);
    opf::Vector x = side.head(DenseKkt::kUnknowns);
    opf::Vector y = side.tail(2 * DenseKkt::kBuses);
    system.solve(x, y);
    Eigen::VectorXd solution(side.size());
    solution << x.matrix(), y.matrix();
    CHECK(largest(kkt.whole * solution - side) < 1e-12);

    Eigen::VectorXd forces = system.dense_forces();
    for (int k = 0; const int unknown : kkt.data.dense.unknowns)
      forces -= kkt.data.dense.slopes.row(k++).transpose() * x[unknown] / 0.01;
    CHECK(largest(forces) < 1e-12);
  }
  // Limits this soft no longer make up for the negative curvature.
  kkt.fill(system, -5, 100);
  CHECK_FALSE(system.factorize(0, 0));
}

TEST_CASE("the gradients after an outage are the differences of its power flows") {
  constexpr int kUnit = 3, kLoadBus = 11, kPdColumn = 2, kPgColumn = 1, kVgColumn = 5;
  constexpr std::size_t kControls = 2;
  const std::array<opf::Watched, 3> watched{{{0, opf::Quantity::kToPower, kWatchedBranch, {0.6, -0.8}},
                                             {0, opf::Quantity::kMagnitude, kWatchedBus, 2},
                                             {0, opf::Quantity::kUnitOutput, 0, 1}}};
  for (const Features features : {Features{}, Features{true, true, true}}) {
    const TestCase data(52, features);
    const auto [voltage, expected] = after_outage(data);
    const std::array<std::int64_t, 2> start{0, 1};
    const std::array<std::int64_t, 1> lost{kLostBranch}, units{kUnit};
    const std::array<std::int64_t, 1> held{features.remote ? 5 : data.gen_bus[kUnit]};
    std::array<Complex, 3> values;
    std::array<bool, 3> at_to_end{};
    std::array<double, 3 * kControls> by_control{};
    std::vector<Complex> by_injection(TestCase::kBuses);
    opf::outage_gradients(data.engine()->model,
                          {{start, lost}, voltage, {}, watched, held, units, {}, false, false}, {1, {}},
                          {values, at_to_end, by_control, by_injection});
    CHECK(at_to_end == std::array{true, false, false});

    // Of each watched quantity's F, by central differences. A p.u. of power is 100 MW.
    const auto slopes = [&](const auto& change) {
      constexpr double kStep = 1e-4;
      TestCase up = data, down = data;
      change(up, kStep);
      change(down, -kStep);
      const auto high = after_outage(up).second, low = after_outage(down).second;
      std::array<double, 3> found{};
      for (int k = 0; k < 3; ++k)
        found[k] = (std::conj(watched[k].weight) * (high[k] - low[k])).real() / (2 * kStep);
      return found;
    };
    const auto by_set_point = slopes([&](TestCase& changed, double step) {
      for (int unit = features.remote ? 1 : kUnit; unit <= kUnit; ++unit)
        changed.gen[10 * unit + kVgColumn] += step;
    });
    const auto by_output =
        slopes([](TestCase& changed, double step) { changed.gen[10 * kUnit + kPgColumn] += 100 * step; });
    for (int k = 0; k < 3; ++k) {
      CHECK(std::abs(values[k] - expected[k]) < 1e-9);
      CHECK(std::abs(by_control[k * kControls] - by_set_point[k]) < 1e-6);
      CHECK(std::abs(by_control[k * kControls + 1] - by_output[k]) < 1e-6);
    }
    if (features.dependent_loads) continue;  // a load is then no constant injection
    const auto by_load =
        slopes([](TestCase& changed, double step) { changed.bus[13 * kLoadBus + kPdColumn] += 100 * step; });
    CHECK(std::abs(by_injection[kLoadBus].real() + std::reduce(by_load.begin(), by_load.end())) < 1e-6);
  }
}

}  // namespace gridlane::tests
