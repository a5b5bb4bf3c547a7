// Which rows of a batch share an anchor. Shared factors serve well only near their anchor, so rows are
// grouped by their topology, and then into bands by their level of load.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/batch/batch.hpp"

namespace gridlane {

struct RowBand {
  std::vector<std::size_t> rows;
  std::vector<std::uint8_t> branch_status;  // that most of the rows have; empty if the batch gives none
  bool shares_anchor = true;                // if not, each row is too unlike the others, or they are too few
};

std::vector<RowBand> make_bands(const Grid& grid, const Batch& batch);

}  // namespace gridlane
