#include "gridlane/outage/summed_starts.hpp"

#include <algorithm>
#include <numeric>
#include <unordered_map>

#include "gridlane/outage/order.hpp"

namespace gridlane {
namespace {

constexpr int kLeastUses = 16;  // a shape costs two solves, and saves an eighth of one at each use

std::vector<std::int64_t> recurring_elements(const OutageList& outages, std::size_t most) {
  std::unordered_map<std::int64_t, int> uses;
  std::vector<std::int64_t> elements;
  for (std::size_t row = 0; row < outages.size(); ++row) {
    if (outages.of(row).size() < 2) continue;
    for (const std::int64_t element : outages.of(row)) {
      if (element < OutageList::kFirstBusLoss && ++uses[element] == kLeastUses && elements.size() < most)
        elements.push_back(element);
    }
  }
  return elements;
}

}  // namespace

Starts summed_starts(CaseSolver& solver, const Anchor& base, const Cuts& cuts, const OutageList& outages,
                     const Execution& execution) {
  if (!base.usable() || !solver.takes_starts()) return {};
  const std::vector<std::int64_t> elements =
      recurring_elements(outages, kMostShapeBytes / (base.model().size() * sizeof(Shape::value_type)));
  if (elements.empty()) return {};
  std::vector<std::int64_t> start(elements.size() + 1);
  std::iota(start.begin(), start.end(), 0);
  const OutageList singles{start, elements};
  const auto read = [&](std::size_t row, Outage& outage) { singles.read(row, base.model(), outage); };
  std::unordered_map<std::int64_t, Shape> shapes;
  find_shapes(solver, base, cuts, {hardest_first(base, cuts, singles), read}, execution,
              [&](std::size_t row, const Shape& shape) { shapes[elements[row]] = shape; });

  return [&outages, shapes = std::move(shapes)](std::size_t row, std::vector<StartTerm>& terms) {
    for (const std::int64_t element : outages.of(row)) {
      const auto found = shapes.find(element);
      if (found == shapes.end()) return terms.clear();
      if (std::ranges::count(terms, &found->second, &StartTerm::shape) == 0)
        terms.push_back({&found->second, 1});
    }
  };
}

}  // namespace gridlane
