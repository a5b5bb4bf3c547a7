#include "gridlane/batch/batch.hpp"

#include <algorithm>
#include <cstring>

namespace gridlane {
namespace {

// Most of a long row is as in the model, and is passed over a cache line at a time.
template <class Element>
void find_switched(std::span<const Element> elements, const std::uint8_t* before, const std::uint8_t* after,
                   std::vector<int>& off, std::vector<int>& on) {
  constexpr int kRun = 64;
  off.clear();
  on.clear();
  const int count = after ? static_cast<int>(elements.size()) : 0;
  for (int first = 0; first < count; first += kRun) {
    if (first + kRun <= count && std::memcmp(before + first, after + first, kRun) == 0) continue;
    for (int k = first; k < std::min(first + kRun, count); ++k) {
      if (before[k] && !after[k]) off.push_back(k);
      if (!before[k] && after[k] && (elements[k].in_service || elements[k].spare)) on.push_back(k);
    }
  }
}

}  // namespace

void find_switching(const Model& model, const std::uint8_t* branches, const std::uint8_t* units,
                    Outage& switching) {
  const Grid& grid = *model.grid;
  find_switched(std::span(grid.branches), model.branch_closed.data(), branches, switching.branches,
                switching.closed_branches);
  find_switched(std::span(grid.generators).first(grid.unit_count), model.generator_running.data(), units,
                switching.generators, switching.started_generators);
}

std::unique_ptr<PreparedModel> Batch::model(std::size_t row, const Model& file) const {
  Outage outage;
  switching(row, file, outage);
  return std::make_unique<PreparedModel>(file, outage, gen_vm[row]);
}

}  // namespace gridlane
