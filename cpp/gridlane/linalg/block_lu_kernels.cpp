// Elimination and substitution for one scenario: the vectors run across the 2x2 block itself.
#include <cmath>

#include "gridlane/linalg/block_lu.hpp"
#include "gridlane/parallel/target.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

GRIDLANE_INLINE Pair times(const Block& m, Pair x) { return Pair{m.a, m.c} * x[0] + Pair{m.b, m.d} * x[1]; }

struct Rows {
  const int* start;
  const int* column;
  const Block* values;
};

// subtract_product: target -= left right. remainder: x[i] less row i times x.
#if GRIDLANE_VECTOR_BITS > 128
GRIDLANE_INLINE void subtract_product(Block& target, const Block& left, const Block& right) {
  const __m256d columns = _mm256_load_pd(&right.a);
  const __m256d partial = _mm256_fnmadd_pd(__m256d{left.a, left.c, left.a, left.c},
                                           _mm256_movedup_pd(columns), _mm256_load_pd(&target.a));
  _mm256_store_pd(&target.a, _mm256_fnmadd_pd(__m256d{left.b, left.d, left.b, left.d},
                                              _mm256_permute_pd(columns, 0b1111), partial));
}

GRIDLANE_INLINE Pair remainder(const Rows& rows, int i, const Pair* x) {
  __m256d sum = _mm256_zextpd128_pd256(x[i]);
  for (std::ptrdiff_t k = rows.start[i], end = rows.start[i + 1]; k < end; ++k) {
    const __m256d twice = _mm256_broadcast_pd(reinterpret_cast<const __m128d*>(&x[rows.column[k]]));
    sum = _mm256_fnmadd_pd(_mm256_load_pd(&rows.values[k].a), _mm256_permute_pd(twice, 0b1100), sum);
  }
  return _mm256_castpd256_pd128(sum) + _mm256_extractf128_pd(sum, 1);
}
#else
GRIDLANE_INLINE void subtract_product(Block& target, const Block& left, const Block& right) {
  const Pair first = Pair{target.a, target.c} - times(left, Pair{right.a, right.c});
  const Pair second = Pair{target.b, target.d} - times(left, Pair{right.b, right.d});
  target = {first[0], first[1], second[0], second[1]};
}

GRIDLANE_INLINE Pair remainder(const Rows& rows, int i, const Pair* x) {
  Pair sum = x[i];
  for (int k = rows.start[i], end = rows.start[i + 1]; k < end; ++k)
    sum -= times(rows.values[k], x[rows.column[k]]);
  return sum;
}
#endif

}  // namespace

// Row by row: scatter the row into `row`, which is all zero between rows, and subtract the rows above.
double eliminate(const BlockMatrix& matrix, Factors& factors, Block* row) {
  const Pattern& pattern = *matrix.pattern;
  const int* const upper_start = pattern.upper.start.data();
  const int* const upper_column = pattern.upper.column.data();
  const int* const lower_start = pattern.lower.start.data();
  const int* const lower_column = pattern.lower.column.data();
  const int* const start = pattern.neighbours.start.data();
  const int* const column = pattern.neighbours.column.data();
  const Block* const off_diagonal = matrix.off_diagonal.data();
  Block* const lower = factors.lower.data();
  Block* const upper = factors.upper.data();

  Pair largest{};
  double not_a_number = 0;
  for (int i = 0; i < pattern.size; ++i) {
    row[i] = matrix.diagonal[i];
    for (int k = start[i], end = start[i + 1]; k < end; ++k) row[column[k]] = off_diagonal[k];
    for (int k = lower_start[i], end = lower_start[i + 1]; k < end; ++k) {
      const int j = lower_column[k];
      const Block multiplier = row[j];
      lower[k] = multiplier;
      row[j] = {};
      for (int u = upper_start[j], last = upper_start[j + 1]; u < last; ++u) {
        subtract_product(row[upper_column[u]], multiplier, upper[u]);
      }
    }
    const Block pivot = row[i];
    row[i] = {};
    const double scale = 1 / (pivot.a * pivot.d - pivot.b * pivot.c);
    const Block inverse{scale * pivot.d, -scale * pivot.c, -scale * pivot.b, scale * pivot.a};
    factors.inverse_pivot[i] = inverse;
    not_a_number += 0 * scale;
    for (int k = upper_start[i], end = upper_start[i + 1]; k < end; ++k) {
      Block& entry = row[upper_column[k]];
      const Pair first = times(inverse, Pair{entry.a, entry.c});
      const Pair second = times(inverse, Pair{entry.b, entry.d});
      upper[k] = {first[0], first[1], second[0], second[1]};
      entry = {};
      const Pair size = first * first + second * second;
      largest = size > largest ? size : largest;
    }
  }
  return std::sqrt(largest[0] + largest[1]) + not_a_number;
}

void substitute(const Factors& factors, Pair* x) {
  const Pattern& pattern = *factors.pattern;
  const Block* const inverse_pivot = factors.inverse_pivot.data();
  const Rows lower{pattern.lower.start.data(), pattern.lower.column.data(), factors.lower.data()};
  const Rows upper{pattern.upper.start.data(), pattern.upper.column.data(), factors.upper.data()};
  const int size = pattern.size;
  for (int i = 0; i < size; ++i) x[i] = times(inverse_pivot[i], remainder(lower, i, x));
  for (int i = size - 1; i >= 0; --i) x[i] = remainder(upper, i, x);
}

GRIDLANE_END_TARGET
