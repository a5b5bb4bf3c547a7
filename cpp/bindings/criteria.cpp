#include "bindings/outages.hpp"

namespace gridlane::bindings {
namespace {

// Python counts the file's buses in their own order, and has no regulation nodes.
int core_quantity(const Grid& grid, int row) {
  return row < grid.bus_count ? grid.pattern.position[row] : row - grid.bus_count + grid.size();
}

std::vector<std::vector<InterfaceBranch>> read_interfaces(const Grid& grid, py::handle given) {
  std::vector<std::vector<InterfaceBranch>> interfaces;
  for (const py::handle interface : given.attr(interned("interfaces"))) {
    const auto branches = field<std::vector<int>>(interface, "branches");
    const auto at_to_end = field<std::vector<bool>>(interface, "at_to_end");
    std::vector<InterfaceBranch>& members = interfaces.emplace_back();
    for (std::size_t k = 0; k < branches.size(); ++k) {
      if (branches[k] < 0 || branches[k] >= std::ssize(grid.branches) || at_to_end.size() != branches.size())
        throw std::invalid_argument("an interface is malformed");
      members.push_back({branches[k], at_to_end[k]});
    }
  }
  return interfaces;
}

}  // namespace

Criteria read_criteria(const Grid& grid, py::handle given) {
  constexpr py::ssize_t kColumns = 9;
  Criteria criteria(grid, read_interfaces(grid, given));
  const int count = static_cast<int>(criteria.quantities.size()) - grid.size() + grid.bus_count;
  const auto limits = field<Array<double>>(given, "limits");
  const Table table{checked(limits, "limits", {count, kColumns}).data(), count, kColumns};
  for (int row = 0; row < count; ++row) {
    const auto at = [&](int column) { return table(row, column); };
    criteria.quantities[core_quantity(grid, row)] = {{at(0), at(1)}, {at(2), at(3)}, {at(4), at(5)},
                                                     at(6),          at(7),          at(8)};
  }
  const auto buses = field<Array<bool>>(given, "buses");
  const auto monitored = checked(buses, "buses", {grid.bus_count});
  for (int row = 0; row < grid.bus_count; ++row)
    criteria.monitored[grid.pattern.position[row]] = monitored[row];
  const auto read_ratings = [&](const char* name, std::vector<double>& ratings) {
    const auto mva = field<Array<double>>(given, name);
    std::ranges::transform(checked(mva, name, {std::ssize(ratings)}), ratings.begin(),
                           [&](double rating) { return rating / grid.base_mva; });
  };
  read_ratings("intact_mva", criteria.intact_rating);
  read_ratings("rating_mva", criteria.rating);
  criteria.clearly_worse = field<double>(given, "clearly_worse");
  return criteria;
}

py::object extreme_columns(const Grid& grid, const Contingencies& result) {
  const py::ssize_t count = std::ssize(result.extremes) - grid.size() + grid.bus_count;
  Array<double> base(count);
  const std::span<double> base_values = values(base);
  for (int row = 0; row < count; ++row) base_values[row] = result.base_values[core_quantity(grid, row)];
  const auto pairs = [&]<class T>(T Extremes::Side::* part) {
    Array<T> array({count, py::ssize_t{2}});
    T* out = array.mutable_data();
    for (int row = 0; row < count; ++row) {
      const Extremes& found = result.extremes[core_quantity(grid, row)];
      *out++ = found.low.*part;
      *out++ = found.high.*part;
    }
    return array;
  };
  return fields("base"_a = base, "value"_a = pairs(&Extremes::Side::value),
                "row"_a = pairs(&Extremes::Side::row), "past_limit"_a = pairs(&Extremes::Side::past_limit),
                "past_change"_a = pairs(&Extremes::Side::past_change));
}

}  // namespace gridlane::bindings
