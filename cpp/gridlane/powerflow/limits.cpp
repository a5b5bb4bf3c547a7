#include "gridlane/powerflow/limits.hpp"

#include <cmath>

namespace gridlane {

bool is_limited_by(ReactiveLimits limits, const Model& model, const Source& source) {
  return limits == ReactiveLimits::kAll ||
         (limits == ReactiveLimits::kExceptReference && !(model.held[source.bus] & kAngleHeld));
}

Headroom headroom(const Equations& equations, int index) {
  const Model& model = *equations.model;
  const Source& source = model.sources[index];
  const Limit limit = equations.state.limits[index];
  if (limit == Limit::kNone) {
    const double output = equations.generated(source.bus).imag();
    const double allowance = model.rounding_floor[source.bus];
    if (source.q_max - output < output - source.q_min)
      return {source.q_max - output + allowance, Limit::kUpper};
    return {output - source.q_min + allowance, Limit::kLower};
  }
  // Positive while the source is asked for more than its upper limit, or more than its lower one.
  double shortfall = 0;
  if (source.group >= 0 && equations.group_regulates(source.group)) {
    const double at = limit == Limit::kUpper ? source.q_max : source.q_min;
    shortfall = source.share * equations.group_output(source.group) - at;
  } else {
    const int bus = source.group >= 0 ? model.groups[source.group].bus : source.bus;
    shortfall = magnitude_gap(equations.state.voltage[bus], model.set_point[bus]);
  }
  // A source without a range has nothing to regulate with: it only changes sides.
  const Limit opposite = limit == Limit::kUpper ? Limit::kLower : Limit::kUpper;
  return {limit == Limit::kUpper ? shortfall : -shortfall,
          source.q_min == source.q_max ? opposite : Limit::kNone};
}

void switch_source(Equations& equations, int index, Limit next) {
  const Model& model = *equations.model;
  const Source& source = model.sources[index];
  if (next == Limit::kNone && source.group >= 0 && !equations.group_regulates(source.group)) {
    equations.state.shared[model.slack_groups.size() + source.group] =
        equations.generated(source.bus).imag() / source.share;
  }
  equations.state.limits[index] = next;
}

}  // namespace gridlane
