// The robust solver for one scenario: the starts in turn, then the reactive limits, then the devices.
#pragma once

#include <cstdint>
#include <span>

#include "gridlane/controls/reactive_limits.hpp"
#include "gridlane/powerflow/newton.hpp"

namespace gridlane {

enum class Start : std::uint8_t { kAuto, kStored, kFlat };

// One thread's workspace. After a solve, `equations` is evaluated at the solution or at the best point found.
class Solver {
 public:
  explicit Solver(const PreparedModel& model) : equations(model), intact_(model), model_(&model) {}
  Solver(const Solver&) = delete;
  Solver& operator=(const Solver&) = delete;

  // `model` must be of the same grid.
  void set_case(const PreparedModel& model, const Scenario& scenario = {});

  Outcome solve(Start start, const SolveOptions& options);

  // From these voltages, with no source at a limit.
  Outcome solve_from(std::span<const Complex> voltage, const SolveOptions& options);

  // From the voltages and settings of a similar network, if there is one, and failing that from a flat start.
  Outcome solve_near(const State* near, const SolveOptions& options);

  // From a state of this model, its controls included.
  Outcome resume(State state, const SolveOptions& options);

  Equations equations;

 private:
  template <class Search>
  Outcome run(const SolveOptions& options, const Search& search);
  Outcome from(Start start);

  const PreparedModel& intact_;  // whose gains serve for all
  const PreparedModel* model_;
  Newton newton_{equations};
};

}  // namespace gridlane
