// LU factorisation on the fixed pattern, with an optional border and a pivoting fallback.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "gridlane/linalg/pivoted_lu.hpp"
#include "gridlane/linalg/rough_lu.hpp"
#include "gridlane/parallel/dispatch.hpp"

namespace gridlane {

constexpr double kLargestSafeMultiplier = 1e7;  // in U, for elimination without pivoting

enum class Precision : std::uint8_t { kExact, kRough };

class BlockLU {
 public:
  // False if the matrix is singular. Eliminates in the pattern's order, and pivots only if that is unsafe.
  // Rough factors serve only `solve`. Where they would keep too few digits, they are exact all the same.
  bool factorize(const BlockMatrix& matrix, std::span<const Border> borders = {},
                 Precision precision = Precision::kExact);

  [[nodiscard]] bool is_rough() const { return kind_ == Kind::kRough; }

  // In place, on one pair per bus and per border. Any number of threads may solve at once.
  void solve(std::span<Pair> x) const;
  void solve_transposed(std::span<Pair> x) const;

  // The factors, for kernels that work on many right-hand sides. Null with a border or after pivoting.
  [[nodiscard]] const Factors* plain_factors() const { return general_ ? nullptr : inner_factors(); }

  // The same for the matrix inside the border. Null after pivoting, or if they are rough.
  [[nodiscard]] const Factors* inner_factors() const { return kind_ == Kind::kExact ? &factors_ : nullptr; }

 private:
  enum class Kind : std::uint8_t { kRough, kExact, kPivoted };
  class Bordered;

  bool eliminate(const BlockMatrix& matrix, Kind kind);  // false if that was unsafe
  void substitute(Pair* x) const;

  Factors factors_;
  RoughFactors rough_;
  std::unique_ptr<GeneralLU> general_;
  Kind kind_ = Kind::kExact;
};

// Returns the largest entry of U, which tells whether the pivots were safe; NaN if one was zero.
GRIDLANE_KERNEL(double eliminate(const BlockMatrix& matrix, Factors& factors))
GRIDLANE_KERNEL(void substitute(const Factors& factors, Pair* x))

}  // namespace gridlane
