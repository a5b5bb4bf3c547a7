// Solves J' m = g for a group of solved rows at once, where J is each row's own Jacobian and g the gradient
// of a weighted sum of its results. Each lane factorises its own matrix in double precision: that costs about
// as much as iterating on an anchor's factors, and is exact however far apart the rows are.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "gridlane/network/model.hpp"
#include "gridlane/parallel/dispatch.hpp"

namespace gridlane {

// Per p.u., degree and MW, in the file's order. Null is zero, and dead buses and branches do not count.
struct ResultWeights {
  const double* vm = nullptr;
  const double* va = nullptr;
  const double* p_from = nullptr;
  const double* loss = nullptr;  // one number
};

// A row's Jacobian and gradient are those of the model's admittances at its voltages, plus `terms` and
// `slopes`.
struct RowSystem {
  // Added to the derivative of the powers at `bus` by the unknowns at `by`.
  struct Term {
    int bus, by;
    Block value;
  };

  const Complex* voltage;  // in the file's order; NaN at dead buses
  ResultWeights weights;
  std::vector<Held> held;
  std::vector<Term> terms;
  SparseVector slopes;
};

// A pair per bus, a lane's width apart: the multipliers of its P and Q, or of the unknown that is held in
// place of either.
struct Multipliers {
  Pair operator[](std::ptrdiff_t bus) const {
    return Pair{first[2 * bus * width], first[(2 * bus + 1) * width]};
  }

  const double* first;
  std::ptrdiff_t width;
};

// One thread's workspace.
class AdjointSolver {
 public:
  virtual ~AdjointSolver() = default;

  // At most adjoint_lanes() rows, which all give the same weights. A singular one gets NaN.
  virtual void solve(std::span<const RowSystem* const> rows) = 0;

  [[nodiscard]] virtual Multipliers multipliers(int lane) const = 0;

  // What they gain if each reference's P has the multiplier 1 instead of 0. Only if the slack is shared.
  [[nodiscard]] virtual Multipliers per_reference(int lane) const = 0;
};

inline int adjoint_lanes() { return vector_bits() / 64; }

GRIDLANE_KERNEL(std::unique_ptr<AdjointSolver> make_adjoint_solver(const Model& model, bool shared_slack))

}  // namespace gridlane
