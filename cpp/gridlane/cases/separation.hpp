// What an outage does to the islands and their references.
#pragma once

#include <memory>
#include <vector>

#include "gridlane/cases/cuts.hpp"
#include "gridlane/powerflow/start.hpp"

namespace gridlane {

// Each way to find it adds the terminals of the DC lines that stop to the outage.
struct Separation {
  void find(const Model& intact, const Cuts& cuts, Outage& outage);

  // The two halves of `find`. The first is quick, and false if the graph alone does not tell.
  bool find_from_graph(const Model& intact, const Cuts& cuts, Outage& outage);
  void find_from_model(const Model& intact, std::unique_ptr<PreparedModel> model, Outage& outage);

  bool split = false;
  bool moves_reference = false;
  std::vector<int> dead_buses;
  std::unique_ptr<PreparedModel> after;  // null where the graph alone tells all that
};

}  // namespace gridlane
