// The single solver for one scenario: Newton's method, within the reactive limits, within the devices'
// rounds.
#pragma once

#include <cstdint>
#include <span>

#include "gridlane/controls/device_rule.hpp"
#include "gridlane/controls/reactive_limits.hpp"
#include "gridlane/powerflow/newton.hpp"

namespace gridlane {

// Whether a solution with limits may not be the one at which the grid would run, given how abnormal a trusted
// one nearby is. Where no unit holds a distant bus, only a far-off one has ever been seen to be wrong.
inline bool is_in_doubt(const Outcome& outcome, float trusted, const Model& model) {
  return !outcome.converged() ||
         outcome.abnormality > (model.groups.empty() ? trusted + 0.1F : 1.5F * trusted);
}

// One thread's workspace. After a solve, `equations` is evaluated at the solution or at the best point found.
class Solver {
 public:
  explicit Solver(const PreparedModel& model) : equations(model), model_(&model) {}
  Solver(const Solver&) = delete;
  Solver& operator=(const Solver&) = delete;

  // `model` must have the same pattern.
  void set_case(const PreparedModel& model, const Scenario& scenario = {});

  Outcome solve(Start start, const SolveOptions& options);

  // From these voltages, with the sources at the limits that they show.
  Outcome solve_from(std::span<const Complex> voltage, const SolveOptions& options);

  // From the voltages and settings of a similar network, if there is one, and failing that from a flat start.
  // Its limits are a quicker start too, but need not lead where the power flow of this network does.
  Outcome solve_near(const State* near, const SolveOptions& options, bool from_its_limits = false);

  // From a state of this model, its controls included.
  Outcome resume(State state, const SolveOptions& options);

  [[nodiscard]] bool is_regulated() const;  // every island has a source that holds a voltage

  Equations equations;

 private:
  template <class Search>
  Outcome run(const SolveOptions& options, const Search& search);

  Outcome cold_start(Start start);
  Outcome warm_start(std::span<const Complex> voltage, bool at_its_limits);
  Outcome from_state();
  Outcome from_inside_limits(Start start);
  Outcome switch_limits(Outcome outcome);
  Outcome checked(const Outcome& rounds, bool trusted, Start start);
  [[nodiscard]] bool is_trusted(const Outcome& outcome, float abnormality_before) const;

  Outcome move_devices(Outcome outcome);
  Outcome try_moves(Outcome outcome, DeviceRule& rule, const State& before, std::span<const Move> moves);

  const PreparedModel* model_;
  Newton newton_{equations};
  SolveOptions options_;
  int failed_moves_ = 0;
};

}  // namespace gridlane
