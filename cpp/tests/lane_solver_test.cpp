// The lanes against their scalar twin, the single solver, with every mix of settings.
#include <doctest/doctest.h>

#include <algorithm>
#include <numeric>

#include "gridlane/batch/bands.hpp"
#include "gridlane/batch/gradient.hpp"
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

// Loads, set-points, a branch out, and up to ten units off: more than a lane takes out of its matrix.
struct VariedRows {
  static constexpr std::size_t kRows = 19;

  explicit VariedRows(const TestCase& data)
      : loads(random_loads(data, kRows)),
        set_points(kRows * data.gen_bus.size()),
        running(set_points.size(), 1),
        closed(kRows * data.from_bus.size(), 1) {
    Random random(31);
    const auto units = std::ssize(data.gen_bus);
    const auto branches = std::ssize(data.from_bus);
    for (double& set_point : set_points) set_point = random.between(1.01, 1.02);
    for (double& load : loads) load *= 0.5;
    for (std::ptrdiff_t row = 0; row < std::ptrdiff_t{kRows}; ++row) {
      closed[row * branches + 2 * row % branches] = 0;
      for (std::ptrdiff_t k = 0; k < row % 11; ++k)
        running[row * units + 1 + (row + 5 * k) % (units - 1)] = 0;
    }
    batch = {kRows,
             {loads.data(), TestCase::kBuses},
             {},
             {},
             {},
             {set_points.data(), units},
             {running.data(), units},
             {closed.data(), branches}};
  }

  std::vector<double> loads, set_points;
  std::vector<std::uint8_t> running, closed;
  Batch batch;
};

}  // namespace

TEST_CASE("a row with its own set-points, units and branches is the power flow of its own model") {
  for_each_mix([](const TestCase& data, const SolveOptions& options) {
    const auto engine = data.engine();
    const VariedRows rows(data);
    std::vector<Outcome> outcomes(VariedRows::kRows);
    std::vector<Summary> summaries(outcomes.size());
    std::vector<Complex> voltages(outcomes.size() * TestCase::kBuses);
    solve_batch(*engine, rows.batch, options, {.threads = 2, .progress = {}},
                {outcomes, summaries, voltages});
    CHECK(std::ranges::count(outcomes, true, &Outcome::in_lanes) > 0.7 * VariedRows::kRows);
    for (std::size_t row = 0; row < outcomes.size(); ++row) {
      CAPTURE(row);
      check_twin(*rows.batch.model(row, engine->model), rows.batch.scenario(row), options, outcomes[row],
                 summaries[row], &voltages[row * TestCase::kBuses]);
    }
  });
}

TEST_CASE("a row's gradient is the single solver's transposed solve") {
  for_each_mix([](const TestCase& data, const SolveOptions& options) {
    const auto engine = data.engine();
    const Grid& grid = engine->grid;
    const VariedRows rows(data);
    std::vector<Outcome> outcomes(VariedRows::kRows);
    std::vector<Complex> voltages(outcomes.size() * TestCase::kBuses);
    std::vector<Solution> solutions(outcomes.size());
    solve_batch(*engine, rows.batch, options, {}, {outcomes, {}, voltages, solutions});
    const std::vector<double> ones(TestCase::kBuses, 1);
    std::vector<double> by_p(voltages.size());
    std::vector<double> by_q(voltages.size());
    std::vector<std::vector<double>> by_units(3, rows.set_points);
    batch_gradient(engine->model, rows.batch, options, {voltages, {}, {ones.data(), 0}, {}, {}, {}},
                   {.threads = 2, .progress = {}}, {by_p, by_q, by_units[0], by_units[1], by_units[2]});
    for (std::size_t row = 0; row < outcomes.size(); ++row) {
      if (!outcomes[row].converged()) continue;
      CAPTURE(row);
      const auto model = rows.batch.model(row, engine->model);
      Solver solver(*model);
      solver.set_case(*model, rows.batch.scenario(row));
      REQUIRE(solver.resume(solutions[row].state_for(*model), options).converged());
      Equations& solved = solver.equations;
      REQUIRE(solved.factorize());
      std::vector<Pair> multipliers(solved.residual.size());
      for (int bus = 0; bus < grid.size(); ++bus)
        multipliers[bus] = Pair{0, model->live(bus) ? std::abs(solved.state.voltage[bus]) : 0};
      solved.solve_transposed(multipliers);
      for (int k = 0; k < grid.bus_count; ++k) {
        const int bus = grid.pattern.position[k];
        if (solved.held[bus] != 0) continue;
        const Complex growth = solved.drawn(bus, {1, 1}) / grid.base_mva;
        CHECK(std::abs(by_p[row * grid.bus_count + k] + multipliers[bus][0] * growth.real()) < 1e-7);
        CHECK(std::abs(by_q[row * grid.bus_count + k] + multipliers[bus][1] * growth.imag()) < 1e-7);
      }
    }
  });
}

TEST_CASE("rows are grouped by topology, and each is in one band") {
  const TestCase data(0, {});
  const auto engine = data.engine();
  const auto branches = std::ssize(data.from_bus);
  constexpr std::ptrdiff_t kRows = 31;
  std::vector<std::uint8_t> closed(kRows * branches, 1);
  for (std::ptrdiff_t row = 0; row < kRows; ++row)
    std::fill_n(&closed[row * branches + (row == kRows - 1 ? 30 : row % 3 * 10)], 10, 0);
  const std::vector<RowBand> bands =
      make_bands(engine->grid, {kRows, {}, {}, {}, {}, {}, {}, {closed.data(), branches}});
  REQUIRE(bands.size() == 4);
  for (const RowBand& band : std::span(bands).first(3)) {
    CHECK(band.rows.size() == 10);
    for (const std::size_t row : band.rows)
      CHECK(std::ranges::equal(band.branch_status, std::span(closed).subspan(row * branches, branches)));
  }
  CHECK(!bands[3].shares_anchor);
  CHECK(bands[3].rows == std::vector<std::size_t>{kRows - 1});
}

TEST_CASE("outages that start from a fit end where they would without it, and sooner") {
  const TestCase data(3, {});
  const auto engine = data.engine();
  constexpr std::size_t kRows = 170;
  std::vector<double> loads(kRows * TestCase::kBuses);
  for (std::size_t k = 0; k < loads.size(); ++k) {
    const std::size_t row = k / TestCase::kBuses;
    loads[k] =
        data.bus[13 * (k % TestCase::kBuses) + matpower::kPd] * (0.9 + 0.001 * static_cast<double>(row));
  }
  std::vector<std::int64_t> elements(19);
  std::iota(elements.begin(), elements.end(), -2);
  std::vector<std::int64_t> start(elements.size() + 1);
  std::iota(start.begin(), start.end(), 0);
  const Criteria criteria(engine->grid);
  const auto solve = [&](std::size_t rows) {
    const Batch batch{rows, {loads.data(), TestCase::kBuses}, {}, {}, {}};
    return analyze_ac_batch(*engine, batch, {{start, elements}, {}, &criteria, 0, {}},
                            {.threads = 2, .progress = {}})
        .cells;
  };
  const Contingencies fitted = solve(kRows);
  const Contingencies plain = solve(50);
  int saved = 0;
  for (std::size_t cell = 0; cell < plain.outcomes.size(); ++cell) {
    CHECK(fitted.summaries[cell].loss == doctest::Approx(plain.summaries[cell].loss).epsilon(1e-5));
    saved += plain.outcomes[cell].iterations - fitted.outcomes[cell].iterations;
  }
  CHECK(saved > std::ssize(plain.outcomes));
}

TEST_CASE("each row of a batch is the single power flow") {
  for_each_mix([](const TestCase& data, const SolveOptions& options) {
    constexpr std::size_t kRows = 19;
    const auto engine = data.engine();
    const std::vector<double> loads = random_loads(data, kRows);
    const Batch batch{kRows, {loads.data(), TestCase::kBuses}, {}, {}, {}};
    std::vector<Outcome> outcomes(kRows);
    std::vector<Summary> summaries(kRows);
    std::vector<Complex> voltages(kRows * TestCase::kBuses);
    std::vector<Solution> solutions(kRows);
    solve_batch(*engine, batch, options, {}, {outcomes, summaries, voltages, solutions});
    CHECK(std::ranges::count(outcomes, true, &Outcome::in_lanes) == kRows);
    Solver solver(engine->model);
    for (std::size_t row = 0; row < kRows; ++row) {
      check_twin(engine->model, batch.scenario(row), options, outcomes[row], summaries[row],
                 &voltages[row * TestCase::kBuses]);
      solver.set_case(engine->model, batch.scenario(row));
      CHECK(solver.resume(solutions[row].state_for(engine->model), options).iterations <= 1);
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
    const Criteria criteria(engine->grid);
    const std::vector<double> loads = random_loads(data, kRows);
    const Batch batch{kRows, {loads.data(), TestCase::kBuses}, {}, {}, {}};
    std::vector<Complex> voltages(kRows * outages.size() * TestCase::kBuses);
    const Contingencies cells = analyze_ac_batch(*engine, batch, {outages, options, &criteria, 0, {voltages}},
                                                 {.threads = 2, .progress = {}})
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
