// Limits that depend on most generators, as those after outages do. They would fill the sparse factors, so
// KktSystem keeps them outside.
#pragma once

#include <Eigen/Core>
#include <vector>

namespace gridlane::opf {

// Each row is an affine function of some of the unknowns. A limit holds one row's value, or the length of the
// vector of two consecutive rows (a branch's P and Q), at or below its bound. It may be broken at a cost.
struct DenseLimits {
  struct Limit {
    [[nodiscard]] int rows() const { return circle ? 2 : 1; }

    int row;
    bool circle;
    double bound, breach_cost;
  };

  [[nodiscard]] int rows() const { return static_cast<int>(slopes.cols()); }

  std::vector<int> unknowns;
  Eigen::MatrixXd slopes;  // (unknowns, rows)
  Eigen::VectorXd constants;
  std::vector<Limit> limits;
};

}  // namespace gridlane::opf
