// Between the user's rows of voltages and the lanes. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <array>
#include <span>
#include <vector>

#include "gridlane/network/grid.hpp"
#include "gridlane/parallel/transposes.hpp"

GRIDLANE_BEGIN_TARGET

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
    // Stores retire in order, so without this each would wait for its own cache line.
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
