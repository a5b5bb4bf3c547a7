#include "gridlane/detection/block_system.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

namespace gridlane::detection {
namespace {

using FlatBlock = Eigen::Matrix<double, 4, 4, Eigen::RowMajor>;

}  // namespace

std::vector<std::pair<int, int>> checked_edges(int buses, std::span<const int> ends) {
  if (buses < 1 || std::ranges::any_of(ends, [&](int bus) { return bus < 0 || bus >= buses; })) {
    throw std::invalid_argument("a branch names a bus that does not exist");
  }
  std::vector<std::pair<int, int>> edges;
  for (std::size_t k = 0; k < ends.size(); k += 2) {
    if (ends[k] == ends[k + 1]) throw std::invalid_argument("a branch joins a bus to itself");
    edges.emplace_back(ends[k], ends[k + 1]);
  }
  return edges;
}

BlockGraph::BlockGraph(int buses, std::span<const int> ends) : pattern(buses, checked_edges(buses, ends)) {
  for (std::size_t k = 0; k < ends.size(); k += 2) {
    const int from = pattern.position[ends[k]];
    const int to = pattern.position[ends[k + 1]];
    edges.push_back({pattern.upper.find(std::min(from, to), std::max(from, to)), from < to});
  }
}

BlockSystem::BlockSystem(std::shared_ptr<const BlockGraph> graph, GraphBlocks<const double> matrix)
    : graph_(std::move(graph)) {
  const Pattern& pattern = graph_->pattern;
  for (const std::size_t bus : pattern.file_row) {
    factors_.diagonal.emplace_back(Eigen::Map<const FlatBlock>(&matrix.buses[16 * bus]));
  }
  factors_.lower.assign(pattern.upper.entries(), Block4::Zero());
  for (std::size_t k = 0; k < graph_->edges.size(); ++k) {
    const auto [slot, flipped] = graph_->edges[k];
    const Block4 block = Eigen::Map<const FlatBlock>(&matrix.branches[16 * k]);
    factors_.lower[slot] += flipped ? Block4(block.transpose()) : block;
  }
  log_determinant_ = factorize(pattern, factors_);
}

void BlockSystem::solve(std::span<double> vector) const {
  const Pattern& pattern = graph_->pattern;
  std::vector<Vector4> ordered;
  ordered.reserve(pattern.size);
  for (const std::size_t bus : pattern.file_row) ordered.emplace_back(Eigen::Map<Vector4>(&vector[4 * bus]));
  gridlane::solve(pattern, factors_, ordered);
  for (std::size_t bus = 0; bus < ordered.size(); ++bus) {
    Vector4::Map(&vector[4 * bus]) = ordered[pattern.position[bus]];
  }
}

void BlockSystem::invert(GraphBlocks<double> inverse) const {
  const Pattern& pattern = graph_->pattern;
  SymmetricBlocks blocks;
  invert_on_pattern(pattern, factors_, blocks);
  for (std::size_t bus = 0; bus < blocks.diagonal.size(); ++bus) {
    FlatBlock::Map(&inverse.buses[16 * bus]) = blocks.diagonal[pattern.position[bus]];
  }
  for (std::size_t k = 0; k < graph_->edges.size(); ++k) {
    const auto [slot, flipped] = graph_->edges[k];
    FlatBlock::Map(&inverse.branches[16 * k]) =
        flipped ? Block4(blocks.lower[slot].transpose()) : blocks.lower[slot];
  }
}

}  // namespace gridlane::detection
