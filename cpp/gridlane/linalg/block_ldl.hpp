// L D L' for a symmetric matrix with one 4x4 block per pair of joined buses.
#pragma once

#include <Eigen/Core>
#include <span>
#include <vector>

#include "gridlane/linalg/pattern.hpp"

namespace gridlane {

using Block4 = Eigen::Matrix4d;
using Vector4 = Eigen::Vector4d;

// The lower triangle with its fill. Block (j, i) stands at entry (i, j) of Pattern::upper.
struct SymmetricBlocks {
  std::vector<Block4> diagonal, lower;
};

// Replaces the matrix by L and the inverse of D, and returns ln |det|. Blocks are never exchanged.
double factorize(const Pattern& pattern, SymmetricBlocks& matrix);

void solve(const Pattern& pattern, const SymmetricBlocks& factors, std::span<Vector4> vector);

// The blocks of the inverse that lie on the pattern.
void invert_on_pattern(const Pattern& pattern, const SymmetricBlocks& factors, SymmetricBlocks& inverse);

}  // namespace gridlane
