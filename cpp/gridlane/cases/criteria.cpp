#include "gridlane/cases/criteria.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace gridlane {
namespace {

// A gate stands so much inside an extreme, so that an equal value passes and the lower row wins, whichever
// thread comes first.
constexpr double kTieMargin = 1e-9;

bool is_outside(double value, const Allowed& limits, double allowance) {
  return value < limits.low - allowance || value > limits.high + allowance;
}

// `sign` is +1 for the high side, and -1 for the low one.
void keep_further(Extremes::Side& kept, double value, std::int64_t row, double sign) {
  if (!(sign * value > sign * kept.value || (value == kept.value && row < kept.row))) return;
  kept.value = value;
  kept.row = row;
}

}  // namespace

Criteria::Criteria(const Grid& grid, std::vector<std::vector<InterfaceBranch>> members)
    : first_branch(grid.size()),
      first_unit(first_branch + static_cast<int>(grid.branches.size())),
      first_interface(first_unit + grid.unit_count),
      interfaces(std::move(members)),
      quantities(first_interface + interfaces.size()),
      monitored(grid.size(), 1) {
  rating.reserve(grid.branches.size());
  for (const Branch& branch : grid.branches) rating.push_back(branch.rating);
  intact_rating = rating;
}

double added_severity(const Violation& violation) {
  if (violation.is_new) return violation.severity;
  return violation.severity * (violation.value - violation.base_value) / (violation.value - violation.limit);
}

void Extremes::include(const Extremes& other) {
  const auto include_side = [](Side& kept, const Side& side, double sign) {
    keep_further(kept, side.value, side.row, sign);
    kept.past_limit += side.past_limit;
    kept.past_change += side.past_change;
  };
  include_side(low, other.low, -1);
  include_side(high, other.high, +1);
}

Judge::Judge(const Grid& grid, const Criteria& criteria, std::vector<double> base)
    : grid_(grid), criteria_(criteria), base_(std::move(base)) {}

// Past these, a value breaks its limit, or is clearly worse than a base case that broke it. In both cases it
// must have moved by the least change that counts. A NaN of the base case loses each comparison.
Allowed Judge::edges(int quantity) const {
  const QuantityLimits& limits = criteria_.quantities[quantity];
  const auto edge = [&](double before, double limit) {
    const double last_allowed = limit + limits.allowance;
    const double worse = before > last_allowed ? criteria_.clearly_worse * limits.scale : 0;
    return std::max(last_allowed, before + std::max(worse, limits.min_change));
  };
  return {-edge(-base_[quantity], -limits.after_outage.low), edge(base_[quantity], limits.after_outage.high)};
}

Allowed Judge::change_edges(int quantity) const {
  const QuantityLimits& limits = criteria_.quantities[quantity];
  return {base_[quantity] - std::max(limits.allowance - limits.change.low, limits.min_change),
          base_[quantity] + std::max(limits.allowance + limits.change.high, limits.min_change)};
}

Allowed Judge::gate(int quantity, const std::vector<Extremes>& extremes) const {
  Allowed gate = edges(quantity);
  const auto narrow_to = [&](const Allowed& other) {
    gate = {std::max(gate.low, other.low), std::min(gate.high, other.high)};
  };
  narrow_to(change_edges(quantity));
  if (!extremes.empty())
    narrow_to({extremes[quantity].low.value + kTieMargin, extremes[quantity].high.value - kTieMargin});
  return quantity < criteria_.first_unit ? Allowed{std::max(gate.low, 0.0), std::max(gate.high, 0.0)} : gate;
}

Violation Judge::violation(int quantity, double value, const Allowed& limits) const {
  const bool below = value < limits.low;
  const double limit = below ? limits.low : limits.high;
  const QuantityLimits& own = criteria_.quantities[quantity];
  const auto of = [&](ViolationKind kind, int element) {
    const bool is_old =
        below ? base_[quantity] < limit - own.allowance : base_[quantity] > limit + own.allowance;
    return Violation{-1,   element, value, base_[quantity], limit, std::abs(value - limit) / own.scale,
                     kind, !is_old};
  };
  if (quantity >= criteria_.first_interface)
    return of(ViolationKind::kInterface, quantity - criteria_.first_interface);
  if (quantity >= criteria_.first_unit) return of(ViolationKind::kUnit, quantity - criteria_.first_unit);
  if (quantity >= criteria_.first_branch)
    return of(ViolationKind::kOverload, quantity - criteria_.first_branch);
  return of(below ? ViolationKind::kUndervoltage : ViolationKind::kOvervoltage,
            grid_.pattern.file_row[quantity]);
}

std::vector<Violation> Judge::of_base_case() const {
  std::vector<Violation> found;
  for (int quantity = 0; quantity < std::ssize(base_); ++quantity) {
    const QuantityLimits& limits = criteria_.quantities[quantity];
    double value = base_[quantity];
    if (const int k = quantity - criteria_.first_branch; k >= 0 && quantity < criteria_.first_unit)
      value *= criteria_.rating[k] / criteria_.intact_rating[k];
    if (!is_outside(value, limits.intact, limits.allowance)) continue;
    Violation& entry = found.emplace_back(violation(quantity, value, limits.intact));
    entry.base_value = value;
    entry.is_new = false;
  }
  return found;
}

std::vector<Extremes> Judge::no_extremes(KeptExtremes kept) const {
  std::vector<Extremes> extremes(kept == KeptExtremes::kNone ? 0 : base_.size());
  for (std::size_t quantity = 0; quantity < extremes.size(); ++quantity) {
    const QuantityLimits& limits = criteria_.quantities[quantity];
    const Allowed from = kept == KeptExtremes::kAll ? Allowed{kInfinity, -kInfinity} : limits.after_outage;
    extremes[quantity] = {{std::min(from.low, base_[quantity]) - limits.allowance},
                          {std::max(from.high, base_[quantity]) + limits.allowance}};
  }
  return extremes;
}

Readings Judge::readings(const std::vector<Extremes>& extremes) const {
  Readings readings{&criteria_, {}, {}};
  readings.gates.reserve(base_.size());
  for (int quantity = 0; quantity < std::ssize(base_); ++quantity)
    readings.gates.push_back(gate(quantity, extremes));
  return readings;
}

void Judge::judge(const Readings::Reading& reading, std::int64_t row, std::vector<Violation>& violations,
                  std::vector<Extremes>& extremes, Readings& readings) const {
  const auto& [lane, quantity, value] = reading;
  const QuantityLimits& limits = criteria_.quantities[quantity];
  const bool past_limit = is_outside(value, edges(quantity), 0);
  const bool past_change = is_outside(value, change_edges(quantity), 0);
  const double change = value - base_[quantity];
  if (past_limit) violations.emplace_back(violation(quantity, value, limits.after_outage)).scenario = row;
  if (past_change) {
    const double limit = change < 0 ? limits.change.low : limits.change.high;
    violations.push_back({row, grid_.pattern.file_row[quantity], change, 0, limit,
                          std::abs(change - limit) / limits.scale,
                          change < 0 ? ViolationKind::kDrop : ViolationKind::kRise, true});
  }
  if (extremes.empty()) return;
  auto& [low, high] = extremes[quantity];
  (value < limits.after_outage.low ? low : high).past_limit += past_limit;
  (change < 0 ? low : high).past_change += past_change;
  keep_further(low, value, row, -1);
  keep_further(high, value, row, +1);
  readings.gates[quantity] = gate(quantity, extremes);
}

}  // namespace gridlane
