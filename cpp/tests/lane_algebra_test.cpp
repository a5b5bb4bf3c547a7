#include "tests/lane_algebra.hpp"

#include <doctest/doctest.h>

#include <Eigen/LU>

#include "gridlane/lanes/lane_solver.hpp"
#include "gridlane/linalg/changed_solver.hpp"
#include "tests/matrices.hpp"

namespace gridlane::tests {
namespace {

// With the borders among the rows and columns, if `size` includes them.
RowChanges random_changes(Random& random, int rank, int buses, int size) {
  RowChanges changes;
  for (int row = 0; row < rank; ++row) {
    const int bus = row == 0 ? size - 1 : random.below(buses);
    const int equation = bus < buses ? random.below(2) : 0;
    changes.add(bus, equation, random.below(buses), 0.5 * random.pair());
    changes.add(bus, equation, size - 1, Pair{random.between(-0.5, 0.5), 0});
  }
  return changes;
}

Eigen::MatrixXd changed(Eigen::MatrixXd matrix, const RowChanges& changes) {
  for (const auto& [row, bus, value] : changes.entries) {
    for (const int half : {0, 1})
      matrix(2 * changes.rows[row].bus + changes.rows[row].equation, 2 * bus + half) += value[half];
  }
  return matrix;
}

}  // namespace

TEST_CASE("low-rank updates solve each lane's own matrix, border included") {
  for (const int count : {0, 1}) {
    Random random(10 + count);
    const Pattern pattern(50, random.mesh(50));
    const BlockMatrix matrix = random.matrix(pattern);
    const std::vector<Border> borders(count, random.border(pattern.size));
    BlockLU lu;
    REQUIRE(lu.factorize(matrix, borders));
    std::vector<RowChanges> changes;
    std::vector<const RowChanges*> lanes;
    for (int lane = 0; lane < lane_count(); ++lane)
      changes.push_back(random_changes(random, 3 * lane % 11, 50, 50 + count));
    for (const RowChanges& own : changes) lanes.push_back(own.rank() > 0 ? &own : nullptr);
    std::vector<Pair> given = random.pairs(50 + count);
    given.back()[1] = 0;
    const auto solutions = GRIDLANE_DISPATCH(solve_changed)(*lu.inner_factors(), borders, lanes, given);
    for (int lane = 0; lane < lane_count(); ++lane)
      CHECK(largest(changed(dense(matrix, borders), changes[lane]) * flat(solutions[lane]) - flat(given)) <
            2e-5);
  }
}

TEST_CASE("a change that makes one lane singular spoils no other") {
  Random random(12);
  const Pattern pattern(20, random.mesh(20));
  BlockMatrix matrix = random.matrix(pattern);
  matrix.hold(4, 0);
  BlockLU lu;
  REQUIRE(lu.factorize(matrix));
  ChangedSystem singular;
  singular.matrix.add(4, 0, 4, Pair{-1, 0});
  const ChangedSystem regular{random_changes(random, 3, 20, 20), {}};
  const std::vector<const ChangedSystem*> systems{&singular, &regular};
  const std::vector<Pair> given = random.pairs(20);
  const auto solver = GRIDLANE_DISPATCH(make_changed_solver)();
  solver->solve(*lu.plain_factors(), given, systems);

  Eigen::VectorXd first_halves(20);
  solver->read(0, {first_halves.data(), 20});
  CHECK(largest(first_halves) > 1e10);
  solver->read(1, {first_halves.data(), 20});
  const Eigen::VectorXd expected = changed(dense(matrix), regular.matrix).partialPivLu().solve(flat(given));
  CHECK(largest(first_halves - expected(Eigen::seq(0, 38, 2))) < 1e-12);
}

TEST_CASE("each lane's Laplacian has its own ties and weights, however large a weight is") {
  Random random(13);
  const auto edges = random.mesh(30);
  const Pattern pattern(30, edges);
  Laplacian matrix{std::vector<float>(30, 0.25F), std::vector<float>(pattern.neighbours.entries(), 0)};
  Eigen::MatrixXd whole = 0.25 * Eigen::MatrixXd::Identity(30, 30);
  const auto add = [](Eigen::MatrixXd& to, int i, int j, double weight) {
    to({i, j}, {i, j}) += weight * Eigen::Matrix2d{{1, -1}, {-1, 1}};
  };
  std::vector<LaplacianCase> cases;
  for (const auto& [from, to] : edges) {
    const int i = pattern.position[from];
    const int j = pattern.position[to];
    const float weight = from == 29 ? 0x1p30F : static_cast<float>(1 + random.below(50));
    matrix.weights[pattern.neighbours.find(i, j)] += weight;
    matrix.weights[pattern.neighbours.find(j, i)] += weight;
    add(whole, i, j, weight);
    if (std::ssize(cases) < lane_count()) cases.push_back({random.below(30), i, j, weight});
  }
  const auto solutions = GRIDLANE_DISPATCH(solve_laplacians)(pattern, matrix, cases);
  for (std::size_t lane = 0; lane < cases.size(); ++lane) {
    Eigen::MatrixXd own = whole;
    add(own, cases[lane].from, cases[lane].to, -cases[lane].weight);
    own(cases[lane].grounded, cases[lane].grounded) = 1e20;
    const Eigen::VectorXd expected = own.partialPivLu().solve(Eigen::VectorXd::Ones(30));
    CHECK(largest(Eigen::Map<const Eigen::VectorXd>(solutions[lane].data(), 30) - expected) < 1e-4);
  }
}

}  // namespace gridlane::tests
