// Solves a group of scenarios at once, one per vector lane, on an anchor's factors.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "gridlane/lanes/anchor.hpp"
#include "gridlane/lanes/lane_case.hpp"

namespace gridlane {

// Elements are rows of the file, or -1.
struct Summary {
  double loss = kNaN, min_vm = kNaN, max_vm = kNaN, max_loading = kNaN;
  std::int64_t min_bus = -1, max_bus = -1, worst_branch = -1;
};

enum class ViolationKind : std::int8_t { kOverload, kUndervoltage, kOvervoltage };

struct Violation {
  std::int64_t scenario, element;
  double value;
  ViolationKind kind;
};

// The values beyond which a violation is reported: per bus, and per branch as a loading.
struct Thresholds {
  std::vector<double> vm_low, vm_high, loading;
};

// What `summarize` needs beside the voltages. Both spans are per lane, or empty.
struct SummaryRequest {
  std::span<const Outage* const> outages;
  const Thresholds* thresholds = nullptr;
  std::vector<Violation>* violations = nullptr;  // appended to, with the lane as `scenario`
};

constexpr int kMostLanes = 16;

// One thread's workspace. A lane that does not converge is left to the robust solver, whose voltages are
// then put in its place, so that there is one way out for all.
class LaneSolver {
 public:
  virtual ~LaneSolver() = default;

  // For all that follows. It must be usable, and must be given again after it has changed.
  virtual void use(const Anchor& anchor) = 0;

  // At most lane_count() cases. Which arrays their scenarios give must not change from call to call.
  virtual void solve(std::span<const LaneCase> cases, std::span<Outcome> outcomes) = 0;

  // Of a lane that has just been solved on the anchor's own network.
  virtual void read_state(int lane, State& state) const = 0;

  // From the robust solver. Dead buses become NaN, as all do if it is null.
  virtual void set_solution(int lane, const Equations* solved) = 0;

  // Into this row of a table with a column per device, unless that is empty. NaN if the lane is not solved.
  virtual void write_settings(int lane, std::span<double> table, std::size_t row) const = 0;

  // Rows of voltages in the file's order.
  virtual void read_voltages(std::span<const Complex* const> rows) = 0;
  virtual void write_voltages(std::span<Complex* const> rows) const = 0;

  virtual void summarize(const SummaryRequest& request, std::span<Summary> summaries) = 0;
};

inline int lane_count() { return vector_bits() / 32; }

GRIDLANE_KERNEL(std::unique_ptr<LaneSolver> make_lane_solver(const PreparedModel& model,
                                                             const SolveOptions& options))

}  // namespace gridlane
