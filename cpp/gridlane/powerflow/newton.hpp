// Damped Newton for one scenario, from each kind of start. Nothing here switches: the controls stay as they
// are.
#pragma once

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

  Outcome from_voltages(std::span<const Complex> voltage);
  Outcome from_stored();
  Outcome from_flat();

  // From the stored voltages if they are promising, and else from the linear estimate.
  Outcome from_best_guess();

  // A solution beats none, a higher one a lower, and among failures the smaller mismatch wins.
  template <class Attempt>
  Outcome better_of(Outcome first, const Attempt& attempt) {
    const double lowest = lowest_voltage();
    State first_end = equations_.state;
    Outcome second = attempt();
    first.iterations = second.iterations += first.iterations;
    if (first.converged() ? second.converged() && lowest_voltage() > lowest
                          : second.converged() || second.mismatch < first.mismatch) {
      return second;
    }
    return_to(std::move(first_end));
    return first;
  }

  void return_to(State state);

  // Since `begin`.
  [[nodiscard]] int factorizations() const { return factorizations_; }

  [[nodiscard]] bool is_operable(const Outcome& outcome) const {
    return outcome.converged() && lowest_voltage() > kLowVoltage;
  }

 private:
  void forget_shares();
  Outcome iterate(Mismatch mismatch, int iterations);
  void find_step(bool fresh_factors);
  [[nodiscard]] double lowest_voltage() const;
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
  int factorizations_ = 0;
};

}  // namespace gridlane
