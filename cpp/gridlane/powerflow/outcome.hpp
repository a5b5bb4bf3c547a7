// What a solve is asked for, and how it ended.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "gridlane/powerflow/slack_sharing.hpp"

namespace gridlane {

enum class ReactiveLimits : std::uint8_t { kIgnored, kExceptReference, kAll };

struct SolveOptions {
  double tolerance = 1e-8;
  int max_iterations = 60;  // for one start, or one round of limits
  ReactiveLimits limits = ReactiveLimits::kIgnored;
  bool p_limits = false;  // see SlackSharing
  bool taps = false, shunts = false, phase_shifters = false;

  [[nodiscard]] bool moves_devices() const { return taps || shunts || phase_shifters; }
  [[nodiscard]] SolveOptions with_devices_locked() const {
    return {tolerance, max_iterations, limits, p_limits};
  }
};

// A solve ends once the next step would move no voltage by more than this many times the tolerance.
constexpr double kStepPerTolerance = 5;

// How far the lowest or highest of a solution's |V|^2 lies outside 0.8 to 1.2 p.u. An abnormal solution may
// not be the one at which the grid would run.
inline float abnormality_of(double lowest_square, double highest_square) {
  return static_cast<float>(std::max({0.8 - std::sqrt(lowest_square), std::sqrt(highest_square) - 1.2, 0.0}));
}

// Python's Status has the same numbers.
enum class Status : std::int8_t {
  kSolved,
  kSolvedToRounding,
  kDiverged,
  kIterationLimit,
  kSingular,
  kLimitsUnsettled,
  kNoSource,
  kInvalidInput,
};

struct Outcome {
  Status status = Status::kDiverged;
  int iterations = 0;
  double mismatch = kNaN;
  bool in_lanes = false;
  float abnormality = 0;        // the lanes measure it only where reactive limits act
  bool lost_to_limits = false;  // it had a solution until the reactive limits acted
  int worst_bus = -1;           // of a failure: the row of the file with the largest mismatch
  Excess excess{};              // of a solution
  int unsettled = 0;            // devices that are out of band although they could move
  int first_unsettled = -1;

  [[nodiscard]] bool converged() const { return status <= Status::kSolvedToRounding; }
};

// A solution beats none, and one that is as normal or more beats the other. Of failures, the nearer wins.
inline bool is_better(const Outcome& one, const Outcome& other) {
  if (other.converged()) return one.converged() && one.abnormality <= other.abnormality;
  return one.converged() || !(other.mismatch <= one.mismatch);
}

}  // namespace gridlane
