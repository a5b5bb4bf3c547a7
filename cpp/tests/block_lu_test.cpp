#include "gridlane/linalg/block_lu.hpp"

#include <doctest/doctest.h>

#include <Eigen/LU>
#include <algorithm>

#include "gridlane/linalg/block_ldl.hpp"
#include "gridlane/linalg/selected_inverse.hpp"
#include "tests/matrices.hpp"

namespace gridlane::tests {
namespace {

void check_solves(const BlockLU& lu, const Eigen::MatrixXd& matrix, int buses, Random& random) {
  std::vector<Pair> given = random.pairs(static_cast<int>(matrix.rows() / 2));
  for (std::size_t border = buses; border < given.size(); ++border) given[border][1] = 0;
  std::vector<Pair> x = given;
  lu.solve(x);
  CHECK(largest(matrix * flat(x) - flat(given)) < 1e-10);
  x = given;
  lu.solve_transposed(x);
  CHECK(largest(matrix.transpose() * flat(x) - flat(given)) < 1e-10);
}

}  // namespace

TEST_CASE("the block LU solves, with and without borders") {
  for (const int count : {0, 1, 3, 70}) {
    Random random(count);
    const Pattern pattern(40, random.mesh(40));
    const BlockMatrix matrix = random.matrix(pattern);
    std::vector<Border> borders(count);
    for (Border& border : borders) border = random.border(pattern.size);
    BlockLU lu;
    REQUIRE(lu.factorize(matrix, borders));
    CHECK((lu.plain_factors() != nullptr) == (count == 0));
    CHECK((lu.inner_factors() != nullptr) == (count < 70));
    check_solves(lu, dense(matrix, borders), pattern.size, random);
  }
}

TEST_CASE("rows too long for the list of meetings are eliminated too") {
  Random random(1);
  std::vector<std::pair<int, int>> edges;
  const int buses = Pattern::kLongestListedRow + 6;
  for (int i = 0; i < buses; ++i) {
    for (int j = 0; j < i; ++j) edges.emplace_back(i, j);
  }
  const Pattern pattern(buses, edges);
  const BlockMatrix matrix = random.matrix(pattern);
  BlockLU lu;
  REQUIRE(lu.factorize(matrix));
  REQUIRE(lu.plain_factors());
  check_solves(lu, dense(matrix), buses, random);
}

TEST_CASE("a bad pivot in a regular matrix falls back to pivoting") {
  for (const Block& pivot : {Block{0, 0, 0, 0}, Block{1, 2, 2, 4}, Block{1e-13, 0, 0, 1e-13}}) {
    Random random(2);
    const Pattern pattern(20, random.mesh(20));
    BlockMatrix matrix = random.matrix(pattern);
    matrix.diagonal[0] = pivot;
    const std::vector<Border> borders{random.border(pattern.size)};
    BlockLU lu;
    REQUIRE(lu.factorize(matrix, borders));
    CHECK_FALSE(lu.inner_factors());
    check_solves(lu, dense(matrix, borders), pattern.size, random);
  }
}

TEST_CASE("a block with a zero diagonal needs no fallback") {
  Random random(3);
  const Pattern pattern(20, random.mesh(20));
  BlockMatrix matrix = random.matrix(pattern);
  matrix.diagonal[0] = {0, 9, 9, 0};
  BlockLU lu;
  REQUIRE(lu.factorize(matrix));
  CHECK(lu.plain_factors());
  check_solves(lu, dense(matrix), pattern.size, random);
}

TEST_CASE("a singular or non-finite matrix is refused, and the next one is not") {
  Random random(4);
  const Pattern pattern(20, random.mesh(20));
  const BlockMatrix regular = random.matrix(pattern);
  BlockMatrix matrix = regular;
  std::vector<Border> borders;
  SUBCASE("an empty row") {
    matrix.hold(7, 1);
    matrix.diagonal[7].d = 0;
  }
  SUBCASE("NaN") { matrix.off_diagonal[5].b = std::numeric_limits<double>::quiet_NaN(); }
  SUBCASE("a border without a row") { borders.push_back({{{3, Pair{1, 0}}}, {}, 0}); }
  BlockLU lu;
  CHECK_FALSE(lu.factorize(matrix, borders));
  REQUIRE(lu.factorize(regular));
  check_solves(lu, dense(regular), pattern.size, random);
}

TEST_CASE("the order keeps its rules") {
  Random random(5);
  const auto edges = random.mesh(60);
  const std::vector<int> last{17};
  CHECK(Pattern(60, edges, {.last = last, .extra_nodes = {}}).position[17] == 59);

  const auto [first, second] = edges[30];
  const std::vector<ExtraNode> nodes{{{first, second}, {first, second}}};
  const Pattern pattern(60, edges, {.last = {}, .extra_nodes = nodes});
  REQUIRE(pattern.size == 61);
  CHECK(pattern.position[60] > std::max(pattern.position[first], pattern.position[second]));
  CHECK(pattern.neighbours.length(pattern.position[60]) == 2);
}

TEST_CASE("the selected inverse of the LU is that of the dense matrix") {
  Random random(6);
  const Pattern pattern(40, random.mesh(40));
  const BlockMatrix matrix = random.matrix(pattern);
  BlockLU lu;
  REQUIRE(lu.factorize(matrix));
  const SelectedInverse inverse(rounded(*lu.plain_factors()));
  const Eigen::MatrixXd whole = dense(matrix).inverse();
  const auto error = [&](int i, int j) {
    const BlockOf<float>& z = inverse(i, j);
    return largest(Eigen::Matrix2d{{z.a, z.b}, {z.c, z.d}} - whole.block<2, 2>(2 * i, 2 * j));
  };
  for (int i = 0; i < pattern.size; ++i) {
    CHECK(error(i, i) < 1e-6);
    for (const int j : pattern.neighbours.row(i)) CHECK(error(i, j) < 1e-6);
  }
}

TEST_CASE("the LDL' gives the dense matrix's solution, determinant and inverse") {
  Random random(7);
  const Pattern pattern(25, random.mesh(25));
  const auto some_block = [&] { return Block4(Block4::NullaryExpr([&] { return random.between(-1, 1); })); };
  SymmetricBlocks matrix{std::vector<Block4>(pattern.size), std::vector<Block4>(pattern.upper.entries())};
  Eigen::MatrixXd whole = Eigen::MatrixXd::Zero(4 * pattern.size, 4 * pattern.size);
  for (int i = 0; i < pattern.size; ++i) {
    const Block4 half = some_block();
    whole.block<4, 4>(4 * i, 4 * i) = matrix.diagonal[i] =
        half + half.transpose() + Block4(Vector4(30, 30, -30, -30).asDiagonal());
    for (int k = pattern.upper.start[i]; k < pattern.upper.start[i + 1]; ++k) {
      whole.block<4, 4>(4 * pattern.upper.column[k], 4 * i) = matrix.lower[k] = some_block();
      whole.block<4, 4>(4 * i, 4 * pattern.upper.column[k]) = matrix.lower[k].transpose();
    }
  }
  CHECK(factorize(pattern, matrix) == doctest::Approx(std::log(std::abs(whole.determinant()))));

  std::vector<Vector4> x(pattern.size, Vector4(1, 2, 3, 4));
  solve(pattern, matrix, x);
  const Eigen::Map<Eigen::VectorXd> solution(x[0].data(), whole.rows());
  CHECK(largest(whole * solution - Vector4(1, 2, 3, 4).replicate(pattern.size, 1)) < 1e-12);

  SymmetricBlocks inverse;
  invert_on_pattern(pattern, matrix, inverse);
  whole = whole.inverse().eval();
  for (int i = 0; i < pattern.size; ++i) {
    CHECK(largest(inverse.diagonal[i] - whole.block<4, 4>(4 * i, 4 * i)) < 1e-13);
    for (int k = pattern.upper.start[i]; k < pattern.upper.start[i + 1]; ++k)
      CHECK(largest(inverse.lower[k] - whole.block<4, 4>(4 * pattern.upper.column[k], 4 * i)) < 1e-13);
  }
}

}  // namespace gridlane::tests
