// Elimination and substitution for one scenario: the vectors run across the 2x2 block itself.
#include <algorithm>
#include <cmath>

#include "gridlane/linalg/block_lu.hpp"
#include "gridlane/linalg/block_vector.hpp"
#include "gridlane/linalg/row_runs.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

// A block, spread out to stand on the left or on the right of a product.
struct LeftFactor {
  GRIDLANE_INLINE explicit LeftFactor(const Block& block) : first(twice(&block.a)), second(twice(&block.b)) {}
  Quad first, second;
};
struct RightFactor {
  GRIDLANE_INLINE explicit RightFactor(const Block& block)
      : first(top_row(load(block))), second(bottom_row(load(block))) {}
  Quad first, second;
};

GRIDLANE_INLINE void subtract_product(Block& target, const LeftFactor& left, const RightFactor& right) {
  store(target, load(target) - left.first * right.first - left.second * right.second);
}

struct Rows {
  // x[i] less row i times x.
  GRIDLANE_INLINE Pair remainder(int i, const Pair* x) const {
    Quad sum = joined(x[i], Pair{});
    for (std::ptrdiff_t k = start[i], end = start[i + 1]; k < end; ++k)
      sum = sum - load(values[k]) * each_twice(x[column[k]]);
    return left_of(sum) + right_of(sum);
  }

  const int* start;
  const int* column;
  const Block* values;
};

// Copies the matrix to where its factors will be.
void spread_out(const BlockMatrix& matrix, Factors& factors) {
  const Pattern& pattern = *matrix.pattern;
  factors.inverse_pivot = matrix.diagonal;
  std::ranges::fill(factors.lower, Block{});
  std::ranges::fill(factors.upper, Block{});
  for (const Pattern::Coupling& pair : pattern.couplings) {
    store(factors.upper[pair.in_upper], load(matrix.off_diagonal[pair.above]));
    store(factors.lower[pattern.mirror[pair.in_upper]], load(matrix.off_diagonal[pair.below]));
  }
}

}  // namespace

// In place, bus by bus: each takes the product of its column and its row from the later buses. All the loops
// of one bus have the length of its row, which the processor can foresee; see Pattern.
double eliminate(const BlockMatrix& matrix, Factors& factors) {
  spread_out(matrix, factors);
  const Pattern& pattern = *matrix.pattern;
  const int* const column = pattern.upper.column.data();
  const int* const mirror = pattern.mirror.data();
  const int* listed = pattern.meetings.data();
  std::vector<int> unlisted(pattern.longest_row > Pattern::kLongestListedRow ? pattern.longest_row : 0);
  Block* const lower = factors.lower.data();
  Block* const upper = factors.upper.data();
  Block* const diagonal = factors.inverse_pivot.data();

  Quad largest{};
  double not_a_number = 0;
  const auto eliminate_row = [&](std::ptrdiff_t i, std::ptrdiff_t first,
                                 auto length) __attribute__((always_inline)) {
    const Block pivot = diagonal[i];
    const double scale = 1 / (pivot.a * pivot.d - pivot.b * pivot.c);
    not_a_number += 0 * scale;
    store(diagonal[i], scale * joined(Pair{pivot.d, -pivot.c}, Pair{-pivot.b, pivot.a}));
    const LeftFactor inverse(diagonal[i]);
    const std::ptrdiff_t end = first + length;
    for (std::ptrdiff_t k = first; k < end; ++k) {
      const RightFactor entry(upper[k]);
      const Quad scaled = inverse.first * entry.first + inverse.second * entry.second;
      store(upper[k], scaled);
      largest = larger(scaled * scaled, largest);
    }
    for (std::ptrdiff_t k = first; k < end; ++k) {
      const LeftFactor left(lower[mirror[k]]);
      const RightFactor right(upper[k]);
      subtract_product(diagonal[column[k]], left, right);
      const int* meeting = listed;
      if (end - first <= Pattern::kLongestListedRow) [[likely]] {
        listed += end - k - 1;
      } else {
        meeting = unlisted.data();
        pattern.upper.find_later(k, end, unlisted.data());
      }
      for (std::ptrdiff_t j = k + 1; j < end; ++j, ++meeting) {
        subtract_product(upper[*meeting], left, RightFactor(upper[j]));
        subtract_product(lower[mirror[*meeting]], LeftFactor(lower[mirror[j]]), right);
      }
    }
  };
  for_each_row<false>(pattern.upper, 0, pattern.size, eliminate_row);
  const Pair most = left_of(largest) + right_of(largest);
  return std::sqrt(most[0] + most[1]) + not_a_number;
}

void substitute(const Factors& factors, Pair* x) {
  const Pattern& pattern = *factors.pattern;
  const Block* const inverse_pivot = factors.inverse_pivot.data();
  const Rows lower{pattern.lower.start.data(), pattern.lower.column.data(), factors.lower.data()};
  const Rows upper{pattern.upper.start.data(), pattern.upper.column.data(), factors.upper.data()};
  const int size = pattern.size;
  for (int i = 0; i < size; ++i) x[i] = gridlane::times(inverse_pivot[i], lower.remainder(i, x));
  for (int i = size - 1; i >= 0; --i) x[i] = upper.remainder(i, x);
}

GRIDLANE_END_TARGET
