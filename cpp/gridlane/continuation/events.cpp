#include "gridlane/continuation/events.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {
namespace {

constexpr double kVoltageWeight = 100;  // a voltage must be met more closely than a power

}  // namespace

Watches::Watches(const Model& model, const StopRules& rules, ReactiveLimits limits) : rules_(rules) {
  for (int s = 0; s < std::ssize(model.sources); ++s) {
    if (is_limited_by(limits, model, model.sources[s])) watches_.push_back({EventKind::kUpperQLimit, s});
  }
  for (int bus = 0; !rules.vm_min.empty() && bus < model.size(); ++bus) {
    if (model.live(bus) && rules.vm_min[model.grid->pattern.file_row[bus]] > 0)
      watches_.push_back({EventKind::kVoltageLimit, bus});
  }
  for (int k = 0; rules.loading < kInfinity && k < std::ssize(model.branch_on); ++k) {
    if (model.branch_on[k] && model.grid->branches[k].rating < kInfinity)
      watches_.push_back({EventKind::kFlowLimit, k});
  }
}

void Watches::measure(const Equations& equations, std::vector<double>& values) const {
  const Model& model = *equations.model;
  const std::vector<Complex>& voltage = equations.state.voltage;
  values.clear();
  for (const auto [kind, element] : watches_) {
    if (kind == EventKind::kVoltageLimit) {
      const double limit = rules_.vm_min[model.grid->pattern.file_row[element]];
      values.push_back(kVoltageWeight * (std::sqrt(squared(voltage[element])) - limit));
    } else if (kind == EventKind::kFlowLimit) {
      const Branch branch = equations.branch(element);
      values.push_back(rules_.loading - loading_of(branch, voltage[branch.from], voltage[branch.to]));
    } else if (equations.state.controls.limits[element] == Limit::kNone) {
      values.push_back(headroom(equations, element).distance);
    } else {
      const Headroom room = headroom(equations, element);
      values.push_back(room.next == Limit::kNone ? kVoltageWeight * room.distance : kInfinity);
    }
  }
}

}  // namespace gridlane
