// How alike the PMUs find the outages of any two lines, without a matrix of all pairs.
#pragma once

#include <vector>

#include "gridlane/detection/estimator.hpp"

namespace gridlane::detection {

// A line's signature s is the shift of the measured angles when it opens. s_i' C^-1 s_j is -e_i' K^-1 e_j
// for their injections e, and L^-1 e is zero off the line's path to the root of the elimination tree:
// so the product is a short sum over the part of the way that two paths share.
class Signatures {
 public:
  // For the channels of the estimator's last frame.
  Signatures(const Estimator& estimator, std::span<const int> lines);

  // Arguments count within `lines`.
  [[nodiscard]] double product(std::size_t i, std::size_t j) const;

 private:
  std::vector<std::size_t> start_;
  std::vector<int> nodes_;  // each path from the root down
  std::vector<Vector4> forward_;
  std::vector<Vector4> scaled_;
};

// The lines that are no bridges, in the order of elimination: neighbours in it are electrically near.
std::vector<int> meshed_lines(const LinearGrid& grid);

}  // namespace gridlane::detection
