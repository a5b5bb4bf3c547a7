// Between rows of numbers, one per lane, and vectors. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <array>
#include <cstring>
#include <utility>

#include "gridlane/parallel/lanes.hpp"

GRIDLANE_BEGIN_TARGET

constexpr int kDoublesPerLine = 8;  // of the cache

using LaneRows = std::array<const double*, kLanes>;

struct Square {
  Doubles rows[kHalfLanes];  // NOLINT(modernize-avoid-c-arrays): std::array would drop the alignment
};

// load_transposed reads kHalfLanes doubles from each of as many rows, and store_transposed undoes that.
#if GRIDLANE_VECTOR_BITS == 256
// With AVX2, loads and stores of half a vector are cheaper than shuffles across its halves.
GRIDLANE_INLINE Square load_transposed(const double* const* rows, int column) {
  Square square;
#pragma GCC unroll 2
  for (int k = 0; k < kHalfLanes; k += 2) {
    const Doubles even = _mm256_loadu2_m128d(rows[2] + column + k, rows[0] + column + k);
    const Doubles odd = _mm256_loadu2_m128d(rows[3] + column + k, rows[1] + column + k);
    square.rows[k] = _mm256_unpacklo_pd(even, odd);
    square.rows[k + 1] = _mm256_unpackhi_pd(even, odd);
  }
  return square;
}

GRIDLANE_INLINE void store_transposed(const Square& square, double* const* rows, int column) {
#pragma GCC unroll 2
  for (int k = 0; k < kHalfLanes; k += 2) {
    _mm256_storeu2_m128d(rows[2] + column + k, rows[0] + column + k,
                         _mm256_unpacklo_pd(square.rows[k], square.rows[k + 1]));
    _mm256_storeu2_m128d(rows[3] + column + k, rows[1] + column + k,
                         _mm256_unpackhi_pd(square.rows[k], square.rows[k + 1]));
  }
}
#else
GRIDLANE_INLINE Square transposed(Square square) {
  constexpr std::make_integer_sequence<int, kHalfLanes> kIndices;
#pragma GCC unroll 3
  for (int width = 1; width < kHalfLanes; width *= 2) {
    const Square last = square;
#pragma GCC unroll 4
    for (int i = 0; i < kHalfLanes / 2; ++i) {
      square.rows[2 * i] = interleave<0>(last.rows[i], last.rows[i + kHalfLanes / 2], kIndices);
      square.rows[2 * i + 1] = interleave<1>(last.rows[i], last.rows[i + kHalfLanes / 2], kIndices);
    }
  }
  return square;
}

GRIDLANE_INLINE Square load_transposed(const double* const* rows, int column) {
  Square square;
#pragma GCC unroll 8
  for (int k = 0; k < kHalfLanes; ++k) std::memcpy(&square.rows[k], rows[k] + column, sizeof(Doubles));
  return transposed(square);
}

GRIDLANE_INLINE void store_transposed(const Square& square, double* const* rows, int column) {
  const Square turned = transposed(square);
#pragma GCC unroll 8
  for (int k = 0; k < kHalfLanes; ++k) std::memcpy(rows[k] + column, &turned.rows[k], sizeof(Doubles));
}
#endif

// Calls take(column, values) for each of `count` columns, with that column's value from every row.
template <class Take>
GRIDLANE_INLINE void for_each_column(const LaneRows& rows, int count, const Take& take) {
  constexpr int kAhead = 16;
  int column = 0;
  for (; column + kHalfLanes <= count; column += kHalfLanes) {
    if (column % kDoublesPerLine == 0) {
#pragma GCC unroll 16
      for (const double* row : rows) __builtin_prefetch(row + std::min(column + kAhead, count - 1));
    }
    const Square low = load_transposed(rows.data(), column);
    const Square high = load_transposed(rows.data() + kHalfLanes, column);
#pragma GCC unroll 8
    for (int k = 0; k < kHalfLanes; ++k) take(column + k, Wide{low.rows[k], high.rows[k]});
  }
  for (; column < count; ++column) {
    Wide values{};
    for (int lane = 0; lane < kLanes; ++lane) values.set(lane, rows[lane][column]);
    take(column, values);
  }
}

GRIDLANE_END_TARGET
