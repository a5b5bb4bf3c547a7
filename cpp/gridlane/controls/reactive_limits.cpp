#include "gridlane/controls/reactive_limits.hpp"

#include <cmath>

namespace gridlane {

Headroom headroom(const Equations& equations, int index) {
  const Model& model = *equations.model;
  const Source& source = model.sources[index];
  const Limit limit = equations.state.controls.limits[index];
  const bool others_regulate =
      limit != Limit::kNone && source.group >= 0 && equations.group_regulates(source.group);
  const double asked = others_regulate ? source.share * equations.group_output(source.group)
                                       : equations.generated(source.bus).imag();
  const auto read = [&](Reading reading) {
    if (reading != Reading::kVoltageGap)
      return reading == Reading::kRoomAbove ? source.q_max - asked : asked - source.q_min;
    return magnitude_gap(equations.state.voltage[source.held_bus], model.set_point[source.held_bus]);
  };
  Headroom nearest{kInfinity, limit};
  for (const LimitSwitch& rule : kLimitSwitches) {
    if (rule.from != limit || rule.others_regulate != others_regulate) continue;
    const double distance = rule.sign * read(rule.reading) + switch_allowance(rule, model, source.bus);
    if (distance < nearest.distance) nearest = {distance, destination(rule, source.q_min < source.q_max)};
  }
  return nearest;
}

void switch_source(Equations& equations, int index, Limit next) {
  const Model& model = *equations.model;
  const Source& source = model.sources[index];
  if (next == Limit::kNone && source.group >= 0 && !equations.group_regulates(source.group)) {
    equations.state.shared[model.slack_groups.size() + source.group] =
        equations.generated(source.bus).imag() / source.share;
  }
  equations.state.controls.limits[index] = next;
}

}  // namespace gridlane
