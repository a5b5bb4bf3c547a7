// Damped Newton for one scenario, from each kind of start. Nothing here switches: the controls stay as they
// are.
#pragma once

#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "gridlane/powerflow/outcome.hpp"
#include "gridlane/powerflow/start.hpp"

namespace gridlane {

constexpr double kLowVoltage = 0.5;  // a solution below this is likely the unstable one

// After each call, the equations are evaluated at the solution or at the best point found.
class Newton {
 public:
  explicit Newton(Equations& equations) : equations_(equations) {}

  // `model` is that of the equations.
  void begin(const PreparedModel& model, const SolveOptions& options);

  // From the equations' state.
  Outcome resume();

  // With no source at a limit. kAuto tries the stored voltages and a flat start in turn.
  Outcome from(Start start);

  // Only sets the voltages: to the stored ones, or to the linear estimate.
  void guess(Start start);

  template <class Attempt>
  Outcome better_of(Outcome first, const Attempt& attempt) {
    State first_end = equations_.state;
    Outcome second = attempt();
    first.iterations = second.iterations += first.iterations;
    if (!first.converged() && !second.converged())
      first.lost_to_limits = second.lost_to_limits |= first.lost_to_limits;
    if (is_better(second, first)) {
      return second;
    }
    return_to(std::move(first_end));
    return first;
  }

  void return_to(State state);

  [[nodiscard]] float abnormality() const;  // of the present voltages

  [[nodiscard]] bool is_operable(const Outcome& outcome) const {
    return outcome.converged() && (outcome.abnormality == 0 || square_range()[0] > kLowVoltage * kLowVoltage);
  }

 private:
  Outcome from_stored();
  Outcome from_flat();
  void release_controls();
  Outcome iterate(Mismatch mismatch, int iterations);

  // Each returns the share of its step that it took, which may be 0; or nothing if the Jacobian is singular.
  double step_on_old_factors(Mismatch& mismatch);
  std::optional<double> step_on_new_factors(double allowed_contraction, bool may_shorten, Mismatch& mismatch);

  [[nodiscard]] Pair square_range() const;  // the lowest and highest |V|^2
  [[nodiscard]] bool settled(const Mismatch& mismatch) const;

  // Moves along `step_` if that lowers the mismatch enough, and otherwise stays.
  bool try_step(double length, double contraction, Mismatch& mismatch);

  Equations& equations_;
  const PreparedModel* model_ = nullptr;
  SolveOptions options_;
  std::vector<Pair> step_;
  std::vector<Complex> factored_at_;
  double next_step_ = 0;  // an estimate of its size, near the solution
  State before_step_;
  bool well_conditioned_ = false;  // enough for single precision, as far as this solve has seen
  int rough_left_ = 0;
};

}  // namespace gridlane
