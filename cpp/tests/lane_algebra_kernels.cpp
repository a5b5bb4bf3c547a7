// Compiled once per vector width, like the kernels that it calls.

#include "tests/lane_algebra.hpp"
#include "tests/matrices.hpp"
// After the shared headers, which must not get the wider instructions.
#include "gridlane/linalg/lane_laplacian.hpp"
#include "gridlane/linalg/low_rank.hpp"

GRIDLANE_BEGIN_TARGET

std::vector<std::vector<Pair>> solve_changed(const Factors& exact, std::span<const Border> given,
                                             std::span<const RowChanges* const> changes,
                                             std::span<const Pair> right_side) {
  const FactorsOf<float> factors = tests::rounded(exact);
  const BorderFactors borders(exact, given);
  LowRankUpdate<float, Floats, 4> update;
  update.prepare(factors, changes, borders);
  LaneArray<Two<Floats>> x(right_side.size());
  for (std::size_t i = 0; i < x.size(); ++i)
    x[i] = {narrow(spread(right_side[i][0])), narrow(spread(right_side[i][1]))};
  substitute_forward(factors, x.data());
  substitute_borders(borders, borders.row_buses, x.data());
  update.correct(x.data());
  for (std::size_t bus = 0; bus < borders.column.size(); ++bus)
    x[bus] = less_border(borders.column[bus], x[bus], x.data());
  substitute_backward(factors, x.data());
  std::vector<std::vector<Pair>> solutions(changes.size(), std::vector<Pair>(x.size()));
  for (std::size_t lane = 0; lane < changes.size(); ++lane) {
    for (std::size_t i = 0; i < x.size(); ++i) solutions[lane][i] = Pair{x[i].first[lane], x[i].second[lane]};
  }
  return solutions;
}

std::vector<std::vector<double>> solve_laplacians(const Pattern& pattern, const Laplacian& matrix,
                                                  std::span<const tests::LaplacianCase> cases) {
  LaneLaplacian lanes(pattern);
  lanes.use(matrix);
  TreePaths paths;
  for (int bus = 0; bus < pattern.size; ++bus) paths.add(pattern, bus);
  paths.sort();
  LaneArray<One<Floats>> x(pattern.size);
  for (const bool changed : {false, true}) {  // the second solve must renew what the first has left
    for (One<Floats>& value : x) value.value = 1 + Floats{};
    for (int lane = 0; changed && lane < std::ssize(cases); ++lane) {
      lanes.ground(cases[lane].grounded, lane);
      lanes.weaken(cases[lane].from, cases[lane].to, lane, cases[lane].weight);
    }
    lanes.solve(paths, x.data());
  }
  std::vector<std::vector<double>> solutions(cases.size());
  for (std::size_t lane = 0; lane < cases.size(); ++lane) {
    for (const One<Floats>& value : x) solutions[lane].push_back(value.value[lane]);
  }
  return solutions;
}

GRIDLANE_END_TARGET
