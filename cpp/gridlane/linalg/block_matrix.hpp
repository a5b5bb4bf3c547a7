// Sparse matrices with one 2x2 block per pair of joined buses.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/linalg/pattern.hpp"

namespace gridlane {

// A bus's two unknowns (angle, relative change of magnitude) or two equations (P, Q), in one register.
using Pair = double __attribute__((vector_size(16)));

// [a b; c d], stored by columns.
template <class Scalar>
struct alignas(4 * sizeof(Scalar)) BlockOf {
  Scalar a, c, b, d;
};
using Block = BlockOf<double>;

[[gnu::always_inline]] inline Pair times(const Block& m, Pair x) {
  return Pair{m.a, m.c} * x[0] + Pair{m.b, m.d} * x[1];
}

inline Pair times_transposed(const Block& m, Pair x) {
  return Pair{m.a * x[0] + m.c * x[1], m.b * x[0] + m.d * x[1]};
}

struct BlockMatrix {
  explicit BlockMatrix(const Pattern& shape)
      : pattern(&shape), diagonal(shape.size), off_diagonal(shape.neighbours.entries()) {}

  // Swaps one of a bus's two equations for "this unknown does not change", which keeps the pattern.
  void hold(int bus, int equation) {
    const auto clear = [equation](Block& block) {
      (equation == 0 ? block.a : block.c) = 0;
      (equation == 0 ? block.b : block.d) = 0;
    };
    for (int k = pattern->neighbours.start[bus]; k < pattern->neighbours.start[bus + 1]; ++k) {
      clear(off_diagonal[k]);
    }
    clear(diagonal[bus]);
    (equation == 0 ? diagonal[bus].a : diagonal[bus].d) = 1;
  }

  const Pattern* pattern;
  std::vector<Block> diagonal;
  std::vector<Block> off_diagonal;  // on pattern->neighbours
};

// A sparse row or column: a pair of values at each of a few buses.
struct SparseEntry {
  int bus;
  Pair value;
};
using SparseVector = std::vector<SparseEntry>;

inline double dot(const SparseVector& sparse, const Pair* dense) {
  Pair sum{};
  for (const auto& [bus, value] : sparse) sum += value * dense[bus];
  return sum[0] + sum[1];
}

// One more unknown and one more equation: [A column; row corner]. In a vector, it is the first value of a
// pair that follows those of the buses.
struct Border {
  SparseVector column, row;
  double corner = 0;
};

// A = L U, where U has a unit diagonal and L's diagonal blocks are kept inverted.
template <class Scalar>
struct FactorsOf {
  const Pattern* pattern = nullptr;
  std::vector<BlockOf<Scalar>> lower, inverse_pivot, upper;
};
using Factors = FactorsOf<double>;

inline void round_factors(const Factors& exact, FactorsOf<float>& rounded) {
  const auto round = [](const std::vector<Block>& from, std::vector<BlockOf<float>>& to) {
    to.resize(from.size());
    for (std::size_t k = 0; k < from.size(); ++k)
      to[k] = {float(from[k].a), float(from[k].c), float(from[k].b), float(from[k].d)};
  };
  rounded.pattern = exact.pattern;
  round(exact.lower, rounded.lower);
  round(exact.inverse_pivot, rounded.inverse_pivot);
  round(exact.upper, rounded.upper);
}

}  // namespace gridlane
