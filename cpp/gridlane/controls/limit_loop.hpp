// The robust solver's rounds of reactive limits: switch what is due, solve again, and back off if that fails.
#pragma once

#include <vector>

#include "gridlane/controls/reactive_limits.hpp"
#include "gridlane/powerflow/newton.hpp"

namespace gridlane {

class LimitLoop {
 public:
  LimitLoop(Equations& equations, Newton& newton, const SolveOptions& options)
      : equations_(equations), model_(*equations.model), newton_(newton), options_(options) {}

  // Goes on from the end of a solve with the present limits.
  Outcome settle(Outcome outcome);

  // For an outcome that is not operable: starts again with the remote sources at one limit, then the other.
  Outcome restart_remote_sources(Outcome outcome);

 private:
  struct Due {
    int source;
    Headroom room;
  };

  Outcome limit_failed_remote_sources(Outcome outcome);
  [[nodiscard]] bool may_start_again() const;
  bool find_due();
  void keep_one_regulating(int island);
  Outcome switch_due(Outcome outcome);

  Equations& equations_;
  const Model& model_;
  Newton& newton_;
  const SolveOptions& options_;
  std::vector<int> releases_;  // per source
  std::vector<Due> due_;
};

}  // namespace gridlane
