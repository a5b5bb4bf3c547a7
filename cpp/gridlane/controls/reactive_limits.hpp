// When a source goes to a reactive limit, and when it returns to holding its voltage. The single solver, the
// lanes and continuation all read this one rule.
#pragma once

#include <array>

#include "gridlane/powerflow/equations.hpp"
#include "gridlane/powerflow/outcome.hpp"

namespace gridlane {

// A source is asked for its own output Q or, if it is at a limit while others of its group still regulate,
// for its share of theirs.
enum class Reading : std::uint8_t {
  kRoomAbove,   // Qmax - asked
  kRoomBelow,   // asked - Qmin
  kVoltageGap,  // set-point - voltage, of the bus that it holds
};

// It is due once sign * reading < 0.
struct LimitSwitch {
  Limit from, to;
  bool others_regulate;  // only matters at a limit
  Reading reading;
  int sign;
};

inline constexpr std::array<LimitSwitch, 6> kLimitSwitches{{
    {Limit::kNone, Limit::kLower, false, Reading::kRoomBelow, +1},
    {Limit::kNone, Limit::kUpper, false, Reading::kRoomAbove, +1},
    {Limit::kUpper, Limit::kNone, false, Reading::kVoltageGap, +1},
    {Limit::kLower, Limit::kNone, false, Reading::kVoltageGap, -1},
    {Limit::kUpper, Limit::kNone, true, Reading::kRoomAbove, -1},
    {Limit::kLower, Limit::kNone, true, Reading::kRoomBelow, -1},
}};

// A source without a range has nothing to regulate with: it only changes sides.
constexpr Limit destination(const LimitSwitch& rule, bool has_range) {
  if (has_range || rule.from == Limit::kNone) return rule.to;
  return rule.from == Limit::kUpper ? Limit::kLower : Limit::kUpper;
}

// What rounding alone can add to a reading.
inline double switch_allowance(const LimitSwitch& rule, const Model& model, int bus) {
  return rule.from == Limit::kNone ? model.rounding_floor[bus] : 0;
}

// A switch waits until it is overdue by this much, so that rounding cannot toggle it.
inline double switch_threshold(double tolerance) { return 5 * tolerance; }

// Only the file's own references go without limits. A unit that has taken the place of one keeps its own.
inline bool stands_for_a_grid(const Model& model, int bus) {
  return model.grid->buses[bus].type == BusType::kReference;
}

inline bool is_limited_by(ReactiveLimits limits, const Model& model, const Source& source) {
  return limits == ReactiveLimits::kAll || source.is_shunt ||
         (limits == ReactiveLimits::kExceptReference &&
          !(model.is_reference(source.bus) && stands_for_a_grid(model, source.bus)));
}

// Whether that is so of any source.
inline bool has_limits(ReactiveLimits limits, const Model& model) {
  return limits != ReactiveLimits::kIgnored || model.grid->has_shunt_sources();
}

// A source's distance from its next switch, in reactive power or in voltage. Negative is overdue.
struct Headroom {
  double distance;
  Limit next;
};

// At the point last evaluated.
Headroom headroom(const Equations& equations, int source);

// Per island, whether a source holds a voltage at these limits.
std::vector<bool> regulated_islands(const Model& model, std::span<const Limit> limits);

// Each source's limit after one round of switching, from the point last evaluated.
std::vector<Limit> due_limits(const Equations& equations, const SolveOptions& options);

// For a warm start: puts the sources at the limits that the voltages show.
void infer_limits(Equations& equations, ReactiveLimits limits);

// Changes one source's limit. Call Equations::prepare afterwards.
void switch_source(Equations& equations, int source, Limit next);

}  // namespace gridlane
