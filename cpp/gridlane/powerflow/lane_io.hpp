// Between the user's rows, one per scenario, and the lanes. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <array>
#include <cstring>
#include <span>
#include <vector>

#include "gridlane/parallel/lanes.hpp"
#include "gridlane/powerflow/lane_solver.hpp"

GRIDLANE_BEGIN_TARGET

using LaneRows = std::array<const double*, kLanes>;

// Calls take(column, values) for each of `count` columns, with that column's value from every row.
template <class Take>
GRIDLANE_INLINE void for_each_column(const LaneRows& rows, int count, const Take& take) {
  int column = 0;
  for (; column + kHalfLanes <= count; column += kHalfLanes) {
    Square low;
    Square high;
#pragma GCC unroll 8
    for (int lane = 0; lane < kHalfLanes; ++lane) {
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

// Spare lanes repeat the last scenario.
inline LaneRows lane_rows(std::span<const Scenario> scenarios, const double* Scenario::* field) {
  LaneRows rows{};
  for (std::size_t lane = 0; lane < kLanes; ++lane)
    rows[lane] = scenarios[std::min(lane, scenarios.size() - 1)].*field;
  return rows;
}

// Generation less load per bus, and the load alone if `load` is not null.
class InjectionReader {
 public:
  explicit InjectionReader(const Model& model) : model_(model), own_(model) {}

  void read(std::span<const Scenario> scenarios, Two<Wide>* net, Two<Wide>* load) const {
    read_part<0>(lane_rows(scenarios, &Scenario::load_p), lane_rows(scenarios, &Scenario::gen_p), net, load);
    read_part<1>(lane_rows(scenarios, &Scenario::load_q), lane_rows(scenarios, &Scenario::gen_q), net, load);
  }

 private:
  template <int kPart>
  void read_part(const LaneRows& loads, const LaneRows& outputs, Two<Wide>* net, Two<Wide>* load) const {
    constexpr auto kField = kPart == 0 ? &Two<Wide>::first : &Two<Wide>::second;
    const auto part = [](Complex z) { return kPart == 0 ? z.real() : z.imag(); };
    const Grid& grid = *model_.grid;
    const double per_unit = 1 / grid.base_mva;
    const double own_share = outputs[0] ? 0 : 1;
    const int* const position = grid.pattern.position.data();
    const Complex* const generation = own_.generation.data();

    const auto set_load = [=](int bus, const Wide& drawn) {
      net[bus].*kField = own_share * part(generation[bus]) - drawn;
      if (load) load[bus].*kField = drawn;
    };
    if (loads[0]) {
      for_each_column(loads, grid.size(),
                      [=](int row, const Wide& mw) { set_load(position[row], per_unit * mw); });
    } else {
      for (int bus = 0; bus < grid.size(); ++bus) set_load(bus, spread(part(own_.load[bus])));
    }
    if (!outputs[0]) return;
    for_each_column(outputs, static_cast<int>(grid.generators.size()), [&](int g, const Wide& mw) {
      const Generator& unit = grid.generators[g];
      if (!model_.generator_on[g] || (kPart == 1 && !has_fixed_q(model_, unit))) return;
      net[unit.bus].*kField = net[unit.bus].*kField + per_unit * mw;
    });
  }

  const Model& model_;
  Injections own_;
};

inline void read_lane_voltages(const Pattern& pattern, std::span<const Complex* const> rows,
                               Two<Wide>* voltage) {
  LaneRows parts{};
  for (std::size_t lane = 0; lane < kLanes; ++lane) {
    parts[lane] = reinterpret_cast<const double*>(rows[std::min(lane, rows.size() - 1)]);
  }
  for_each_column(parts, 2 * pattern.size, [&](int column, const Wide& values) {
    Two<Wide>& v = voltage[pattern.position[column / 2]];
    (column % 2 == 0 ? v.first : v.second) = values;
  });
}

inline void write_lane_voltages(const Pattern& pattern, const Two<Wide>* voltage,
                                std::span<Complex* const> rows) {
  constexpr int kBuses = kHalfLanes / 2;  // complex numbers in one vector
  const int* const position = pattern.position.data();
  constexpr int kAhead = 16;
  const int lanes = static_cast<int>(rows.size());
  int row = 0;
  for (; row + kBuses <= pattern.size; row += kBuses) {
    Square low;
    Square high;
#pragma GCC unroll 4
    for (int k = 0; k < kBuses; ++k) {
      prefetch(voltage[position[std::min(row + k + kAhead, pattern.size - 1)]]);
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
      if (lane < lanes) std::memcpy(static_cast<void*>(rows[lane] + row), &values, sizeof values);
    }
  }
  for (; row < pattern.size; ++row) {
    const Two<Wide>& v = voltage[position[row]];
    for (int lane = 0; lane < lanes; ++lane) rows[lane][row] = {v.first.get(lane), v.second.get(lane)};
  }
}

GRIDLANE_END_TARGET
