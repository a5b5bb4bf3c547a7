// A symmetric matrix as a network of conductances: (A x)_i = leak_i x_i + sum_j weight_ij (x_i - x_j).
#pragma once

#include <vector>

namespace gridlane {

struct Laplacian {
  std::vector<float> leaks;    // per bus
  std::vector<float> weights;  // per entry of Pattern::neighbours
};

}  // namespace gridlane
