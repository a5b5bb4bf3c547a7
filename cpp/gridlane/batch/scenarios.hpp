// Many scenarios of one network.
#pragma once

#include <span>

#include "gridlane/batch/batch.hpp"
#include "gridlane/batch/solve_cases.hpp"

namespace gridlane {

struct RowEffect {
  bool split = false;    // the row breaks an island of the file apart
  double lost_load = 0;  // on all its dead buses, in per unit; a negative load cancels nothing
};

// Of a row whose own model this is.
RowEffect row_effect(const Model& model, const Scenario& scenario);

// Each row is the power flow of the network with that row's values. `effects` may be empty.
void solve_batch(const Engine& engine, const Batch& batch, const SolveOptions& options,
                 const Execution& execution, const CaseOutput& output, std::span<RowEffect> effects = {});

// The summaries of rows of voltages in the file's order.
void summarize_voltages(const PreparedModel& model, std::span<const Complex> voltages,
                        std::span<Summary> summaries);

}  // namespace gridlane
