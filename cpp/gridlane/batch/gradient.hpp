// The derivatives of a weighted sum of each row's results by that row's inputs.
//
// With J dx = d(specified) and a sum whose gradient by the unknowns is g, the sum changes by m' d(specified),
// where J' m = g. So one transposed solve gives all the derivatives. They are those of the system that was
// solved: a unit at a limit stays there, and devices stand still.
#pragma once

#include <span>

#include "gridlane/batch/batch.hpp"
#include "gridlane/parallel/threads.hpp"
#include "gridlane/powerflow/outcome.hpp"

namespace gridlane {

struct GradientRequest {
  std::span<const Complex> voltages;  // these two as solve_batch gave them
  std::span<const double> settings;
  InputRows vm, va, p_from, loss;  // see ResultWeights
};

// A row each, in the units of the inputs. NaN in a row that was not solved.
struct GradientRows {
  std::span<double> load_p, load_q, gen_p, gen_q, gen_vm;
};

void batch_gradient(const Model& file, const Batch& batch, const SolveOptions& options,
                    const GradientRequest& request, const Execution& execution, const GradientRows& output);

}  // namespace gridlane
