// The solved scenario from which a group of lanes starts, and whose factors they share.
#pragma once

#include <memory>
#include <mutex>
#include <vector>

#include "gridlane/powerflow/solver.hpp"

namespace gridlane {

class Anchor {
 public:
  Anchor(const PreparedModel& model, const Scenario& scenario, const SolveOptions& options);

  [[nodiscard]] const Equations& equations() const { return solver_.equations; }
  [[nodiscard]] const Verdict& verdict() const { return verdict_; }

  // False if it is unsolved, or its matrix has a border or needed pivoting. Lanes then cannot use it.
  [[nodiscard]] bool usable() const { return factors_.pattern != nullptr; }
  [[nodiscard]] const FactorsOf<float>& factors() const { return factors_; }

  // Each source has two possible second equations, for Q and for the magnitude. The anchor's matrix has
  // one; this is the row of the other. Only if reactive limits are on.
  [[nodiscard]] const SparseVector& other_row(int source) const { return other_rows_[source]; }

  // How every source's other equation responds to a unit on the right of this source's own.
  [[nodiscard]] const std::vector<float>& response_to(int source) const;

 private:
  struct Response {
    std::once_flag made;
    std::vector<float> values;
  };

  Solver solver_;
  Verdict verdict_;
  FactorsOf<float> factors_;
  std::vector<SparseVector> other_rows_;
  mutable std::vector<Response> responses_;
};

}  // namespace gridlane
