#include "gridlane/linalg/border_factors.hpp"

#include <cassert>

#include "gridlane/linalg/tree_paths.hpp"

namespace gridlane {

BorderFactors::BorderFactors(const Factors& factors, std::span<const Border> borders) {
  if (borders.empty()) return;
  const Pattern& pattern = *factors.pattern;
  const SparseRows& upper = pattern.upper;
  column.assign(pattern.size, {0, 0, pattern.size});
  row = column;
  std::vector<Pair> b(pattern.size);
  std::vector<Pair> r(pattern.size);
  TreePaths paths;
  const auto scatter = [&](const SparseVector& sparse, std::vector<Pair>& dense) {
    paths.clear();
    for (const auto& [bus, value] : sparse) {
      dense[bus] += value;
      paths.add(pattern, bus);
    }
    paths.sort();
  };
  for (const Border& border : borders) {
    const auto rounded = [place = pattern.size + count()](Pair x) {
      return Entry{static_cast<float>(x[0]), static_cast<float>(x[1]), place};
    };
    scatter(border.column, b);
    for (const int i : paths.buses()) {
      assert(column[i].first == 0 && column[i].second == 0);
      b[i] = times(factors.inverse_pivot[i], b[i]);
      column[i] = rounded(b[i]);
      for (int k = upper.start[i]; k < upper.start[i + 1]; ++k)
        b[upper.column[k]] -= times(factors.lower[pattern.mirror[k]], b[i]);
    }
    scatter(border.row, r);
    Pair product{};
    for (const int i : paths.buses()) {
      row[i] = rounded(r[i]);
      row_buses.push_back(i);
      product += r[i] * b[i];
      for (int k = upper.start[i]; k < upper.start[i + 1]; ++k)
        r[upper.column[k]] -= times_transposed(factors.upper[k], r[i]);
    }
    inverse_corner.push_back(static_cast<float>(1 / (border.corner - product[0] - product[1])));
  }
}

}  // namespace gridlane
