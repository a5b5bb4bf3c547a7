// The slow twin of the block LU: a scalar sparse LU that searches for pivots.
#pragma once

#include <memory>
#include <span>

#include "gridlane/linalg/block_matrix.hpp"

namespace gridlane {

class BlockLU;

// A solve that takes more than the two substitutions of `owner`.
class GeneralLU {
 public:
  virtual ~GeneralLU() = default;
  [[nodiscard]] virtual bool regular() const = 0;
  virtual void solve(const BlockLU& owner, std::span<Pair> x, bool transposed) const = 0;
};

std::unique_ptr<GeneralLU> pivoted_lu(const BlockMatrix& matrix, std::span<const Border> borders);

}  // namespace gridlane
