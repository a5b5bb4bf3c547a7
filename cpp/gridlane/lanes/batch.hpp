// Many scenarios of one network.
#pragma once

#include <cstddef>
#include <span>

#include "gridlane/controls/engine.hpp"
#include "gridlane/lanes/lane_solver.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane {

// Rows of numbers, `stride` apart. A stride of zero repeats one row.
struct InputRows {
  const double* first = nullptr;
  std::ptrdiff_t stride = 0;

  const double* operator[](std::size_t row) const {
    return first ? first + static_cast<std::ptrdiff_t>(row) * stride : nullptr;
  }
};

struct Batch {
  [[nodiscard]] Scenario scenario(std::size_t row) const {
    return {load_p[row], load_q[row], gen_p[row], gen_q[row]};
  }

  std::size_t rows = 0;
  InputRows load_p, load_q, gen_p, gen_q;
};

// One entry per row. All but the first may be left empty.
struct BatchOutput {
  std::span<Outcome> outcomes;
  std::span<Summary> summaries;
  std::span<Complex> voltages;
  std::span<State> states;
  std::span<double> settings{};  // a row of devices each
};

void solve_batch(const Engine& engine, const Batch& batch, const SolveOptions& options,
                 const Execution& execution, const BatchOutput& output);

// The summaries of rows of voltages in the file's order.
void summarize_voltages(const PreparedModel& model, std::span<const Complex> voltages,
                        std::span<Summary> summaries);

}  // namespace gridlane
