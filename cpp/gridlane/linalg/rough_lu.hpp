// A = L D U in single precision, for steps whose error the next mismatch shows.
//
// L and U have unit diagonals. Each block of U lies beside the transpose of its mirror image in L, so one
// product of vectors updates both: the transpose of L_ji U_ik is U_ik' L_ji'.
#pragma once

#include "gridlane/linalg/block_matrix.hpp"
#include "gridlane/parallel/dispatch.hpp"

namespace gridlane {

struct RoughFactors {
  struct alignas(32) Twin {
    BlockOf<float> upper, lower_transposed;
  };

  const Pattern* pattern = nullptr;
  std::vector<Twin> inverse_pivots;
  std::vector<Twin> entries;  // on pattern->upper
};

// Returns the size of the diagonal over that of the smallest pivot, by which rounding errors may grow in a
// solution. It is not finite if a pivot was zero.
GRIDLANE_KERNEL(float eliminate_roughly(const BlockMatrix& matrix, RoughFactors& factors))
GRIDLANE_KERNEL(void substitute_roughly(const RoughFactors& factors, Pair* x))

}  // namespace gridlane
