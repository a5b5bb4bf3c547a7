// Exact solves with several low-rank changes of one factorised matrix at once, one per lane.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "gridlane/linalg/row_changes.hpp"
#include "gridlane/parallel/dispatch.hpp"

namespace gridlane {

struct ChangedSystem {
  RowChanges matrix;
  SparseVector right_hand_side;  // added to the common one
};

class ChangedSolver {
 public:
  virtual ~ChangedSolver() = default;

  // At most changed_solver_lanes() systems; a null one is the unchanged system.
  virtual void solve(const Factors& factors, std::span<const Pair> common,
                     std::span<const ChangedSystem* const> systems) = 0;

  // The first unknown of each bus.
  virtual void read(int lane, std::span<double> solution) const = 0;
};

inline int changed_solver_lanes() { return vector_bits() / 64; }

GRIDLANE_KERNEL(std::unique_ptr<ChangedSolver> make_changed_solver())

}  // namespace gridlane
