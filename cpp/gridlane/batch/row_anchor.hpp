// One row of a batch at a time, as the base case of its outages.
#pragma once

#include <memory>
#include <optional>

#include "gridlane/batch/batch.hpp"
#include "gridlane/cases/anchor.hpp"
#include "gridlane/cases/cuts.hpp"
#include "gridlane/cases/solution.hpp"

namespace gridlane {

class RowAnchor {
 public:
  // `cuts` are the file's.
  RowAnchor(const PreparedModel& file, const Cuts& cuts, const Batch& batch, const SolveOptions& options)
      : file_(file), files_cuts_(cuts), batch_(batch), options_(options.with_devices_locked()) {}

  // From the row's solution, with its devices where they stand there. Null if it has none.
  const Anchor& solve(std::size_t row, const Solution* solution) {
    if (batch_.changes_model()) {
      anchor_.reset();
      model_ = batch_.model(row, file_);
      cuts_.emplace(*model_);
    }
    if (!anchor_) anchor_.emplace(model_ ? *model_ : file_, options_);
    const State start = solution ? solution->state_for(anchor_->model()) : State{};
    anchor_->solve(batch_.scenario(row), solution ? &start : nullptr);
    return *anchor_;
  }

  // Of the row last solved.
  [[nodiscard]] const Cuts& cuts() const { return cuts_ ? *cuts_ : files_cuts_; }

 private:
  const PreparedModel& file_;
  const Cuts& files_cuts_;
  const Batch& batch_;
  SolveOptions options_;
  std::unique_ptr<PreparedModel> model_;  // these two only if rows differ in more than their injections
  std::optional<Cuts> cuts_;
  std::optional<Anchor> anchor_;
};

}  // namespace gridlane
