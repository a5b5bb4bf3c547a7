#include "gridlane/detection/signatures.hpp"

#include <algorithm>

namespace gridlane::detection {

Signatures::Signatures(const Estimator& estimator, std::span<const int> lines) : start_{0} {
  const Pattern& pattern = estimator.grid().pattern;
  const SymmetricBlocks& factors = estimator.factors();
  for (const int l : lines) {
    const Line& line = estimator.grid().lines[l];
    for (int j = std::min(line.from, line.to); j >= 0; j = pattern.parent(j)) nodes_.push_back(j);
    std::ranges::reverse(std::span(nodes_).subspan(start_.back()));
    start_.push_back(nodes_.size());
  }
  forward_.resize(nodes_.size());
  scaled_.resize(nodes_.size());
  std::vector<Vector4> work(pattern.size, Vector4::Zero());
  for (std::size_t i = 0; i < lines.size(); ++i) {
    const Line& line = estimator.grid().lines[lines[i]];
    work[line.from].tail<2>() = line.injection.head<2>();
    work[line.to].tail<2>() = line.injection.tail<2>();
    for (std::size_t k = start_[i + 1]; k-- > start_[i];) {
      const int j = nodes_[k];
      const Vector4 known = work[j];
      work[j].setZero();
      forward_[k] = known;
      scaled_[k].noalias() = factors.diagonal[j] * known;
      for (int p = pattern.upper.start[j]; p < pattern.upper.start[j + 1]; ++p) {
        work[pattern.upper.column[p]].noalias() -= factors.lower[p] * known;
      }
    }
  }
}

double Signatures::product(std::size_t i, std::size_t j) const {
  Vector4 sum = Vector4::Zero();
  for (std::size_t a = start_[i], b = start_[j];
       a < start_[i + 1] && b < start_[j + 1] && nodes_[a] == nodes_[b]; ++a, ++b) {
    sum += forward_[a].cwiseProduct(scaled_[b]);
  }
  return -sum.sum();
}

std::vector<int> meshed_lines(const LinearGrid& grid) {
  std::vector<int> lines;
  for (int l = 0; l < std::ssize(grid.lines); ++l) {
    if (!grid.lines[l].bridge) lines.push_back(l);
  }
  std::ranges::stable_sort(lines, {}, [&](int l) { return grid.lines[l].slot; });
  return lines;
}

}  // namespace gridlane::detection
