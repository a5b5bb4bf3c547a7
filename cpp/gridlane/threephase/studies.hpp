// Many rows of one circuit: each on its own, or one after the other in time.
#pragma once

#include <span>

#include "gridlane/parallel/threads.hpp"
#include "gridlane/threephase/solver.hpp"

namespace gridlane::threephase {

// Each has a row for each of the demand's; the last three may be empty. What was not solved is NaN, or -1.
struct Outputs {
  std::span<Status> status;
  std::span<int> iterations;
  std::span<Summary> summaries;
  std::span<double> state;  // of the devices, where the row leaves them
  std::span<Complex> voltage;
  std::span<double> loading;
  std::span<Complex> power;  // that each load takes and each generator gives
};

// Each row starts from `state`.
void solve_batch(const Layout& layout, const Demand& demand, const Options& options,
                 std::span<const double> state, const Outputs& outputs, const Execution& execution);

// The first row starts from `state`, and each other from the one before.
void solve_series(const Layout& layout, const Demand& demand, const Options& options,
                  std::span<const double> state, const Outputs& outputs, const Execution& execution);

}  // namespace gridlane::threephase
