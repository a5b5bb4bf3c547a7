#include <doctest/doctest.h>

#include <algorithm>

#include "gridlane/controls/interior_newton.hpp"
#include "tests/networks.hpp"

namespace gridlane::tests {

// The rounds of switching have their own test of a limit, `due_limits`, which the interior method never
// calls.
TEST_CASE("interior-point Newton ends near a solution at which no source is due to switch") {
  const SolveOptions options{.tolerance = 1e-10, .limits = ReactiveLimits::kExceptReference};
  std::ptrdiff_t limited = 0, regulating = 0;
  for (unsigned seed = 60; seed < 68; ++seed) {
    CAPTURE(seed);
    const auto engine = TestCase(seed, {(seed & 1) != 0, (seed & 2) != 0, (seed & 4) != 0}).engine();
    const Engine::Lease solver = engine->solver();
    Equations& equations = solver->equations;
    solver->set_case(engine->model);
    REQUIRE(solver->solve(Start::kFlat, {}).converged());

    Newton newton(equations);
    newton.begin(engine->model, options);
    newton.guess(Start::kFlat);
    REQUIRE(interior_newton(equations, options).converged());
    const State inside = equations.state;
    REQUIRE(newton.resume().converged());
    CHECK(due_limits(equations, options) == inside.controls.limits);
    double moved = 0;
    for (const int bus : std::span(engine->grid.pattern.position).first(TestCase::kBuses))
      moved = std::max(moved, std::abs(equations.state.voltage[bus] - inside.voltage[bus]));
    CHECK(moved < 1e-6);

    const auto free = std::ranges::count(inside.controls.limits, Limit::kNone);
    regulating += free;
    limited += std::ssize(inside.controls.limits) - free;
  }
  CHECK(limited >= 8);
  CHECK(regulating > 8);
}

}  // namespace gridlane::tests
