// A symmetric system with one 4x4 block per bus and per branch, addressed by the rows of the file.
//
// It serves the fits of a swinging grid, whose matrices K = [H' W H, J'; J, -Q] change from event to event
// while their pattern stays. With H' W H and Q positive definite, any order of elimination is stable.
#pragma once

#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "gridlane/linalg/block_ldl.hpp"

namespace gridlane::detection {

// `ends` has shape (branches, 2). Throws unless each branch joins two different buses.
std::vector<std::pair<int, int>> checked_edges(int buses, std::span<const int> ends);

struct BlockGraph {
  BlockGraph(int buses, std::span<const int> ends);

  struct Edge {
    int slot;      // in the lower triangle
    bool flipped;  // the block there is (to, from)
  };
  Pattern pattern;
  std::vector<Edge> edges;
};

// Flat, row-major blocks: (buses, 4, 4), and (branches, 4, 4) with the from bus's rows and the to bus's
// columns.
template <class Number>
struct GraphBlocks {
  std::span<Number> buses;
  std::span<Number> branches;
};

class BlockSystem {
 public:
  // Parallel branches add up.
  BlockSystem(std::shared_ptr<const BlockGraph> graph, GraphBlocks<const double> matrix);

  // In place, for one vector of shape (buses, 4).
  void solve(std::span<double> vector) const;

  // The inverse's blocks at the same places as the matrix's.
  void invert(GraphBlocks<double> inverse) const;

  [[nodiscard]] double log_determinant() const { return log_determinant_; }
  [[nodiscard]] const BlockGraph& graph() const { return *graph_; }

 private:
  std::shared_ptr<const BlockGraph> graph_;
  SymmetricBlocks factors_;
  double log_determinant_ = 0.0;
};

}  // namespace gridlane::detection
