#include <doctest/doctest.h>

#include "gridlane/sensitivity/linear_bound.hpp"
#include "tests/networks.hpp"

namespace gridlane::tests {

TEST_CASE("the linear bound is the sum over single solves, also with remote regulation") {
  const auto engine = TestCase(40, {.remote = true}).engine();
  const Engine::Lease solver = engine->solver();
  solver->set_case(engine->model);
  REQUIRE(solver->solve(Start::kFlat, {}).converged());
  Equations& equations = solver->equations;
  REQUIRE(equations.factorize());
  REQUIRE(equations.lu.plain_factors());

  Random random(40);
  std::vector<SparseVector> columns;
  std::vector<Pair> expected(engine->model.size());
  for (int row = 1; row < TestCase::kMeshBuses; ++row) {
    columns.push_back({{engine->grid.pattern.position[row], random.pair()}});
    std::vector<Pair> x(equations.residual.size());
    x[columns.back()[0].bus] = columns.back()[0].value;
    equations.solve(x);
    for (std::size_t bus = 0; bus < expected.size(); ++bus) expected[bus] += x[bus] * x[bus];
  }
  const std::vector<LinearBound> sums = linear_bounds(equations, columns, {});
  for (const int bus : std::span(engine->grid.pattern.position).first(TestCase::kBuses)) {
    for (const int half : {0, 1}) CHECK(std::abs(sums[bus].squares[half] - expected[bus][half]) < 1e-12);
  }
}

}  // namespace gridlane::tests
