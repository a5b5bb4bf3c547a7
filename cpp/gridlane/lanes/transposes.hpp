// Between the user's rows, one per scenario, and the lanes. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <array>
#include <cstring>
#include <span>

#include "gridlane/network/grid.hpp"
#include "gridlane/parallel/lanes.hpp"

GRIDLANE_BEGIN_TARGET

using LaneRows = std::array<const double*, kLanes>;

// Calls take(column, values) for each of `count` columns, with that column's value from every row.
template <class Take>
GRIDLANE_INLINE void for_each_column(const LaneRows& rows, int count, const Take& take) {
  constexpr int kAhead = 16;
  int column = 0;
  for (; column + kHalfLanes <= count; column += kHalfLanes) {
    Square low;
    Square high;
#pragma GCC unroll 8
    for (int lane = 0; lane < kHalfLanes; ++lane) {
      const int ahead = std::min(column + kAhead, count - 1);
      __builtin_prefetch(rows[lane] + ahead);
      __builtin_prefetch(rows[lane + kHalfLanes] + ahead);
      std::memcpy(&low.rows[lane], rows[lane] + column, sizeof(Doubles));
      std::memcpy(&high.rows[lane], rows[lane + kHalfLanes] + column, sizeof(Doubles));
    }
    low = transposed(low);
    high = transposed(high);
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
    low = transposed(low);
    high = transposed(high);
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) {
      const Doubles values = (lane < kHalfLanes ? low : high).rows[lane % kHalfLanes];
      if (lane >= lanes) continue;
      // Stores leave in order, so each would otherwise wait for its own line.
      __builtin_prefetch(rows[lane] + std::min(row + kAhead, grid.bus_count - 1), 1);
      std::memcpy(static_cast<void*>(rows[lane] + row), &values, sizeof values);
    }
  }
  for (; row < grid.bus_count; ++row) {
    const Two<Wide>& v = voltage[position[row]];
    for (int lane = 0; lane < lanes; ++lane) rows[lane][row] = {v.first.get(lane), v.second.get(lane)};
  }
}

GRIDLANE_END_TARGET
