#include "gridlane/sensitivity/linear_bound.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {
namespace {

// The columns are summed in parts that do not depend on the thread count, so neither does the rounding.
constexpr std::size_t kMostParts = 16;
constexpr std::size_t kPartMultiple = 128;

SparseVector right_side(const Equations& equations, const SparseVector& column) {
  SparseVector side;
  for (const auto& [bus, power] : column) {
    for (const int equation : {0, 1}) {
      const int row = residual_row(equations, bus, equation);
      if (row < 0 || power[equation] == 0) continue;
      side.push_back({row, equation == 0 ? Pair{power[0], 0} : Pair{0, power[1]}});
    }
  }
  return side;
}

void add_one_by_one(const Equations& equations, std::span<const SparseVector> right_sides,
                    std::span<LinearBound> sums) {
  std::vector<Pair> x;
  for (const SparseVector& side : right_sides) {
    x.assign(equations.residual.size(), Pair{});
    for (const auto& [row, value] : side) x[row] += value;
    equations.solve(x);
    for (std::size_t bus = 0; bus < sums.size(); ++bus) {
      sums[bus].sizes += Pair{std::abs(x[bus][0]), std::abs(x[bus][1])};
      sums[bus].squares += x[bus] * x[bus];
    }
  }
}

}  // namespace

int residual_row(const Equations& equations, int bus, int equation) {
  if (!(equations.held[bus] & (equation == 0 ? kAngleHeld : kMagnitudeHeld))) return bus;
  const std::vector<SlackGroup>& groups = equations.model->slack_groups;
  const auto group = std::ranges::find(groups, bus, &SlackGroup::reference);
  if (equation != 0 || group == groups.end()) return -1;
  return equations.model->size() + static_cast<int>(group - groups.begin());
}

std::vector<LinearBound> linear_bounds(const Equations& equations, std::span<const SparseVector> columns,
                                       const Execution& execution) {
  const Factors* factors = equations.lu.plain_factors();
  const std::size_t size = equations.model->size();
  const std::size_t grain = kPartMultiple * (columns.size() / (kMostParts * kPartMultiple) + 1);
  std::vector<std::vector<LinearBound>> parts(kMostParts);
  std::vector<std::unique_ptr<LaneBoundSolver>> lanes(execution.threads);
  parallel_for(columns.size(), grain, execution, [&](std::size_t begin, std::size_t end, int worker) {
    std::vector<SparseVector> sides;
    for (std::size_t j = begin; j < end; ++j) {
      SparseVector side = right_side(equations, columns[j]);
      if (!side.empty()) sides.push_back(std::move(side));
    }
    std::vector<LinearBound>& sums = parts[begin / grain];
    sums.resize(size);
    if (factors) {
      if (!lanes[worker]) lanes[worker] = GRIDLANE_DISPATCH(make_lane_bound_solver)(*factors);
      lanes[worker]->add(sides, sums);
    } else {
      add_one_by_one(equations, sides, sums);
    }
  });
  std::vector<LinearBound> total(size);
  for (const std::vector<LinearBound>& sums : parts) {
    for (std::size_t bus = 0; bus < sums.size(); ++bus) {
      total[bus].sizes += sums[bus].sizes;
      total[bus].squares += sums[bus].squares;
    }
  }
  return total;
}

}  // namespace gridlane
