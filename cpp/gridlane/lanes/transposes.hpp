// Between the user's rows, one per scenario, and the lanes. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <array>
#include <cstring>
#include <span>
#include <utility>
#include <vector>

#include "gridlane/network/grid.hpp"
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

inline void read_lane_voltages(const Grid& grid, std::span<const Complex* const> rows, Two<Wide>* voltage) {
  LaneRows parts{};
  for (std::size_t lane = 0; lane < kLanes; ++lane) {
    parts[lane] = reinterpret_cast<const double*>(rows[std::min(lane, rows.size() - 1)]);
  }
  for (int extra = grid.bus_count; extra < grid.size(); ++extra)
    voltage[grid.pattern.position[extra]] = {spread(kNaN), spread(kNaN)};
  for_each_column(parts, 2 * grid.bus_count, [&](int column, const Wide& values) {
    Two<Wide>& v = voltage[grid.pattern.position[column / 2]];
    (column % 2 == 0 ? v.first : v.second) = values;
  });
}

inline void write_lane_voltages(const Grid& grid, const Two<Wide>* voltage, std::span<Complex* const> rows) {
  constexpr int kBuses = kHalfLanes / 2;  // complex numbers in one vector
  const int* const position = grid.pattern.position.data();
  constexpr int kAhead = 16;
  const int lanes = static_cast<int>(rows.size());

  std::vector<Complex> spare(lanes < kLanes ? grid.bus_count : 0);
  std::array<double*, kLanes> parts{};
  for (int lane = 0; lane < kLanes; ++lane)
    parts[lane] = reinterpret_cast<double*>(lane < lanes ? rows[lane] : spare.data());

  int row = 0;
  for (; row + kBuses <= grid.bus_count; row += kBuses) {
    Square low;
    Square high;
#pragma GCC unroll 4
    for (int k = 0; k < kBuses; ++k) {
      prefetch(voltage[position[std::min(row + k + kAhead, grid.bus_count - 1)]]);
      const Two<Wide>& v = voltage[position[row + k]];
      low.rows[2 * k] = v.first.low;
      low.rows[2 * k + 1] = v.second.low;
      high.rows[2 * k] = v.first.high;
      high.rows[2 * k + 1] = v.second.high;
    }
    // Stores leave in order, so each would otherwise wait for its own line.
    if (2 * row % kDoublesPerLine == 0) {
#pragma GCC unroll 16
      for (double* part : parts) __builtin_prefetch(part + 2 * std::min(row + kAhead, grid.bus_count - 1), 1);
    }
    store_transposed(low, parts.data(), 2 * row);
    store_transposed(high, parts.data() + kHalfLanes, 2 * row);
  }
  for (; row < grid.bus_count; ++row) {
    const Two<Wide>& v = voltage[position[row]];
    for (int lane = 0; lane < lanes; ++lane) rows[lane][row] = {v.first.get(lane), v.second.get(lane)};
  }
}

GRIDLANE_END_TARGET
