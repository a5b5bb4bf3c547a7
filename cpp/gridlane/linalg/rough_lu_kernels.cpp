// Elimination and substitution in single precision.
// A block is four floats, (a, c, b, d), and a twin is two blocks that are treated alike.
#include <algorithm>
#include <cmath>

#include "gridlane/linalg/rough_lu.hpp"
#include "gridlane/linalg/row_runs.hpp"
#include "gridlane/parallel/lanes.hpp"

GRIDLANE_BEGIN_TARGET
namespace rough {

// These stand for blocks, and for pairs of doubles, in memory.
using Four [[gnu::may_alias]] = float __attribute__((vector_size(16)));

template <int... kFrom>
GRIDLANE_INLINE Four pick(Four x) {
  return GRIDLANE_SHUFFLE(x, x, kFrom...);
}
GRIDLANE_INLINE Four four(const BlockOf<float>& block) { return *reinterpret_cast<const Four*>(&block); }

#if GRIDLANE_VECTOR_BITS > 128
using Twin [[gnu::may_alias]] = float __attribute__((vector_size(32)));

template <int... kFrom>
GRIDLANE_INLINE Twin pick(Twin x) {
  return GRIDLANE_SHUFFLE(x, x, kFrom..., (kFrom + 4)...);
}
GRIDLANE_INLINE Twin twin(Four first, Four second) { return _mm256_set_m128(second, first); }
GRIDLANE_INLINE Twin exchanged(Twin x) { return _mm256_permute2f128_ps(x, x, 1); }
GRIDLANE_INLINE Four first_of(Twin x) { return _mm256_castps256_ps128(x); }
GRIDLANE_INLINE Four rounded(const Block& block) { return _mm256_cvtpd_ps(_mm256_load_pd(&block.a)); }
GRIDLANE_INLINE Four rounded(Pair x) { return _mm_cvtpd_ps(x); }
GRIDLANE_INLINE Pair widened(Four x) { return _mm_cvtps_pd(x); }
#else
struct [[gnu::may_alias]] Twin {
  Four first, second;
};

template <int... kFrom>
GRIDLANE_INLINE Twin pick(Twin x) {
  return {pick<kFrom...>(x.first), pick<kFrom...>(x.second)};
}
GRIDLANE_INLINE Twin operator+(Twin a, Twin b) { return {a.first + b.first, a.second + b.second}; }
GRIDLANE_INLINE Twin operator-(Twin a, Twin b) { return {a.first - b.first, a.second - b.second}; }
GRIDLANE_INLINE Twin operator*(Twin a, Twin b) { return {a.first * b.first, a.second * b.second}; }
GRIDLANE_INLINE Twin twin(Four first, Four second) { return {first, second}; }
GRIDLANE_INLINE Twin exchanged(Twin x) { return {x.second, x.first}; }
GRIDLANE_INLINE Four first_of(Twin x) { return x.first; }
GRIDLANE_INLINE Four rounded(const Block& block) {
  return Four{float(block.a), float(block.c), float(block.b), float(block.d)};
}
GRIDLANE_INLINE Four rounded(Pair x) { return Four{float(x[0]), float(x[1]), 0, 0}; }
GRIDLANE_INLINE Pair widened(Four x) { return Pair{x[0], x[1]}; }
#endif

GRIDLANE_INLINE Four transposed(Four block) { return pick<0, 2, 1, 3>(block); }
GRIDLANE_INLINE float sum_of(Four x) { return (x[0] + x[1]) + (x[2] + x[3]); }

GRIDLANE_INLINE Four inverse_of(Four block) {
  const Four products = block * pick<3, 2, 1, 0>(block);
  return pick<3, 1, 2, 0>(block) / (pick<0, 1, 1, 0>(products) - pick<1, 0, 0, 1>(products));
}

// The left factor of a product, by its columns.
struct Columns {
  [[nodiscard]] GRIDLANE_INLINE Twin times(Twin right) const {
    return first * pick<0, 0, 2, 2>(right) + second * pick<1, 1, 3, 3>(right);
  }
  GRIDLANE_INLINE void subtract(Twin right, Twin& target) const {
    target = target - first * pick<0, 0, 2, 2>(right) - second * pick<1, 1, 3, 3>(right);
  }

  Twin first, second;
};

// Copies the matrix to where its factors will be. Returns the sum of the squares on its diagonal.
float spread_out(const BlockMatrix& matrix, Twin* pivots, Twin* entries) {
  const Pattern& pattern = *matrix.pattern;
  Four squares{};
  for (const Block& block : matrix.diagonal) {
    const Four own = rounded(block);
    *pivots++ = twin(own, transposed(own));
    squares += own * own;
  }
  for (int k = 0, count = pattern.upper.entries(); k < count; ++k) entries[k] = Twin{};
  const Block* const blocks = matrix.off_diagonal.data();
  for (const Pattern::Coupling& pair : pattern.couplings)
    entries[pair.in_upper] = twin(rounded(blocks[pair.above]), transposed(rounded(blocks[pair.below])));
  return sum_of(squares);
}

// In the order of the exact elimination.
float eliminate(const BlockMatrix& matrix, RoughFactors& factors) {
  const Pattern& pattern = *matrix.pattern;
  const int* const column = pattern.upper.column.data();
  const int* listed = pattern.meetings.data();
  std::vector<int> unlisted(pattern.longest_row > Pattern::kLongestListedRow ? pattern.longest_row : 0);
  auto* const pivots = reinterpret_cast<Twin*>(factors.inverse_pivots.data());
  auto* const entries = reinterpret_cast<Twin*>(factors.entries.data());
  const float diagonal_squares = spread_out(matrix, pivots, entries);

  Four largest{};
  Four not_a_number{};
  const auto eliminate_row = [&](std::ptrdiff_t i, std::ptrdiff_t first,
                                 auto length) __attribute__((always_inline)) {
    const Four inverse = inverse_of(first_of(pivots[i]));
    largest = inverse * inverse > largest ? inverse * inverse : largest;
    not_a_number += 0 * inverse;
    const Twin both = pivots[i] = twin(inverse, transposed(inverse));
    const Columns divisor{pick<0, 1, 0, 1>(both), pick<2, 3, 2, 3>(both)};
    for (int n = 0; n < length; ++n) {
      const std::ptrdiff_t k = first + n;
      const Twin entry = entries[k];
      const Twin mirrored = exchanged(entries[k] = divisor.times(entry));
      const Columns left{pick<0, 2, 0, 2>(mirrored), pick<1, 3, 1, 3>(mirrored)};
      left.subtract(entry, pivots[column[k]]);
      const int* meeting = listed;
      if (length <= Pattern::kLongestListedRow) [[likely]] {
        listed += length - n - 1;
      } else {
        meeting = unlisted.data();
        pattern.upper.find_later(k, first + length, unlisted.data());
      }
      for (int m = n + 1; m < length; ++m) left.subtract(entries[first + m], entries[*meeting++]);
    }
  };
  for_each_row<false>(pattern.upper, 0, pattern.size, eliminate_row);
  return std::sqrt(diagonal_squares * sum_of(largest + not_a_number));
}

// Meanwhile each pair of doubles holds four floats: the products with a block, not yet added up by rows.
void substitute(const RoughFactors& factors, Pair* x) {
  const int size = factors.pattern->size;
  const int* const column = factors.pattern->upper.column.data();
  const RoughFactors::Twin* const pivots = factors.inverse_pivots.data();
  const RoughFactors::Twin* const entries = factors.entries.data();
  auto* const parts = reinterpret_cast<Four*>(x);
  for (int i = 0; i < size; ++i) {
    parts[i] = GRIDLANE_SHUFFLE(rounded(x[i]), Four{}, 0, 4, 1, 5);
  }
  const SparseRows& rows = factors.pattern->upper;
  const auto forwards = [&](std::ptrdiff_t i, std::ptrdiff_t first, auto length)
                            __attribute__((always_inline)) {
                              const Four own = pick<0, 2, 0, 2>(parts[i]) + pick<1, 3, 1, 3>(parts[i]);
                              parts[i] = four(pivots[i].upper) * pick<0, 0, 1, 1>(own);
                              for (int n = 0; n < length; ++n)
                                parts[column[first + n]] -= four(entries[first + n].lower_transposed) * own;
                            };
  for_each_row<false>(rows, 0, size, forwards);
  const auto backwards = [&](std::ptrdiff_t i, std::ptrdiff_t first, auto length)
                             __attribute__((always_inline)) {
                               Four sum = parts[i];
                               for (int n = length - 1; n >= 0; --n)
                                 sum -= four(entries[first + n].upper) * parts[column[first + n]];
                               parts[i] = pick<0, 0, 1, 1>(sum) + pick<2, 2, 3, 3>(sum);
                             };
  for_each_row<true>(rows, 0, size, backwards);
  for (int i = 0; i < size; ++i) x[i] = widened(pick<0, 2, 0, 2>(parts[i]));
}

}  // namespace rough

float eliminate_roughly(const BlockMatrix& matrix, RoughFactors& factors) {
  return rough::eliminate(matrix, factors);
}
void substitute_roughly(const RoughFactors& factors, Pair* x) { rough::substitute(factors, x); }

GRIDLANE_END_TARGET
