// Extreme voltages, losses and loadings in the lanes, and the readings that criteria are judged on. Only for
// *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <span>
#include <vector>

#include "gridlane/lanes/lane_solver.hpp"
#include "gridlane/parallel/lane_complex.hpp"

GRIDLANE_BEGIN_TARGET

// Dead buses and unsolved lanes hold NaN, which loses every comparison here and so drops out.
class LaneSummarizer {
 public:
  // Without criteria, every bus counts, and every branch has its own rating.
  LaneSummarizer(const Model& model, const Criteria* criteria)
      : model_(model), grid_(*model.grid), criteria_(criteria), place_(grid_.branches.size(), -1) {
    // In the order of the buses, so that the voltages are read nearly in sequence.
    std::vector<int> next(grid_.size() + 1, 0);
    const auto first_bus = [&](int k) { return std::min(grid_.branches[k].from, grid_.branches[k].to); };
    const int count = static_cast<int>(grid_.branches.size());
    const auto may_carry = [&](int k) { return grid_.branches[k].in_service || grid_.branches[k].spare; };
    for (int k = 0; k < count; ++k) next[first_bus(k) + 1] += may_carry(k);
    for (int bus = 0; bus < grid_.size(); ++bus) next[bus + 1] += next[bus];
    lines_.resize(next.back());
    sketches_.resize(next.back());
    for (int k = 0; k < count; ++k) {
      if (!may_carry(k)) continue;
      const Branch& b = grid_.branches[k];
      const double rating = criteria ? criteria->rating[k] : b.rating;
      const double scale = std::isinf(rating) ? kNaN : 1 / (rating * rating);
      const int place = place_[k] = next[first_bus(k)]++;
      sketches_[place] = sketch_of(k, std::isinf(rating) ? 0 : scale);
      lines_[place] = {b.from_sum, b.ft,          b.to_sum,
                       b.tf,       scale,         1 / (b.to_rating_ratio * b.to_rating_ratio),
                       k,          b.device >= 0, b.rates_current};
    }
  }

  [[nodiscard]] const Criteria* criteria() const { return criteria_; }

  // `settings` is per lane; empty ones are the stored ones.
  void summarize(const Two<Wide>* voltage, std::span<const std::span<const double>> settings,
                 const SummaryRequest& request, std::span<Summary> summaries) {
    for (std::size_t lane = 0; lane < request.outages.size(); ++lane) {
      for (const int k : request.outages[lane]->closed_branches) set_open(k, 1U << lane, 0);
      for (const int k : request.outages[lane]->branches) set_open(k, 1U << lane, ~0U);
    }
    const Wide peak = summarize_buses(voltage, request.readings, summaries);
    summarize_branches(voltage, settings, peak, request.readings, summaries);
    if (request.readings)
      read_interfaces(voltage, settings, static_cast<int>(summaries.size()), *request.readings);
    for (const Outage* outage : request.outages) {
      for (const int k : outage->closed_branches) set_open(k, ~0U, as_in_model(k));
      for (const int k : outage->branches) set_open(k, ~0U, as_in_model(k));
    }
  }

 private:
  struct Line {
    Complex from_sum, ft, to_sum, tf;
    double inverse_square_rating, to_end_weight;
    int row;
    bool has_device, rates_current;
  };

  // All that most lines need. A plain one loses g |drop|^2 in its series admittance, and (a + b)^2 <= 1.1 a^2
  // + 11 b^2 bounds its current: (|I| / rating)^2 <= by_drop |drop|^2 + by_voltage |V|^2, with a margin for
  // rounding.
  struct Sketch {
    double conductance;  // NaN unless the line is plain: no device, shift or lossy shunt
    double inverse_tap;
    float by_drop, by_voltage;
    int from, to, row;
    LaneSet open;  // as a float, a member's bits are a NaN
  };

  struct Largest {
    GRIDLANE_INLINE void offer(const Wide& x, int element) {
      const Doubles label = spread(element).low;
      at = {x.low > value.low ? label : at.low, x.high > value.high ? label : at.high};
      value = {x.low > value.low ? x.low : value.low, x.high > value.high ? x.high : value.high};
    }
    Wide value, at;
  };

  [[nodiscard]] LaneSet as_in_model(int branch) const {
    return model_.branch_closed[branch] ? 0 : ~LaneSet{0};
  }

  void set_open(int branch, LaneSet lanes, LaneSet open) {
    if (place_[branch] < 0) return;
    LaneSet& now = sketches_[place_[branch]].open;
    now = (now & ~lanes) | (open & lanes);
  }

  [[nodiscard]] Sketch sketch_of(int row, double inverse_square_rating) const {
    const Branch& b = grid_.branches[row];
    const bool plain = b.device < 0 && b.shift == 0 && b.from_shunt.real() == 0 && b.to_shunt.real() == 0 &&
                       b.to_rating_ratio == 1;
    const double inverse_tap = 1 / b.tap;
    const Complex charging(0, b.charging / 2);
    const double series = squared(b.series) * std::max(inverse_tap * inverse_tap, 1.0);
    const double shunt = std::max(squared(charging * inverse_tap * inverse_tap + b.from_shunt),
                                  squared(charging + b.to_shunt));
    return {plain ? b.series.real() : kNaN,
            inverse_tap,
            static_cast<float>(1.11 * series * inverse_square_rating),
            static_cast<float>(11.1 * shunt * inverse_square_rating),
            b.from,
            b.to,
            row,
            as_in_model(row)};
  }

  GRIDLANE_INLINE static Largest none_yet() { return {spread(-kInfinity), spread(-1)}; }

  // Notes the roots of those squares for which `beyond` is positive.
  GRIDLANE_INLINE static void note(const Wide& square, const Wide& beyond, int quantity, int lanes,
                                   Readings& readings) {
    LaneSet passed = lanes_where(narrow(beyond) > 0) & ((1U << lanes) - 1);
    for (; passed != 0; passed &= passed - 1) {
      const int lane = std::countr_zero(passed);
      readings.found.push_back({lane, quantity, std::sqrt(square.get(lane))});
    }
  }

  GRIDLANE_INLINE static Wide larger(const Wide& x, const Wide& unless_nan) {
    return {x.low > unless_nan.low ? x.low : unless_nan.low,
            x.high > unless_nan.high ? x.high : unless_nan.high};
  }

  GRIDLANE_INLINE static Wide plus_unless_nan(const Wide& sum, const Wide& x) {
    return {x.low == x.low ? sum.low + x.low : sum.low, x.high == x.high ? sum.high + x.high : sum.high};
  }

  // Returns the highest |V|^2 of all buses, monitored or not; minus infinity in a lane that is not solved.
  Wide summarize_buses(const Two<Wide>* voltage, Readings* readings, std::span<Summary> summaries) const {
    const int lanes = static_cast<int>(summaries.size());
    Largest highest = none_yet();
    Largest lowest = none_yet();
    Wide unmonitored = spread(-kInfinity);
    for (int bus = 0; bus < grid_.size(); ++bus) {
      const Wide square = inner(voltage[bus], voltage[bus]);
      if (criteria_ && !criteria_->monitored[bus]) {
        unmonitored = larger(square, unmonitored);
        continue;
      }
      const int row = grid_.pattern.file_row[bus];
      highest.offer(square, row);
      lowest.offer(0.0 - square, row);
      if (!readings) continue;
      const auto [low, high] = readings->gates[bus];
      note(square, larger(low * low - square, square - spread(high * high)), bus, lanes, *readings);
    }
    for (int lane = 0; lane < lanes; ++lane) {
      summaries[lane] = {};
      if (highest.at.get(lane) < 0) continue;
      summaries[lane].min_vm = std::sqrt(-lowest.value.get(lane));
      summaries[lane].max_vm = std::sqrt(highest.value.get(lane));
      summaries[lane].min_bus = static_cast<std::int64_t>(lowest.at.get(lane));
      summaries[lane].max_bus = static_cast<std::int64_t>(highest.at.get(lane));
    }
    return larger(highest.value, unmonitored);
  }

  // The currents into a branch whose device may stand differently in each lane.
  [[gnu::noinline]] Two<Two<Wide>> currents_at_settings(const Line& line,
                                                        std::span<const std::span<const double>> settings,
                                                        const Two<Wide>& from, const Two<Wide>& to,
                                                        Two<Wide> drop, Two<Wide> into_from,
                                                        Two<Wide> into_to) const {
    const int device = grid_.branches[line.row].device;
    for (int lane = 0; lane < kLanes && !settings[lane].empty(); ++lane) {
      if (settings[lane][device] == grid_.devices[device].stored) continue;
      const Branch branch = branch_with(grid_, line.row, settings[lane]);
      const auto get = [lane](const Two<Wide>& x) { return Complex(x.first.get(lane), x.second.get(lane)); };
      const auto set = [lane](Two<Wide>& x, Complex value) {
        x.first.set(lane, value.real());
        x.second.set(lane, value.imag());
      };
      set(into_from, branch.from_sum * get(from) + branch.ft * get(drop));
      set(into_to, branch.to_sum * get(to) - branch.tf * get(drop));
    }
    return {into_from, into_to};
  }

  // V_to - ratio V_from; NaN in the lanes where the branch is open.
  GRIDLANE_INLINE static Two<Wide> drop_across(const Sketch& sketch, const Two<Wide>* voltage,
                                               double ratio = 1) {
    const Two<Wide>& from = voltage[sketch.from];
    const Two<Wide>& to = voltage[sketch.to];
    Two<Wide> drop{to.first - ratio * from.first, to.second - ratio * from.second};
    if (sketch.open != 0) [[unlikely]]
      drop.first = drop.first + widen(Floats(members(sketch.open)));
    return drop;
  }

  // Into the from end, and into the to end.
  GRIDLANE_INLINE Two<Two<Wide>> currents(const Line& line, std::span<const std::span<const double>> settings,
                                          const Two<Wide>& from, const Two<Wide>& to,
                                          const Two<Wide>& drop) const {
    const Two<Wide> into_from = plus_product(product(line.from_sum, from), line.ft, drop);
    const Two<Wide> into_to = plus_product(product(line.to_sum, to), -line.tf, drop);
    if (line.has_device && !settings[0].empty()) [[unlikely]]
      return currents_at_settings(line, settings, from, to, drop, into_from, into_to);
    return {into_from, into_to};
  }

  void summarize_branches(const Two<Wide>* voltage, std::span<const std::span<const double>> settings,
                          const Wide& highest_square, Readings* readings,
                          std::span<Summary> summaries) const {
    const int lanes = static_cast<int>(summaries.size());
    const Allowed* const gates = readings ? &readings->gates[criteria_->first_branch] : nullptr;
    constexpr int kAhead = 12;
    Largest worst = none_yet();
    Wide loss{};
    const Floats peak = narrow(larger(highest_square, spread(1)));
    Floats worst_square{};
    const auto square_gate = [&](int row) { return gates ? gates[row].high * gates[row].high : kInfinity; };
    for (const Sketch *sketch = sketches_.data(), *end = sketch + sketches_.size(); sketch != end; ++sketch) {
      const Sketch& ahead = *std::min(sketch + kAhead, end - 1);
      prefetch(voltage[std::max(ahead.from, ahead.to)]);
      if (gates) prefetch(gates[ahead.row]);
      const bool plain = !std::isnan(sketch->conductance);
      if (plain) {
        const Two<Wide> drop = drop_across(*sketch, voltage, sketch->inverse_tap);
        const Wide square_drop = inner(drop, drop);
        loss = loss + sketch->conductance * larger(square_drop, Wide{});
        if (sketch->by_drop == 0) continue;
        const Floats bound = peak * (sketch->by_drop * narrow(square_drop) + sketch->by_voltage * peak);
        const Ints of_note =
            (bound >= worst_square) | (bound >= static_cast<float>(square_gate(sketch->row)));
        if ((lanes_where(of_note) & ((1U << lanes) - 1)) == 0) continue;
      }
      const Line& line = lines_[sketch - sketches_.data()];
      const Two<Wide>& from = voltage[sketch->from];
      const Two<Wide>& to = voltage[sketch->to];
      const auto [into_from, into_to] = currents(line, settings, from, to, drop_across(*sketch, voltage));
      if (!plain) loss = plus_unless_nan(loss, inner(from, into_from) + inner(to, into_to));
      if (std::isnan(line.inverse_square_rating)) continue;
      Wide a = inner(into_from, into_from);
      Wide b = line.to_end_weight * inner(into_to, into_to);
      if (!line.rates_current) {
        a = a * inner(from, from);
        b = b * inner(to, to);
      }
      const Wide square = line.inverse_square_rating * larger(a, b);
      worst.offer(square, line.row);
      worst_square = narrow(worst.value);
      if (readings)
        note(square, square - spread(square_gate(line.row)), criteria_->first_branch + line.row, lanes,
             *readings);
    }
    for (int lane = 0; lane < lanes; ++lane) {
      if (highest_square.get(lane) >= 0) summaries[lane].loss = loss.get(lane) * grid_.base_mva;
      if (worst.at.get(lane) < 0) continue;
      summaries[lane].max_loading = std::sqrt(worst.value.get(lane));
      summaries[lane].worst_branch = static_cast<std::int64_t>(worst.at.get(lane));
    }
  }

  void read_interfaces(const Two<Wide>* voltage, std::span<const std::span<const double>> settings, int lanes,
                       Readings& readings) const {
    for (int k = 0; k < std::ssize(criteria_->interfaces); ++k) {
      Wide sum{};
      for (const auto& [branch, at_to_end] : criteria_->interfaces[k]) {
        if (place_[branch] < 0) continue;
        const Sketch& sketch = sketches_[place_[branch]];
        const Two<Wide>& from = voltage[sketch.from];
        const Two<Wide>& to = voltage[sketch.to];
        const auto [into_from, into_to] =
            currents(lines_[place_[branch]], settings, from, to, drop_across(sketch, voltage));
        sum = plus_unless_nan(sum, at_to_end ? inner(to, into_to) : inner(from, into_from));
      }
      for (int lane = 0; lane < lanes; ++lane)
        readings.offer(lane, criteria_->first_interface + k, sum.get(lane) * grid_.base_mva);
    }
  }

  const Model& model_;
  const Grid& grid_;
  const Criteria* criteria_;
  std::vector<int> place_;  // per branch: in `sketches_` and `lines_`, or -1
  std::vector<Sketch> sketches_;
  std::vector<Line> lines_;
};

GRIDLANE_END_TARGET
