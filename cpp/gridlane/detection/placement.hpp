// Where to put a few PMUs, so that most outages are both noticed and told from their neighbours.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "gridlane/detection/linear_grid.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane::detection {

class PlacementScore {
 public:
  // `weight` is 1 / the noise variance; `threshold` is the detector's.
  PlacementScore(std::shared_ptr<const LinearGrid> grid, double weight, double threshold);

  // For each line, an estimate of the chance that its outage is named rightly; zero for a bridge.
  [[nodiscard]] std::vector<double> chances(std::vector<int> buses) const;

  [[nodiscard]] const LinearGrid& grid() const { return *grid_; }

 private:
  std::shared_ptr<const LinearGrid> grid_;
  double weight_;
  double threshold_;
  std::vector<int> lines_;
  std::vector<std::vector<int>> rivals_;  // of each of `lines_`, by its place in that list
};

struct PlacementSearch {
  std::vector<int> existing;
  std::vector<int> candidates;
  std::size_t count = 0;  // to choose among the candidates
  std::size_t max_evaluations = 0;
  std::uint64_t seed = 0;
};

// The existing buses, then the chosen ones.
std::vector<int> place_pmus(const PlacementScore& score, PlacementSearch search, const Execution& execution);

}  // namespace gridlane::detection
