// What counts as a violation after an outage, and which are worth keeping.
#pragma once

#include <span>
#include <vector>

#include "gridlane/lanes/lane_solver.hpp"

namespace gridlane {

struct RankedViolation {
  std::int64_t scenario, element;
  double value, base_value, limit, severity;
  ViolationKind kind;
  bool is_new;
};

// Per outage: how many violations the base case does not have, and the most severity that the outage adds
// to any limit, whether it breaks it or makes a violation of the base case clearly worse.
struct ViolationCount {
  std::int64_t count = 0;
  double severity = 0;
};

class ViolationRules {
 public:
  // The base case's magnitudes per bus and loadings per branch; NaN where unknown.
  ViolationRules(const Grid& grid, std::vector<double> base_vm, std::vector<double> base_loading,
                 std::size_t most_kept);

  // Past the limit, or, where the base case is past it already, clearly worse than there.
  [[nodiscard]] const Thresholds& thresholds() const { return thresholds_; }

  // With -1 as the scenario.
  [[nodiscard]] std::vector<RankedViolation> of_base_case() const;

  // Takes a group's violations, by lane. Counts them for `rows`, and returns the worst of each.
  std::vector<RankedViolation> rank(std::span<const Violation> found, std::span<const std::size_t> rows,
                                    std::span<ViolationCount> counts) const;

 private:
  [[nodiscard]] RankedViolation assess(const Violation& violation) const;

  const Grid& grid_;
  std::vector<double> base_vm_, base_loading_;
  std::size_t most_kept_;
  Thresholds thresholds_;
};

}  // namespace gridlane
