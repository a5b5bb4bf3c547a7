// The blocks of a matrix's inverse that lie on the pattern of its factors, by Takahashi's equations. All of
// them together cost about as much as the factors did.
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
