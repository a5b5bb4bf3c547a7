// Derivatives of a power flow's results by its inputs, for the system that was solved.
//
// With r(x, u) the residual and J its Jacobian, an input u moves the unknowns by inv(J) dr/du. A result y
// then changes by c inv(J) dr/du + dy/du, where c = dy/dx. Both c and dr/du are sparse, so a table costs one
// solve per column, or one transposed solve per row. Units at a limit stay there, and devices stand still.
#pragma once

#include <cstdint>
#include <span>

#include "gridlane/parallel/threads.hpp"
#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

enum class FlowOutput : std::int8_t { kMagnitude, kAngle, kPFrom, kQFrom, kLoading, kLoss, kGeneratorQ };
enum class FlowInput : std::int8_t { kLoadP, kLoadQ, kGeneratorP, kGeneratorQ, kSetPoint, kTap, kShift };

// `rows` and `columns` are rows of the file's tables; the loss has the one row 0. The table is in p.u. and
// radians, and is NaN where the Jacobian is singular. `equations` must be evaluated at the solution.
void derivatives(Equations& equations, FlowOutput of, std::span<const std::int64_t> rows, FlowInput to,
                 std::span<const std::int64_t> columns, const Execution& execution, std::span<double> table);

}  // namespace gridlane
