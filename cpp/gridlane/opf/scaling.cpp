#include "gridlane/opf/scaling.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane::opf {
namespace {

double median(std::vector<double> values, double if_none) {
  if (values.empty()) return if_none;
  const auto middle = values.begin() + std::ssize(values) / 2;
  std::ranges::nth_element(values, middle);
  return *middle;
}

// That of an average bus. Without loads, the outputs' ranges tell, and failing those the branches.
double typical_power(const Case& data) {
  double total = 0;
  for (const CaseBus& bus : data.buses)
    total +=
        std::sqrt(squared(bus.load.constant + bus.load.current)) + std::sqrt(squared(bus.load.admittance));
  std::vector<double> sizes, admittances;
  for (const Output& output : data.outputs) {
    if (output.bus < 0) continue;
    total += std::abs(std::clamp(0.0, output.range.low, output.range.high)) / 2;
    const double size = output.range.high - output.range.low;
    if (size > 0 && size < kInfinity) sizes.push_back(size);
  }
  admittances.reserve(data.branches.size());
  for (const CaseBranch& branch : data.branches) admittances.push_back(squared(branch.admittance.ft));
  const double admittance = std::sqrt(median(std::move(admittances), 0));
  const auto buses = static_cast<double>(data.buses.size());
  if (total > 0) return std::max(total / buses, 1e-7 * admittance);
  return admittance > 0 ? 1e-2 * admittance / buses : median(std::move(sizes), 1);
}

// What one more unit of load adds to the objective, roughly. The mean of the outputs' prices errs on the high
// side where they differ widely, which costs a few iterations; a unit that is too small costs very many.
double typical_price(const Case& data) {
  const auto buses = static_cast<double>(data.buses.size());
  double sum = 0;
  int priced = 0;
  for (int j = 0; j < std::ssize(data.outputs); ++j) {
    const auto [low, high] = data.outputs[j].range;
    if (low == high || (data.outputs[j].bus < 0 && std::isinf(high))) continue;
    const double size = std::min(std::max(-low, high), buses);
    double price = 0;
    for (Eigen::Index k = data.costs.rows(); k-- > 0;) price = price * size + std::abs(data.costs(k, j));
    sum += price;
    priced += price > 0;
  }
  double level = 0;
  for (const CaseBus& bus : data.buses) level += std::abs(bus.level_cost) / buses;
  const double price =
      sum / std::max(priced, 1) + 0.1 * (data.loss_cost + level) + 1e-2 * data.deviation_cost;
  return price > 0 ? price : 1;
}

}  // namespace

Units rescale(Case& data) {
  Units units{3 * typical_power(data), 1, Vector::Ones(data.unknowns())};
  const double per_power = 1 / units.power;
  units.unknowns.tail(data.outputs.size()) = units.power;
  for (CaseBus& bus : data.buses) {
    for (Complex* power : {&bus.load.constant, &bus.load.current, &bus.load.admittance}) *power *= per_power;
  }
  for (CaseBranch& branch : data.branches) {
    BranchAdmittance& y = branch.admittance;
    for (Complex* admittance : {&y.ff, &y.ft, &y.tf, &y.tt, &y.from_sum, &y.to_sum}) *admittance *= per_power;
    branch.rating *= per_power;
  }
  for (Output& output : data.outputs)
    output.range = {output.range.low * per_power, output.range.high * per_power};
  for (int row = 0; row < data.rows.rows(); ++row) {
    for (decltype(data.rows)::InnerIterator entry(data.rows, row); entry; ++entry)
      entry.valueRef() *= units.unknowns[entry.index()] * per_power;
  }
  data.row_values *= per_power;
  for (int k = 0; k < data.costs.rows(); ++k) data.costs.row(k) *= std::pow(units.power, k + 1);
  data.loss_cost *= units.power;

  units.cost = typical_price(data);
  data.costs /= units.cost;
  data.loss_cost /= units.cost;
  data.deviation_cost /= units.cost;
  for (CaseBus& bus : data.buses) bus.level_cost /= units.cost;
  data.anchor /= units.unknowns.head(data.anchor.size());
  data.damping *= units.unknowns.head(data.damping.size()).square() / units.cost;

  DenseLimits& dense = data.dense;
  dense.slopes.array().colwise() *= units.unknowns(dense.unknowns) * per_power;
  dense.constants *= per_power;
  for (DenseLimits::Limit& limit : dense.limits) {
    limit.bound *= per_power;
    limit.breach_cost *= units.power / units.cost;
  }
  return units;
}

}  // namespace gridlane::opf
