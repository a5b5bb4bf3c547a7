// LU factorisation on the fixed pattern, with an optional border and a pivoting fallback.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "gridlane/linalg/pivoted_lu.hpp"
#include "gridlane/parallel/dispatch.hpp"

namespace gridlane {

constexpr double kLargestSafeMultiplier = 1e7;  // in U, for elimination without pivoting

class BlockLU {
 public:
  // False if the matrix is singular. Eliminates in the pattern's order, and pivots only if that is unsafe.
  bool factorize(const BlockMatrix& matrix, std::span<const Border> borders = {});

  // In place, on one pair per bus and per border. Any number of threads may solve at once.
  void solve(std::span<Pair> x) const;
  void solve_transposed(std::span<Pair> x) const;

  // The factors, for kernels that work on many right-hand sides. Null with a border or after pivoting.
  [[nodiscard]] const Factors* plain_factors() const { return general_ ? nullptr : &factors_; }

  // The same for the matrix inside the border. Null after pivoting.
  [[nodiscard]] const Factors* inner_factors() const { return pivoted_ ? nullptr : &factors_; }

 private:
  Factors factors_;
  std::unique_ptr<GeneralLU> general_;
  bool pivoted_ = false;
};

// Returns the largest entry of U, which tells whether the pivots were safe; NaN if one was zero.
GRIDLANE_KERNEL(double eliminate(const BlockMatrix& matrix, Factors& factors))
GRIDLANE_KERNEL(void substitute(const Factors& factors, Pair* x))

}  // namespace gridlane
