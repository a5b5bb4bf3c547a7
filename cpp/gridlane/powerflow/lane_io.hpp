// Between the user's rows, one per scenario, and the lanes. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <array>
#include <cstring>
#include <numeric>
#include <span>
#include <vector>

#include "gridlane/parallel/lanes.hpp"
#include "gridlane/parallel/memory.hpp"
#include "gridlane/powerflow/lane_solver.hpp"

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

// Spare lanes repeat the last scenario.
inline LaneRows lane_rows(std::span<const Scenario> scenarios, const double* Scenario::* field) {
  LaneRows rows{};
  for (std::size_t lane = 0; lane < kLanes; ++lane)
    rows[lane] = scenarios[std::min(lane, scenarios.size() - 1)].*field;
  return rows;
}

// Generation less load per bus: the network's own, and each lane's change. Most buses of a large grid have no
// change at all, and are spared the memory.
class LaneInjections {
 public:
  struct View {
    [[nodiscard]] GRIDLANE_INLINE const Wide& own(std::ptrdiff_t bus, int part) const {
      return changes[slots[2 * bus + part]];
    }
    [[nodiscard]] GRIDLANE_INLINE Two<Wide> at(std::ptrdiff_t bus) const {
      return {spread(common[bus].real()) + own(bus, 0), spread(common[bus].imag()) + own(bus, 1)};
    }

    const Complex* common;
    const int* slots;
    const Wide* changes;
  };

  explicit LaneInjections(const Model& model)
      : load(model.grid->load_shares.size()),
        model_(model),
        own_(model),
        slots_(2 * own_.load.size(), 0),
        changes_(1) {
    changes_[0] = Wide{};
    common_.reserve(model.size());
    for (int bus = 0; bus < model.size(); ++bus) common_.push_back(own_.generation[bus] - own_.load[bus]);
    for (std::size_t bus = 0; bus < load.size(); ++bus)
      load[bus] = {spread(own_.load[bus].real()), spread(own_.load[bus].imag())};
  }

  // Which arrays are given must not change from call to call.
  void read(std::span<const Scenario> scenarios) {
    if (homes_.empty()) find_homes();
    std::fill(slots_.begin(), slots_.end(), 0);
    read_part<0>(lane_rows(scenarios, &Scenario::load_p), lane_rows(scenarios, &Scenario::gen_p));
    read_part<1>(lane_rows(scenarios, &Scenario::load_q), lane_rows(scenarios, &Scenario::gen_q));
  }

  [[nodiscard]] View view() const { return {common_.data(), slots_.data(), changes_.data()}; }

  LaneArray<Two<Wide>> load;  // only where loads depend on voltage

 private:
  // Loads first, then generators, then the rest: what changes then lies close together, in the order of the
  // sweeps.
  void find_homes() {
    homes_.resize(slots_.size());
    changes_.resize(slots_.size() + 1);
    const auto kind = [&](int bus) {
      return own_.load[bus] != 0.0 ? 0 : own_.generation[bus] != 0.0 ? 1 : 2;
    };
    std::array<int, 4> next{1, 0, 0, 0};
    for (int bus = 0; bus < model_.size(); ++bus) next[kind(bus) + 1] += 2;
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (int place = 0; place < std::ssize(homes_); ++place) homes_[place] = next[kind(place / 2)]++;
  }

  template <int kPart>
  void read_part(const LaneRows& loads, const LaneRows& outputs) {
    const auto part = [](Complex z) { return kPart == 0 ? z.real() : z.imag(); };
    const Grid& grid = *model_.grid;
    const double per_unit = 1 / grid.base_mva;
    if (loads[0]) {
      const int* const position = grid.pattern.position.data();
      const Complex* const own_load = own_.load.data();
      const int* const homes = homes_.data();
      int* const slots = slots_.data();
      Wide* const changes = changes_.data();
      Two<Wide>* const drawn = load.empty() ? nullptr : load.data();

      for_each_column(loads, grid.size(), [&](int row, const Wide& mw) {
        const int bus = position[row];
        const Wide change = part(own_load[bus]) - per_unit * mw;

        const int slot = all_zero(change) ? 0 : homes[2 * bus + kPart];
        slots[2 * bus + kPart] = slot;
        store(changes[slot], change);
        if (drawn) (kPart == 0 ? drawn[bus].first : drawn[bus].second) = per_unit * mw;
      });
    }
    if (!outputs[0]) return;
    for_each_column(outputs, static_cast<int>(grid.generators.size()), [&](int g, const Wide& mw) {
      const Generator& unit = grid.generators[g];
      if (!model_.generator_on[g] || (kPart == 1 && !has_fixed_q(model_, unit))) return;
      const int place = 2 * unit.bus + kPart;
      store(changes_[homes_[place]], changes_[slots_[place]] - (part(unit.output) - per_unit * mw));
      slots_[place] = homes_[place];
    });
  }

  const Model& model_;
  Injections own_;
  std::vector<Complex> common_;
  std::vector<int> slots_;   // in `changes_`, for each bus's P and Q
  std::vector<int> homes_;   // the slot of each that is not zero
  LaneArray<Wide> changes_;  // the first is zero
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
      if (lane >= lanes) continue;
      // Stores leave in order, so each would otherwise wait for its own line.
      __builtin_prefetch(rows[lane] + std::min(row + kAhead, pattern.size - 1), 1);
      std::memcpy(static_cast<void*>(rows[lane] + row), &values, sizeof values);
    }
  }
  for (; row < pattern.size; ++row) {
    const Two<Wide>& v = voltage[position[row]];
    for (int lane = 0; lane < lanes; ++lane) rows[lane][row] = {v.first.get(lane), v.second.get(lane)};
  }
}

GRIDLANE_END_TARGET
