// Reactive limits in the lanes, without new factors. Only for *_kernels.cpp files.
//
// Each lane starts with the anchor's sources at their limits, and "flips" a few. A flipped source needs its
// other equation (Q for the magnitude, or the reverse), which the shared matrix lacks. But the right-hand
// side of the equation that it does have is then free, and is chosen so that the other equation holds.
// The choice comes from the anchor's reactive model, which is small enough to factorise for each lane. Its
// errors only slow the convergence.
#pragma once

#include <vector>

#include "gridlane/linalg/lane_laplacian.hpp"
#include "gridlane/linalg/lane_substitution.hpp"
#include "gridlane/linalg/tree_paths.hpp"
#include "gridlane/parallel/memory.hpp"
#include "gridlane/powerflow/lane_solver.hpp"

namespace gridlane::GRIDLANE_TARGET {

struct alignas(kVectorBytes) SourceLanes {
  Floats below_upper, below_lower, voltage_gap;
  LaneSet at_upper, at_lower, limited_in_anchor, dead;
  LaneSet switched;  // since the last sweep, whose right-hand side is for the equation that it had then
};

}  // namespace gridlane::GRIDLANE_TARGET

GRIDLANE_BEGIN_TARGET

class LaneLimits {
 public:
  LaneLimits(const Model& model, const SolveOptions& options)
      : model_(model),
        options_(options),
        sources_(model.sources.size()),
        reactive_(model.grid->pattern),
        work_(model.size()),
        magnitudes_(model.size()) {}

  void start(const Anchor& anchor) {
    anchor_ = &anchor;
    for (std::size_t s = 0; s < sources_.size(); ++s) {
      const Limit limit = anchor.equations().state.limits[s];
      sources_[s].at_upper = limit == Limit::kUpper ? ~0U : 0;
      sources_[s].at_lower = limit == Limit::kLower ? ~0U : 0;
      sources_[s].limited_in_anchor = limit != Limit::kNone ? ~0U : 0;
    }
    reactive_.use(anchor.reactive());
    paths_.clear();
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

  // Switches what is overdue in these lanes, by the rule of `headroom`. Returns the lanes that changed.
  LaneSet switch_overdue(LaneSet lanes) {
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
      source.switched = to_upper | to_lower | returning;
      changed |= source.switched;
    }
    if (changed != 0) find_paths(lanes);
    return changed;
  }

  // Amends the forward-substituted mismatch `y`.
  void correct(Two<Floats>* y) {
    if (paths_.buses().empty()) return;

    // Only the buses on the paths from the amended sources to the root matter, in every substitution.
    const FactorsOf<float>& factors = anchor_->factors();
    const Triangle<float> upper(factors.pattern->upper, factors.upper);
    for (auto bus = paths_.buses().rbegin(); bus != paths_.buses().rend(); ++bus) {
      store(work_[*bus], upper.reduce(*bus, y[*bus], work_.data()));
      magnitudes_[*bus].value = Floats{};
    }
    for (const int s : amending_) magnitudes_[model_.sources[s].bus].value = unmet(s, work_.data());
    reactive_.solve(paths_, magnitudes_.data());

    for (const int bus : paths_.buses()) store(work_[bus], Two<Floats>{});
    for (const int s : amending_) {
      const int bus = model_.sources[s].bus;
      const Floats amendment =
          sources_[s].limited_in_anchor ? reactive_.outflow(bus, magnitudes_.data()) : magnitudes_[bus].value;
      work_[bus].second = members(amended(s)) ? amendment : Floats{};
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
  GRIDLANE_INLINE static Floats mismatch(const SourceLanes& source) {
    return members(source.at_upper)   ? source.below_upper
           : members(source.at_lower) ? source.below_lower
                                      : source.voltage_gap;
  }

  [[nodiscard]] GRIDLANE_INLINE LaneSet amended(int s) const { return flipped(s) | sources_[s].switched; }

  // What `step` would leave of a source's mismatch, as a right-hand side of the reactive model. If it has
  // just flipped back, the step leaves all of it.
  GRIDLANE_INLINE Floats unmet(int s, const Two<Floats>* step) const {
    const SourceLanes& source = sources_[s];
    Floats met{};
    for (const auto& [bus, value] : anchor_->other_row(s))
      met += static_cast<float>(value[0]) * step[bus].first + static_cast<float>(value[1]) * step[bus].second;
    const Floats left = members(amended(s)) ? mismatch(source) - (members(flipped(s)) ? met : 0) : 0;
    return members(source.at_upper | source.at_lower) ? left : LaneLaplacian::kTie * left;
  }

  void find_paths(LaneSet lanes) {
    const Pattern& pattern = model_.grid->pattern;
    paths_.clear();
    amending_.clear();
    for (int s = 0; s < std::ssize(sources_); ++s) {
      const int bus = model_.sources[s].bus;
      reactive_.tie(bus, ~(sources_[s].at_upper | sources_[s].at_lower));
      if ((amended(s) & lanes) == 0) continue;
      amending_.push_back(s);
      paths_.add(pattern, bus);
      for (int k = pattern.neighbours.start[bus]; k < pattern.neighbours.start[bus + 1]; ++k)
        paths_.add(pattern, pattern.neighbours.column[k]);
    }
    paths_.sort();
  }

  const Model& model_;
  SolveOptions options_;
  const Anchor* anchor_ = nullptr;
  std::vector<SourceLanes> sources_;
  std::vector<int> amending_;  // the sources that are flipped or have just switched, in any lane
  TreePaths paths_;
  LaneLaplacian reactive_;
  LaneArray<Two<Floats>> work_;
  LaneArray<One<Floats>> magnitudes_;
};

GRIDLANE_END_TARGET
