// A solved state that outlives its model. It names the controls by their buses, so that it can start a model
// with other sources or islands.
#pragma once

#include <utility>
#include <vector>

#include "gridlane/network/model.hpp"
#include "gridlane/powerflow/state.hpp"

namespace gridlane {

class Solution {
 public:
  Solution() = default;
  Solution(State state, const Model& model);

  [[nodiscard]] State state_for(const Model& model) const;

 private:
  std::vector<Complex> voltage_;
  std::vector<double> settings_;
  std::vector<std::pair<int, Limit>> limited_;
  std::vector<std::pair<int, double>> imbalances_, group_outputs_;  // by reference, and by held bus
};

}  // namespace gridlane
