#include "gridlane/cases/solution.hpp"

#include <cmath>

namespace gridlane {

Solution::Solution(State state, const Model& model)
    : voltage_(std::move(state.voltage)), settings_(std::move(state.controls.settings)) {
  for (std::size_t s = 0; s < model.sources.size(); ++s) {
    const Limit limit = state.controls.limits[s];
    if (limit != Limit::kNone) limited_.emplace_back(model.sources[s].bus, limit);
  }
  auto shared = state.shared.begin();
  for (const SlackGroup& group : model.slack_groups) imbalances_.emplace_back(group.reference, *shared++);
  for (const RegulationGroup& group : model.groups) group_outputs_.emplace_back(group.bus, *shared++);
}

State Solution::state_for(const Model& model) const {
  State state{voltage_,
              std::vector<double>(model.slack_groups.size() + model.groups.size(), 0),
              {std::vector(model.sources.size(), Limit::kNone), settings_}};
  for (int bus = 0; bus < model.size(); ++bus) {
    if (!model.live(bus) || std::isnan(state.voltage[bus].real())) state.voltage[bus] = 1;
  }
  for (const auto& [bus, limit] : limited_) {
    if (model.source_at[bus] >= 0) state.controls.limits[model.source_at[bus]] = limit;
  }
  for (const auto& [bus, imbalance] : imbalances_) {
    const int group = model.live(bus) ? model.slack_group_of[model.island[bus]] : -1;
    if (group >= 0) state.shared[group] = imbalance;
  }
  for (const auto& [bus, output] : group_outputs_) {
    const int group = model.group_holding(bus);
    if (group >= 0) state.shared[model.slack_groups.size() + group] = output;
  }
  return state;
}

}  // namespace gridlane
