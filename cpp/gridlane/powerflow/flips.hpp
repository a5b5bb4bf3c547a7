// One lane's dense system for the sources that it has flipped; see lane_limits.hpp.
#pragma once

#include <span>
#include <vector>

#include "gridlane/powerflow/anchor.hpp"

namespace gridlane {

// Reactive power acts locally. So hundreds of flips fall into small clusters that hardly feel each other,
// and each cluster is solved alone; the iteration mends what that leaves out.
class FlipSystem {
 public:
  // May reorder `sources`.
  void factorize(const Anchor& anchor);

  // In place, on one value per source. A singular system gives values that are not finite.
  void solve(std::span<double> x);

  std::vector<int> sources;

 private:
  void find_clusters(const Anchor& anchor);

  std::vector<int> bounds_;  // of the clusters in `sources`
  std::vector<double> factors_, permuted_;
  std::vector<int> pivots_;
};

}  // namespace gridlane
