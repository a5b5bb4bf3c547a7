// The lanes against their scalar twin, the robust solver, with every mix of settings.
#include <doctest/doctest.h>

#include <algorithm>

#include "gridlane/outage/contingency_batch.hpp"
#include "gridlane/powerflow/outputs.hpp"
#include "tests/networks.hpp"

namespace gridlane::tests {
namespace {

template <class Check>
void for_each_mix(const Check& check) {
  for (unsigned mix = 0; mix < 32; ++mix) {
    const Features features{(mix & 1) != 0, (mix & 2) != 0, (mix & 4) != 0};
    const SolveOptions options{.limits = mix & 8 ? ReactiveLimits::kAll : ReactiveLimits::kIgnored,
                               .p_limits = (mix & 16) != 0};
    if (options.p_limits && !features.shared_slack) continue;
    CAPTURE(mix);
    check(TestCase(mix, features), options);
  }
}

// The scalar twin of a lane and its summary.
void check_twin(const PreparedModel& model, const Scenario& scenario, const SolveOptions& options,
                const Outcome& outcome, const Summary& summary, const Complex* voltage) {
  const Grid& grid = *model.grid;
  Solver solver(model);
  solver.set_case(model, scenario);
  const Outcome twin = solver.solve(Start::kAuto, options);
  REQUIRE(outcome.converged() == twin.converged());
  if (!twin.converged()) return;
  CHECK(std::abs(outcome.excess.power - twin.excess.power) < 1e-6);
  const std::vector<Complex>& expected = solver.equations.state.voltage;
  double lowest = kInfinity;
  for (int row = 0; row < grid.bus_count; ++row) {
    const int bus = grid.pattern.position[row];
    CHECK(
        (model.live(bus) ? std::abs(voltage[row] - expected[bus]) < 2e-7 : std::isnan(voltage[row].real())));
    if (model.live(bus)) lowest = std::min(lowest, std::abs(expected[bus]));
  }
  double loss = 0;
  double loading = 0;
  for (std::size_t k = 0; k < grid.branches.size(); ++k) {
    if (!model.branch_on[k]) continue;
    const Branch& branch = grid.branches[k];
    const auto [from, to] = branch_flow(branch, expected[branch.from], expected[branch.to]);
    loss += (from + to).real() * grid.base_mva;
    loading = std::max({loading, std::abs(from) / branch.rating, std::abs(to) / branch.rating});
  }
  CHECK(summary.min_vm == doctest::Approx(lowest).epsilon(1e-6));
  CHECK(summary.loss == doctest::Approx(loss).epsilon(1e-5));
  CHECK(summary.max_loading == doctest::Approx(loading).epsilon(1e-5));
}

std::vector<double> random_loads(const TestCase& data, std::size_t rows) {
  Random random(30);
  std::vector<double> loads(rows * TestCase::kBuses);
  for (std::size_t k = 0; k < loads.size(); ++k)
    loads[k] = data.bus[13 * (k % TestCase::kBuses) + matpower::kPd] * random.between(0.7, 1.3);
  return loads;
}

}  // namespace

TEST_CASE("each row of a batch is the single power flow") {
  for_each_mix([](const TestCase& data, const SolveOptions& options) {
    constexpr std::size_t kRows = 19;
    const auto engine = data.engine();
    const std::vector<double> loads = random_loads(data, kRows);
    const Batch batch{kRows, {loads.data(), TestCase::kBuses}, {}, {}, {}};
    std::vector<Outcome> outcomes(kRows);
    std::vector<Summary> summaries(kRows);
    std::vector<Complex> voltages(kRows * TestCase::kBuses);
    std::vector<State> states(kRows);
    solve_batch(*engine, batch, options, {}, {outcomes, summaries, voltages, states});
    CHECK(std::ranges::count(outcomes, true, &Outcome::in_lanes) == kRows);
    Solver solver(engine->model);
    for (std::size_t row = 0; row < kRows; ++row) {
      check_twin(engine->model, batch.scenario(row), options, outcomes[row], summaries[row],
                 &voltages[row * TestCase::kBuses]);
      solver.set_case(engine->model, batch.scenario(row));
      CHECK(solver.resume(states[row], options).iterations <= 1);
    }
  });
}

TEST_CASE("each outage in each scenario is the power flow of a new model") {
  for_each_mix([](const TestCase& data, const SolveOptions& options) {
    constexpr std::size_t kRows = 2;
    const auto engine = data.engine();
    std::vector<std::int64_t> start{0};
    std::vector<std::int64_t> elements;
    const auto add = [&](std::initializer_list<std::int64_t> lost) {
      elements.insert(elements.end(), lost);
      start.push_back(std::ssize(elements));
    };
    for (auto element = -std::ssize(data.gen_bus); element < std::ssize(data.from_bus); ++element)
      add({element});
    add({-5, -6, -7});  // a whole plant
    add({-5, -6, 20});  // a bus's units, and a line
    const OutageList outages{start, elements};
    const std::vector<double> loads = random_loads(data, kRows);
    const Batch batch{kRows, {loads.data(), TestCase::kBuses}, {}, {}, {}};
    std::vector<Complex> voltages(kRows * outages.size() * TestCase::kBuses);
    const Contingencies cells =
        analyze_ac_batch(*engine, batch, {outages, options, 0, {voltages}}, {.threads = 2, .progress = {}})
            .cells;
    CHECK(std::ranges::count(cells.outcomes, true, &Outcome::in_lanes) > 0.85 * kRows * outages.size());
    Outage outage;
    for (std::size_t cell = 0; cell < kRows * outages.size(); ++cell) {
      CAPTURE(cell);
      outages.read(cell % outages.size(), engine->model, outage);
      check_twin(PreparedModel(engine->model, outage), batch.scenario(cell / outages.size()), options,
                 cells.outcomes[cell], cells.summaries[cell], &voltages[cell * TestCase::kBuses]);
    }
  });
}

}  // namespace gridlane::tests
