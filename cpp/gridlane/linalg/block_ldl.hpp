// L D L' for a symmetric matrix with one 4x4 block per pair of joined buses. It may be indefinite: pivots are
// chosen freely inside each diagonal block, but blocks are never exchanged.
#pragma once

#include <Eigen/Core>
#include <span>
#include <vector>

#include "gridlane/linalg/pattern.hpp"
#include "gridlane/parallel/dispatch.hpp"

namespace gridlane {

using Block4 = Eigen::Matrix4d;
using Vector4 = Eigen::Vector4d;

// The lower triangle with its fill. Block (j, i) stands at entry (i, j) of Pattern::upper.
struct SymmetricBlocks {
  std::vector<Block4> diagonal, lower;
};

// What the pivots tell of the matrix.
struct Inertia {
  int negative = 0;            // eigenvalues
  double log_determinant = 0;  // ln |det|; not finite if a pivot was zero or NaN
};

// Replaces the matrix by L and the inverse of D. Of a diagonal block, only the lower triangle is read.
Inertia factorize_with_inertia(const Pattern& pattern, SymmetricBlocks& matrix);

// The same, for those who want ln |det| alone.
inline double factorize(const Pattern& pattern, SymmetricBlocks& matrix) {
  return factorize_with_inertia(pattern, matrix).log_determinant;
}

void solve(const Pattern& pattern, const SymmetricBlocks& factors, std::span<Vector4> vector);

// The blocks of the inverse that lie on the pattern.
void invert_on_pattern(const Pattern& pattern, const SymmetricBlocks& factors, SymmetricBlocks& inverse);

GRIDLANE_KERNEL(Inertia eliminate_symmetric(const Pattern& pattern, SymmetricBlocks& matrix))
GRIDLANE_KERNEL(void substitute_symmetric(const Pattern& pattern, const SymmetricBlocks& factors, Vector4* x))

}  // namespace gridlane
