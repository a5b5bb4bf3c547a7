// Solves a group of scenarios at once, one per vector lane, on an anchor's factors.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "gridlane/cases/anchor.hpp"
#include "gridlane/cases/criteria.hpp"
#include "gridlane/cases/network_change.hpp"

namespace gridlane {

// Elements are rows of the file, or -1.
struct Summary {
  double loss = kNaN, min_vm = kNaN, max_vm = kNaN, max_loading = kNaN;
  std::int64_t min_bus = -1, max_bus = -1, worst_branch = -1;
};

// What `summarize` needs beside the voltages.
struct SummaryRequest {
  std::span<const Outage* const> outages;  // per lane, or empty
  Readings* readings =
      nullptr;  // if given, its criteria say what is monitored and rated, and it is appended to
};

// What one lane solves. Its controls start where the anchor's stand.
struct LaneCase {
  Scenario scenario;                      // null arrays keep the anchor's values
  const NetworkChange* change = nullptr;  // null: the anchor's network
  std::span<const StartTerm> start{};
  bool skipped = false;
};

constexpr int kMostLanes = 16;

// One thread's workspace. A lane that does not converge is left to the single solver, whose voltages are
// then put in its place, so that all cases are summarised and written by the same code.
class LaneSolver {
 public:
  virtual ~LaneSolver() = default;

  // Sets the anchor of the next solves. It must be usable, and be set again after it has been solved again.
  virtual void use(const Anchor& anchor) = 0;

  // At most lane_count() cases. All their scenarios must give the same arrays.
  virtual void solve(std::span<const LaneCase> cases, std::span<Outcome> outcomes) = 0;

  // The state of a lane that has just been solved, laid out for the anchor's model. Dead buses are NaN.
  virtual void read_state(int lane, State& state) const = 0;

  // The MW of the units that take up its imbalance. Its case must still exist.
  virtual void read_slack_units(int lane, Readings& readings) const = 0;

  // Puts the single solver's answer into a lane. Dead buses become NaN, as all do if `solved` is null.
  virtual void set_solution(int lane, const Equations* solved) = 0;

  // Copies a lane's device settings into a row of `table`, unless that is empty. NaN if it is not solved.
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
