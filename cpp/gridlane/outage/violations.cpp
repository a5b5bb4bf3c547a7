#include "gridlane/outage/violations.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>

namespace gridlane {
namespace {

constexpr double kSlack = 1e-6;        // a set-point that equals its bus's limit is no violation
constexpr double kWorse = 0.01;        // in severity
constexpr double kVoltageScale = 0.1;  // 0.01 p.u. is as severe as an overload of 10 %

bool beyond(double value, double limit, ViolationKind kind) {
  return kind == ViolationKind::kUndervoltage ? value < limit - kSlack : value > limit + kSlack;
}

// The severity of a new violation, and the growth in severity of one that the base case has.
double added_severity(const RankedViolation& violation) {
  if (violation.is_new) return violation.severity;
  const double scale = violation.kind == ViolationKind::kOverload ? 1 : kVoltageScale;
  return std::abs(violation.value - violation.base_value) / scale;
}

}  // namespace

ViolationRules::ViolationRules(const Grid& grid, std::vector<double> base_vm,
                               std::vector<double> base_loading, std::size_t most_kept)
    : grid_(grid),
      base_vm_(std::move(base_vm)),
      base_loading_(std::move(base_loading)),
      most_kept_(most_kept) {
  constexpr double kWorseVoltage = kWorse * kVoltageScale;
  thresholds_.vm_low.reserve(grid.size());
  thresholds_.vm_high.reserve(grid.size());
  thresholds_.loading.reserve(base_loading_.size());
  for (int bus = 0; bus < grid.size(); ++bus) {
    const double vm = base_vm_[bus];
    const double low = grid.buses[bus].vm_min;
    const double high = grid.buses[bus].vm_max;
    thresholds_.vm_low.push_back(
        std::max(0.0, beyond(vm, low, ViolationKind::kUndervoltage) ? vm - kWorseVoltage : low - kSlack));
    thresholds_.vm_high.push_back(beyond(vm, high, ViolationKind::kOvervoltage) ? vm + kWorseVoltage
                                                                                : high + kSlack);
  }
  for (const double loading : base_loading_) {
    thresholds_.loading.push_back(beyond(loading, 1, ViolationKind::kOverload) ? loading + kWorse
                                                                               : 1 + kSlack);
  }
}

RankedViolation ViolationRules::assess(const Violation& violation) const {
  const auto& [scenario, element, value, kind] = violation;
  if (kind == ViolationKind::kOverload) {
    return {scenario, element,   value, base_loading_[element],
            1,        value - 1, kind,  !beyond(base_loading_[element], 1, kind)};
  }
  const int bus = grid_.pattern.position[element];
  const double limit =
      kind == ViolationKind::kUndervoltage ? grid_.buses[bus].vm_min : grid_.buses[bus].vm_max;
  return {scenario, element,
          value,    base_vm_[bus],
          limit,    std::abs(value - limit) / kVoltageScale,
          kind,     !beyond(base_vm_[bus], limit, kind)};
}

std::vector<RankedViolation> ViolationRules::of_base_case() const {
  std::vector<RankedViolation> result;
  const auto check = [&](int element, double value, double limit, ViolationKind kind) {
    if (beyond(value, limit, kind)) result.push_back(assess({-1, element, value, kind}));
  };
  for (int bus = 0; bus < grid_.size(); ++bus) {
    check(grid_.pattern.file_row[bus], base_vm_[bus], grid_.buses[bus].vm_min, ViolationKind::kUndervoltage);
    check(grid_.pattern.file_row[bus], base_vm_[bus], grid_.buses[bus].vm_max, ViolationKind::kOvervoltage);
  }
  for (int k = 0; k < std::ssize(base_loading_); ++k) check(k, base_loading_[k], 1, ViolationKind::kOverload);
  return result;
}

std::vector<RankedViolation> ViolationRules::rank(std::span<const Violation> found,
                                                  std::span<const std::size_t> rows,
                                                  std::span<ViolationCount> counts) const {
  std::vector<RankedViolation> ranked;
  ranked.reserve(found.size());
  for (const Violation& violation : found) {
    RankedViolation& entry = ranked.emplace_back(assess(violation));
    entry.scenario = static_cast<std::int64_t>(rows[violation.scenario]);
    ViolationCount& total = counts[entry.scenario];
    total = {total.count + (entry.is_new ? 1 : 0), std::max(total.severity, added_severity(entry))};
  }
  if (ranked.size() <= most_kept_) return ranked;
  std::ranges::sort(ranked, {}, [](const RankedViolation& v) {
    return std::tuple(v.scenario, -added_severity(v), v.element);
  });
  std::vector<RankedViolation> kept;
  for (std::size_t k = 0; k < ranked.size(); ++k) {
    if (k < most_kept_ || ranked[k - most_kept_].scenario != ranked[k].scenario) kept.push_back(ranked[k]);
  }
  return kept;
}

}  // namespace gridlane
