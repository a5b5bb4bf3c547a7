// The rows of a batch: injections, set-points, and which units and branches are in service.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>

#include "gridlane/powerflow/injections.hpp"
#include "gridlane/powerflow/start.hpp"

namespace gridlane {

// Rows of values, `stride` apart. A stride of zero repeats one row.
template <class Value>
struct RowsOf {
  const Value* first = nullptr;
  std::ptrdiff_t stride = 0;

  const Value* operator[](std::size_t row) const {
    return first ? first + static_cast<std::ptrdiff_t>(row) * stride : nullptr;
  }
};
using InputRows = RowsOf<double>;
using StatusRows = RowsOf<std::uint8_t>;

// What takes `model` to these statuses of the file's branches and units. Null keeps the model's. Only what
// is in service or spare in the grid can be switched on.
void find_switching(const Model& model, const std::uint8_t* branches, const std::uint8_t* units,
                    Outage& switching);

struct Batch {
  [[nodiscard]] Scenario scenario(std::size_t row) const {
    return {load_p[row], load_q[row], gen_p[row], gen_q[row], gen_vm[row]};
  }

  [[nodiscard]] bool switches() const { return branch_status.first || unit_status.first; }
  [[nodiscard]] bool changes_model() const { return switches() || gen_vm.first; }

  void switching(std::size_t row, const Model& from, Outage& outage) const {
    find_switching(from, branch_status[row], unit_status[row], outage);
    outage.schedule = gen_p[row];
  }

  // The row's own network. As after an outage, a part that the row cuts off is dead.
  [[nodiscard]] std::unique_ptr<PreparedModel> model(std::size_t row, const Model& file) const;

  std::size_t rows = 0;
  InputRows load_p, load_q, gen_p, gen_q;
  InputRows gen_vm{};
  StatusRows unit_status{}, branch_status{};
};

}  // namespace gridlane
