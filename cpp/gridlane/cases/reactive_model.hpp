// How reactive power changes with the relative magnitudes alone, at a solved point.
#pragma once

#include "gridlane/linalg/laplacian.hpp"
#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

struct ReactiveModel {
  Laplacian matrix;
  std::vector<float> branch_weights;  // of open branches too
  std::vector<float> slopes;          // per bus: dQ when all magnitudes grow alike, and no angle moves
};

// Each branch's angle is taken to move so that it carries the same active power. That is close to the truth
// in a radial branch, such as a generator's transformer, and the weights are near 1 / x.
ReactiveModel reactive_model(const Equations& solved);

}  // namespace gridlane
