// The last rows and columns of a bordered LU, in single precision for the lanes.
//
//     [A  b]   [L   0] [U  inv(L) b]
//     [c' d] = [r'  s] [0     1    ],    r = inv(U') c,    s = d - r' inv(L) b.
//
// No two borders reach the same bus, as each belongs to an island. In a vector, border k is the first value
// of the pair k places after the buses'.
#pragma once

#include <span>
#include <vector>

#include "gridlane/linalg/block_matrix.hpp"

namespace gridlane {

struct BorderFactors {
  struct Entry {
    float first, second;
    int place;  // of its border in a vector
  };

  BorderFactors() = default;
  BorderFactors(const Factors& factors, std::span<const Border> borders);

  [[nodiscard]] int count() const { return static_cast<int>(inverse_corner.size()); }

  std::vector<Entry> column, row;  // per bus: inv(L) b, and r
  std::vector<int> row_buses;      // where r is not zero
  std::vector<float> inverse_corner;
};

}  // namespace gridlane
