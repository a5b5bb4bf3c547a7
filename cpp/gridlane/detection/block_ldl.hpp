// L D L' for a symmetric matrix of 4x4 blocks on the bus graph, with the entries of its inverse on that
// graph.
#pragma once

#include <Eigen/Core>
#include <span>
#include <utility>
#include <vector>

namespace gridlane::detection {

using Block = Eigen::Matrix4d;
using Quad = Eigen::Vector4d;

// The lower triangle with its fill, by columns, in a minimum-degree order.
struct Pattern {
  Pattern() = default;
  // Nodes with `last` set are eliminated after all others.
  Pattern(std::span<const std::pair<int, int>> edges, const std::vector<bool>& last);

  [[nodiscard]] int size() const { return static_cast<int>(place.size()); }
  [[nodiscard]] int slot(int row, int column) const;  // row > column

  std::vector<int> place;  // of each node in the order
  std::vector<int> start;
  std::vector<int> rows;
  std::vector<int> columns;  // of each entry, so that a solve is one flat loop
};

struct BlockMatrix {
  std::vector<Block> diagonal;
  std::vector<Block> lower;
};

// Replaces the matrix by L and the inverse of D, and returns ln |det|. Blocks are never exchanged.
double factorize(const Pattern& pattern, BlockMatrix& matrix);

void solve(const Pattern& pattern, const BlockMatrix& factors, std::span<Quad> vector);

// Takahashi's recurrence, at about twice the cost of the factors.
void invert_on_pattern(const Pattern& pattern, const BlockMatrix& factors, BlockMatrix& inverse);

}  // namespace gridlane::detection
