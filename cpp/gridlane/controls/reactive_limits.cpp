#include "gridlane/controls/reactive_limits.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {

Headroom headroom(const Equations& equations, int index) {
  const Model& model = *equations.model;
  const Source& source = model.sources[index];
  const Limit limit = equations.state.controls.limits[index];
  const bool others_regulate =
      limit != Limit::kNone && source.group >= 0 && equations.group_regulates(source.group);
  const double asked = others_regulate ? source.output_at(equations.group_output(source.group))
                                       : equations.source_output(source.bus);
  const auto read = [&](Reading reading) {
    const double square = source.depends_on_voltage() ? squared(equations.state.voltage[source.bus]) : 1;
    if (reading == Reading::kRoomAbove) return source.q_max + source.of_q_max.at(square) - asked;
    if (reading == Reading::kRoomBelow) return asked - source.q_min - source.of_q_min.at(square);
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

std::vector<bool> regulated_islands(const Model& model, std::span<const Limit> limits) {
  std::vector<bool> regulated(model.islands);
  for (std::size_t s = 0; s < model.sources.size(); ++s) {
    if (limits[s] == Limit::kNone) regulated[model.island[model.sources[s].bus]] = true;
  }
  return regulated;
}

namespace {

// A reference is usually the stiffest source, and the others' switches may bring it back into its range.
void let_references_wait(const Equations& equations, std::vector<Limit>& due) {
  const Model& model = *equations.model;
  const std::vector<Limit>& now = equations.state.controls.limits;
  std::vector<Limit> of_others = due;
  for (const int bus : model.references) {
    if (const int s = model.source_at[bus]; s >= 0 && now[s] == Limit::kNone) of_others[s] = Limit::kNone;
  }
  if (of_others != now) due = std::move(of_others);
}

// With every source at a limit, an island's voltages run far off, and the rounds then cycle. So where its
// last sources run out of Mvar on one side, the unit at the other limit whose release is nearest takes over.
void keep_islands_regulated(const Equations& equations, std::vector<Limit>& due) {
  const Model& model = *equations.model;
  const std::vector<Limit>& now = equations.state.controls.limits;
  const std::vector<bool> regulated = regulated_islands(model, due);
  if (std::ranges::count(regulated, false) == 0) return;
  std::vector<double> shortage(model.islands);
  for (int s = 0; s < std::ssize(due); ++s) {
    const int island = model.island[model.sources[s].bus];
    if (due[s] != now[s]) shortage[island] -= static_cast<int>(due[s]) * headroom(equations, s).distance;
  }
  std::vector<std::pair<double, int>> nearest(model.islands, {kInfinity, -1});
  for (int s = 0; s < std::ssize(due); ++s) {
    const Source& source = model.sources[s];
    const int island = model.island[source.bus];
    if (regulated[island] || static_cast<int>(due[s]) * shortage[island] >= 0 || source.q_min >= source.q_max)
      continue;
    nearest[island] = std::min(nearest[island], {std::abs(headroom(equations, s).distance), s});
  }
  for (const auto& [distance, s] : nearest) {
    if (s >= 0) due[s] = Limit::kNone;
  }
}

}  // namespace

std::vector<Limit> due_limits(const Equations& equations, const SolveOptions& options) {
  const Model& model = *equations.model;
  std::vector<Limit> due = equations.state.controls.limits;
  for (int s = 0; s < std::ssize(due); ++s) {
    if (!is_limited_by(options.limits, model, model.sources[s])) continue;
    const Headroom room = headroom(equations, s);
    if (room.distance < -switch_threshold(options.tolerance)) due[s] = room.next;
  }
  let_references_wait(equations, due);
  keep_islands_regulated(equations, due);
  return due;
}

// A source is at a limit if its output is near it, and its voltage has left the set-point on that side.
void infer_limits(Equations& equations, ReactiveLimits limits) {
  constexpr double kOffSetPoint = 1e-6, kNearLimit = 0.01;  // p.u.
  const Model& model = *equations.model;
  equations.prepare();
  equations.evaluate();
  for (int s = 0; s < std::ssize(model.sources); ++s) {
    const Source& source = model.sources[s];
    const Headroom room = headroom(equations, s);
    const double gap =
        magnitude_gap(equations.state.voltage[source.held_bus], model.set_point[source.held_bus]);
    if (is_limited_by(limits, model, source) && room.distance < kNearLimit &&
        gap * static_cast<int>(room.next) > kOffSetPoint) {
      equations.state.controls.limits[s] = room.next;
    }
  }
}

void switch_source(Equations& equations, int index, Limit next) {
  const Model& model = *equations.model;
  const Source& source = model.sources[index];
  if (next == Limit::kNone && source.group >= 0 && !equations.group_regulates(source.group)) {
    equations.state.shared[model.slack_groups.size() + source.group] =
        source.level_at(equations.source_output(source.bus));
  }
  equations.state.controls.limits[index] = next;
}

}  // namespace gridlane
