// Every outage of a list in every scenario of a batch.
#pragma once

#include "gridlane/batch/scenarios.hpp"
#include "gridlane/outage/contingency.hpp"

namespace gridlane {

struct ContingencyBatch {
  ContingencyBatch(std::size_t scenarios, std::size_t outages)
      : base(scenarios), base_effects(scenarios), base_violations(scenarios), cells(scenarios * outages) {}

  std::vector<Outcome> base;  // these three are per scenario
  std::vector<RowEffect> base_effects;
  std::vector<std::int64_t> base_violations;
  std::vector<Violation> worst_of_base;  // of each scenario that has any
  Contingencies cells;                   // scenario by scenario; its violations name their cells
};

// The request's voltages have a row per cell, and progress counts cells. In AC each scenario's state is kept
// meanwhile, so a long batch should come in parts.
ContingencyBatch analyze_ac_batch(const Engine& engine, const Batch& batch, const ContingencyRequest& request,
                                  const Execution& execution);
ContingencyBatch analyze_dc_batch(const Engine& engine, const Batch& batch, const ContingencyRequest& request,
                                  const Execution& execution);

}  // namespace gridlane
