// Reactive limits in the lanes, without new factors. Only for *_kernels.cpp files.
//
// Each lane starts with the anchor's sources at their limits, and "flips" a few. A flipped source needs its
// other equation (Q for the magnitude, or the reverse), which the shared matrix lacks. But the right-hand
// side of the equation that it does have is then free, and a small dense system per lane chooses those free
// values so that the other equations hold.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <vector>

#include "gridlane/linalg/lane_substitution.hpp"
#include "gridlane/linalg/tree_paths.hpp"
#include "gridlane/parallel/memory.hpp"
#include "gridlane/powerflow/lane_flips.hpp"
#include "gridlane/powerflow/lane_solver.hpp"

namespace gridlane::GRIDLANE_TARGET {

struct alignas(kVectorBytes) SourceLanes {
  Floats below_upper, below_lower, voltage_gap, unmet;
  LaneSet at_upper, at_lower, limited_in_anchor, dead;
};

}  // namespace gridlane::GRIDLANE_TARGET

GRIDLANE_BEGIN_TARGET

class LaneLimits {
 public:
  LaneLimits(const Model& model, const SolveOptions& options)
      : model_(model), options_(options), sources_(model.sources.size()), work_(model.size()) {}

  void start(const Anchor& anchor) {
    anchor_ = &anchor;
    for (std::size_t s = 0; s < sources_.size(); ++s) {
      const Limit limit = anchor.equations().state.limits[s];
      sources_[s].at_upper = limit == Limit::kUpper ? ~0U : 0;
      sources_[s].at_lower = limit == Limit::kLower ? ~0U : 0;
      sources_[s].limited_in_anchor = limit != Limit::kNone ? ~0U : 0;
    }
    for (FlipSystem& lane : lanes_) lane.clear();
  }

  // Takes note of a source's output and voltage gap. Returns the mismatch of its second equation.
  GRIDLANE_INLINE Floats observe(int s, const Wide& output, Floats voltage_gap, LaneSet dead) {
    SourceLanes& source = sources_[s];
    source.below_upper = narrow(model_.sources[s].q_max - output);
    source.below_lower = narrow(model_.sources[s].q_min - output);
    source.voltage_gap = voltage_gap;
    source.dead = dead;
    return mismatch(source);
  }

  // The lanes in which the shared matrix has the wrong equation for this source.
  [[nodiscard]] GRIDLANE_INLINE LaneSet flipped(int s) const {
    return (sources_[s].at_upper | sources_[s].at_lower) ^ sources_[s].limited_in_anchor;
  }

  // Switches what is overdue in these lanes, by the rule of `headroom`. Returns the lanes that changed, and
  // drops those whose dense system would grow too large.
  LaneSet switch_overdue(LaneSet& lanes) {
    const auto threshold = static_cast<float>(switch_threshold(options_.tolerance));
    LaneSet changed = 0;
    for (int s = 0; s < std::ssize(sources_); ++s) {
      const Source& data = model_.sources[s];
      if (!is_limited_by(options_.limits, model_, data)) continue;
      SourceLanes& source = sources_[s];
      const LaneSet live = lanes & ~source.dead;
      const LaneSet regulating = live & ~(source.at_upper | source.at_lower);
      const float allowance = threshold + static_cast<float>(model_.rounding_floor[data.bus]);
      const LaneSet to_upper = regulating & lanes_where(source.below_upper < -allowance);
      const LaneSet to_lower = regulating & lanes_where(source.below_lower > allowance);
      LaneSet returning = live & ((source.at_upper & lanes_where(source.voltage_gap < -threshold)) |
                                  (source.at_lower & lanes_where(source.voltage_gap > threshold)));
      if (data.q_min == data.q_max) returning = 0;
      source.at_upper = (source.at_upper | to_upper) & ~returning;
      source.at_lower = (source.at_lower | to_lower) & ~returning;
      const LaneSet switched = to_upper | to_lower | returning;
      for (LaneSet rest = switched; rest != 0; rest &= rest - 1) due_[std::countr_zero(rest)].push_back(s);
      changed |= switched;
    }
    // Lane by lane, while each one's matrix is in cache.
    for (int l = 0; l < kLanes; ++l) {
      if (lanes_[l].size() + std::ssize(due_[l]) > kMostFlips) {
        lanes &= ~(1U << l);
      } else {
        lanes_[l].toggle(*anchor_, due_[l], scratch_);
      }
      due_[l].clear();
    }
    if (changed != 0) find_paths(lanes);
    return changed;
  }

  // Amends the forward-substituted mismatch `y`.
  void correct(Two<Floats>* y, LaneSet active) {
    const auto flips = [&](int s) { return (flipped(s) & active) != 0; };
    int first = 0;
    while (first < std::ssize(sources_) && !flips(first)) ++first;
    if (first == std::ssize(sources_)) return;

    // Only the buses on the paths from flipped sources to the root matter, in both substitutions.
    const FactorsOf<float>& factors = anchor_->factors();
    const Triangle<float> upper(factors.pattern->upper, factors.upper);
    for (auto bus = paths_.buses().rbegin(); bus != paths_.buses().rend(); ++bus)
      store(work_[*bus], upper.reduce(*bus, y[*bus], work_.data()));
    for (int s = first; s < std::ssize(sources_); ++s) {
      if (!flips(s)) continue;
      Floats unmet = mismatch(sources_[s]);
      for (const auto& [bus, value] : anchor_->other_row(s)) {
        unmet -= static_cast<float>(value[0]) * work_[bus].first +
                 static_cast<float>(value[1]) * work_[bus].second;
      }
      sources_[s].unmet = unmet;
    }
    for (const int bus : paths_.buses()) store(work_[bus], Two<Floats>{});
    for (int l = 0; l < kLanes; ++l) {
      if (!(active >> l & 1)) continue;
      lanes_[l].solve([&](int s) { return sources_[s].unmet[l]; },
                      [&](int s, float value) { work_[model_.sources[s].bus].second[l] = value; }, scratch_);
    }
    for (const int bus : paths_.buses()) {
      const Two<Floats> change = times(factors.inverse_pivot[bus], work_[bus]);
      y[bus] = {y[bus].first + change.first, y[bus].second + change.second};
      for (int k = upper.start[bus]; k < upper.start[bus + 1]; ++k) {
        subtract_product(work_[upper.column[k]], factors.lower[factors.pattern->mirror[k]], change);
      }
    }
  }

 private:
  static constexpr int kMostFlips = 1500;  // 9 MB per lane

  GRIDLANE_INLINE static Floats mismatch(const SourceLanes& source) {
    return members(source.at_upper)   ? source.below_upper
           : members(source.at_lower) ? source.below_lower
                                      : source.voltage_gap;
  }

  void find_paths(LaneSet lanes) {
    paths_.clear();
    for (int s = 0; s < std::ssize(sources_); ++s) {
      if ((flipped(s) & lanes) == 0) continue;
      paths_.add(model_.grid->pattern, model_.sources[s].bus);
      for (const SparseEntry& entry : anchor_->other_row(s)) paths_.add(model_.grid->pattern, entry.bus);
    }
    paths_.sort();
  }

  const Model& model_;
  SolveOptions options_;
  const Anchor* anchor_ = nullptr;
  std::vector<SourceLanes> sources_;
  std::array<FlipSystem, kLanes> lanes_;
  LaneArray<Two<Floats>> work_;
  std::vector<One<Floats>> scratch_;
  TreePaths paths_;
  std::array<std::vector<int>, kLanes> due_;
};

GRIDLANE_END_TARGET
