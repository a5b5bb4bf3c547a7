// The blocks of the inverse of a block LU that lie on its pattern.
#pragma once

#include <vector>

#include "gridlane/linalg/block_matrix.hpp"

namespace gridlane {

class SelectedInverse {
 public:
  explicit SelectedInverse(const FactorsOf<float>& factors);

  // The buses must be the same, or neighbours.
  [[nodiscard]] const BlockOf<float>& operator()(int row, int column) const;

 private:
  const SparseRows& upper_;
  std::vector<BlockOf<float>> diagonal_;
  std::vector<BlockOf<float>> above_, below_;  // (i, j) and (j, i), both at entry (i, j) of `upper_`
};

}  // namespace gridlane
