// Extreme voltages, losses, loadings and violations of the voltages in the lanes. Only for *_kernels.cpp
// files.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>
#include <vector>

#include "gridlane/lanes/lane_solver.hpp"
#include "gridlane/parallel/lane_complex.hpp"

GRIDLANE_BEGIN_TARGET

// Dead buses and unsolved lanes hold NaN, which loses every comparison here and so drops out.
class LaneSummarizer {
 public:
  explicit LaneSummarizer(const Model& model) : grid_(*model.grid), open_in_(grid_.branches.size(), 0) {
    // In the order of the buses, so that the voltages are read nearly in sequence.
    std::vector<int> next(grid_.size() + 1, 0);
    const auto first_bus = [&](int k) { return std::min(grid_.branches[k].from, grid_.branches[k].to); };
    const int count = static_cast<int>(grid_.branches.size());
    for (int k = 0; k < count; ++k) next[first_bus(k) + 1] += model.branch_on[k];
    for (int bus = 0; bus < grid_.size(); ++bus) next[bus + 1] += next[bus];
    lines_.resize(next.back());
    sketches_.resize(next.back());
    for (int k = 0; k < count; ++k) {
      if (!model.branch_on[k]) continue;
      const Branch& b = grid_.branches[k];
      const double scale = std::isinf(b.rating) ? kNaN : 1 / (b.rating * b.rating);
      const bool plain = b.device < 0 && b.ft == b.tf && b.from_sum.real() == 0 && b.to_sum.real() == 0;
      const double charging = std::max(squared(b.from_sum), squared(b.to_sum));
      const auto scaled = [&](double x) { return std::isinf(b.rating) ? 0 : static_cast<float>(x * scale); };
      const int place = next[first_bus(k)]++;
      sketches_[place] = {plain ? -b.ft.real() : kNaN,
                          scaled(1.11 * squared(b.ft)),
                          scaled(11.1 * charging),
                          b.from,
                          b.to,
                          k};
      lines_[place] = {b.from_sum, b.ft, b.to_sum, b.tf, scale, k, b.device >= 0, b.rates_current};
    }
  }

  // `settings` is per lane; empty ones are the stored ones.
  void summarize(const Two<Wide>* voltage, std::span<const std::span<const double>> settings,
                 const SummaryRequest& request, std::span<Summary> summaries) {
    for (std::size_t lane = 0; lane < request.outages.size(); ++lane) {
      for (const int k : request.outages[lane]->branches) open_in_[k] |= 1U << lane;
    }
    summarize_buses(voltage, request, summaries);
    summarize_branches(voltage, settings, request, summaries);
    for (const Outage* outage : request.outages) {
      for (const int k : outage->branches) open_in_[k] = 0;
    }
  }

 private:
  struct Line {
    Complex from_sum, ft, to_sum, tf;
    double inverse_square_rating;
    int row;
    bool has_device, rates_current;
  };

  // All that most lines need. A plain one loses g |drop|^2, and (a + b)^2 <= 1.1 a^2 + 11 b^2 bounds its
  // current: (|I| / rating)^2 <= by_drop |drop|^2 + by_voltage |V|^2, with a margin for rounding.
  struct Sketch {
    double conductance;  // NaN unless the line is plain: no tap, shift or lossy shunt
    float by_drop, by_voltage;
    int from, to, row;
  };

  struct Largest {
    GRIDLANE_INLINE void offer(const Wide& x, int element) {
      const Doubles label = spread(element).low;
      at = {x.low > value.low ? label : at.low, x.high > value.high ? label : at.high};
      value = {x.low > value.low ? x.low : value.low, x.high > value.high ? x.high : value.high};
    }
    Wide value, at;
  };

  GRIDLANE_INLINE static Largest none_yet() { return {spread(-kInfinity), spread(-1)}; }

  GRIDLANE_INLINE static void report(const Wide& square, double threshold, ViolationKind kind, int element,
                                     int lanes, std::vector<Violation>& violations) {
    const double sign = kind == ViolationKind::kUndervoltage ? -1 : 1;
    const Wide margin = threshold * threshold - square;
    LaneSet beyond = lanes_where(static_cast<float>(sign) * narrow(margin) < 0) & ((1U << lanes) - 1);
    for (int lane = 0; beyond != 0; ++lane, beyond >>= 1) {
      if (beyond & 1) violations.push_back({lane, element, std::sqrt(square.get(lane)), kind});
    }
  }

  void summarize_buses(const Two<Wide>* voltage, const SummaryRequest& request,
                       std::span<Summary> summaries) const {
    const int lanes = static_cast<int>(summaries.size());
    Largest highest = none_yet();
    Largest lowest = none_yet();
    for (int bus = 0; bus < grid_.size(); ++bus) {
      const int row = grid_.pattern.file_row[bus];
      const Wide square = inner(voltage[bus], voltage[bus]);
      highest.offer(square, row);
      lowest.offer(0.0 - square, row);
      if (const Thresholds* limits = request.thresholds) {
        report(square, limits->vm_low[bus], ViolationKind::kUndervoltage, row, lanes, *request.violations);
        report(square, limits->vm_high[bus], ViolationKind::kOvervoltage, row, lanes, *request.violations);
      }
    }
    for (int lane = 0; lane < lanes; ++lane) {
      summaries[lane] = {};
      if (highest.at.get(lane) < 0) continue;
      summaries[lane].min_vm = std::sqrt(-lowest.value.get(lane));
      summaries[lane].max_vm = std::sqrt(highest.value.get(lane));
      summaries[lane].min_bus = static_cast<std::int64_t>(lowest.at.get(lane));
      summaries[lane].max_bus = static_cast<std::int64_t>(highest.at.get(lane));
    }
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

  void summarize_branches(const Two<Wide>* voltage, std::span<const std::span<const double>> settings,
                          const SummaryRequest& request, std::span<Summary> summaries) const {
    const int lanes = static_cast<int>(summaries.size());
    Largest worst = none_yet();
    Wide loss{};
    const auto add_loss = [&](const Wide& lost) {
      loss = {lost.low == lost.low ? loss.low + lost.low : loss.low,
              lost.high == lost.high ? loss.high + lost.high : loss.high};
    };
    Floats peak{};  // at least 1 and every |V|^2
    for (int lane = 0; lane < lanes; ++lane)
      peak[lane] = static_cast<float>(std::fmax(1, summaries[lane].max_vm * summaries[lane].max_vm));
    Floats of_note{};  // a lower squared loading is neither the worst nor an overload
    for (const Sketch& sketch : sketches_) {
      const Two<Wide>& from = voltage[sketch.from];
      const Two<Wide>& to = voltage[sketch.to];
      Two<Wide> drop{to.first - from.first, to.second - from.second};
      if (const LaneSet open = open_in_[sketch.row]) drop.first = drop.first + widen(Floats(members(open)));
      const bool plain = !std::isnan(sketch.conductance);
      if (plain) {
        const Wide square_drop = inner(drop, drop);
        add_loss(sketch.conductance * square_drop);
        if (sketch.by_drop == 0) continue;
        const Floats bound = peak * (sketch.by_drop * narrow(square_drop) + sketch.by_voltage * peak);
        if ((lanes_where(bound >= of_note) & ((1U << lanes) - 1)) == 0) continue;
      }
      const Line& line = lines_[&sketch - sketches_.data()];
      Two<Wide> into_from = plus_product(product(line.from_sum, from), line.ft, drop);
      Two<Wide> into_to = plus_product(product(line.to_sum, to), -line.tf, drop);
      if (line.has_device && !settings[0].empty()) [[unlikely]] {
        const Two<Two<Wide>> moved = currents_at_settings(line, settings, from, to, drop, into_from, into_to);
        into_from = moved.first;
        into_to = moved.second;
      }
      if (!plain) add_loss(inner(from, into_from) + inner(to, into_to));
      if (std::isnan(line.inverse_square_rating)) continue;
      Wide a = inner(into_from, into_from);
      Wide b = inner(into_to, into_to);
      if (!line.rates_current) {
        a = a * inner(from, from);
        b = b * inner(to, to);
      }
      const Wide square =
          line.inverse_square_rating * Wide{a.low > b.low ? a.low : b.low, a.high > b.high ? a.high : b.high};
      worst.offer(square, line.row);
      of_note = narrow(worst.value);
      of_note = of_note < 1 ? of_note : 1;
      if (const Thresholds* limits = request.thresholds) {
        report(square, limits->loading[line.row], ViolationKind::kOverload, line.row, lanes,
               *request.violations);
      }
    }
    for (int lane = 0; lane < lanes; ++lane) {
      if (summaries[lane].min_bus >= 0) summaries[lane].loss = loss.get(lane) * grid_.base_mva;
      if (worst.at.get(lane) < 0) continue;
      summaries[lane].max_loading = std::sqrt(worst.value.get(lane));
      summaries[lane].worst_branch = static_cast<std::int64_t>(worst.at.get(lane));
    }
  }

  const Grid& grid_;
  std::vector<Sketch> sketches_;
  std::vector<Line> lines_;
  std::vector<LaneSet> open_in_;  // per branch; as a float, a member's bits are a NaN
};

GRIDLANE_END_TARGET
