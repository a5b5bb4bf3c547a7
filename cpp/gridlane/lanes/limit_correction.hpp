// Steps for flipped sources, without new factors. Only for *_kernels.cpp files.
//
// A flipped source needs its other equation (Q for the magnitude, or the reverse), which the lane's matrix
// lacks. But the right-hand side of the equation that it does have is then free, and is chosen so that the
// other equation holds. The choice comes from the anchor's reactive model, which is small enough to factorise
// for each lane. There a bus whose magnitude is held is tied to ground by a huge weight. The model's errors
// only slow the convergence.
#pragma once

#include <vector>

#include "gridlane/lanes/bus_roles.hpp"
#include "gridlane/lanes/sources.hpp"
#include "gridlane/linalg/lane_laplacian.hpp"
#include "gridlane/linalg/low_rank.hpp"

GRIDLANE_BEGIN_TARGET

using LaneUpdate = LowRankUpdate<float, Floats, 4>;

class LimitCorrection {
 public:
  LimitCorrection(const Model& model, LaneSources& sources, const LaneRoles& roles, LaneUpdate& update)
      : model_(model),
        pattern_(model.grid->pattern),
        lanes_(sources),
        roles_(roles),
        update_(update),
        reactive_(pattern_),
        work_(model.size() + model.slack_groups.size()),
        magnitudes_(model.size()) {}

  void use(const Anchor& anchor) {
    anchor_ = &anchor;
    of_anchor_ = &anchor.reactive();
    reactive_.use(of_anchor_->matrix);
  }

  void start(std::span<const LaneCase> cases) {
    reactive_.restore();
    bool flipped = false;
    for (int lane = 0; lane < std::ssize(cases); ++lane) {
      const NetworkChange* change = cases[lane].change;
      if (!change) continue;
      const auto weaken = [&](int k, float sign) {
        const Branch& branch = model_.grid->branches[k];
        reactive_.weaken(branch.from, branch.to, lane, sign * of_anchor_->branch_weights[k]);
      };
      for (const int k : change->opened_branches) weaken(k, +1);
      for (const int k : change->closed_branches) weaken(k, -1);
      for (const int bus : change->dead_buses) reactive_.ground(bus, lane);
      flipped = flipped || change->new_reference >= 0 || change->lost_units_in_matrix;
    }
    paths_.clear();
    if (flipped) plan(~0U);
  }

  // Lists the sources whose steps must be amended in these lanes, and their paths in the elimination tree.
  void plan(LaneSet lanes) {
    paths_.clear();
    sources_.clear();
    groups_.clear();
    for (int s = 0; s < std::ssize(lanes_.sources); ++s) {
      const Source& source = model_.sources[s];
      if (source.group >= 0) continue;
      reactive_.tie(source.bus, ~lanes_.sources[s].limited());
      if ((amended(lanes_.sources[s]) & lanes) == 0) continue;
      sources_.push_back(s);
      add_with_neighbours(source.bus);
    }
    for (int k = 0; k < std::ssize(lanes_.groups); ++k) {
      const RegulationGroup& group = model_.groups[k];
      reactive_.tie(group.bus, lanes_.groups[k].regulates);
      if ((amended(lanes_.groups[k]) & lanes) == 0) continue;
      groups_.push_back(k);
      add_with_neighbours(group.bus);
      for (const int s : group.sources) paths_.add(pattern_, model_.sources[s].bus);
    }
    if (paths_.buses().empty()) return;
    for (const int bus : update_.buses()) paths_.add(pattern_, bus);
    paths_.sort();
    if (!groups_.empty()) find_influences();
  }

  // Amends the forward-substituted mismatch `y`. Only the buses on the paths from the amended sources to the
  // root matter, in every substitution.
  void correct(Two<Floats>* y) {
    if (paths_.buses().empty()) return;
    predict_step(y);
    for (const int s : sources_) magnitudes_[model_.sources[s].bus].value = unmet(s);
    for (const int k : groups_) add_unmet_of_group(k);
    reactive_.solve(paths_, magnitudes_.data());

    for (const int bus : paths_.buses()) store(work_[bus], Two<Floats>{});
    for (const int s : sources_) amend(s);
    for (const int k : groups_) amend_group(k);
    add_substituted_amendments(y);
  }

 private:
  static constexpr float kLeastInfluence = 0.02F;

  [[nodiscard]] static LaneSet amended(const SourceLanes& source) {
    return source.flipped() | source.switched;
  }
  [[nodiscard]] static LaneSet amended(const GroupLanes& group) { return group.flipped | group.switched; }

  void add_with_neighbours(int bus) {
    paths_.add(pattern_, bus);
    for (const int other : pattern_.neighbours.row(bus)) paths_.add(pattern_, other);
  }

  // Fills `work_` with the step that `y` would give.
  void predict_step(const Two<Floats>* y) {
    const Triangle<float> upper(pattern_.upper, anchor_->factors().upper);
    const BorderFactors& borders = anchor_->borders();
    for (auto bus = paths_.buses().rbegin(); bus != paths_.buses().rend(); ++bus) {
      const Two<Floats> own = borders.count() > 0 ? less_border(borders.column[*bus], y[*bus], y) : y[*bus];
      store(work_[*bus], upper.reduce_backward(*bus, own, work_.data()));
      magnitudes_[*bus].value = Floats{};
    }
  }

  // With a_j = V_i conj(Y_ij V_j):  dQ_i = sum_j (Im a_j (v_j - v_i) - Re a_j (angle_j - angle_i)) + slope_i
  // v_i.
  GRIDLANE_INLINE Floats predicted_output(int bus) const {
    const Two<Floats>& own = work_[bus];
    const auto through = [&](std::complex<float> a, int other) {
      return a.imag() * (work_[other].second - own.second) - a.real() * (work_[other].first - own.first);
    };
    Floats sum = of_anchor_->slopes[bus] * own.second;
    for (int k = pattern_.neighbours.start[bus]; k < pattern_.neighbours.start[bus + 1]; ++k)
      sum += through(anchor_->couplings()[k], pattern_.neighbours.column[k]);
    if (!(roles_.data()[bus] & kPatched)) return sum;
    for (const LaneChange& change : roles_.patch(bus).changes) {
      const Floats lost = through(change.coupling, change.other) + 2 * change.flow.imag() * own.second;
      sum = members(1U << change.lane) ? sum - lost : sum;
    }
    return sum;
  }

  // The mismatch that a source would have after the unamended step, as a right-hand side of the reactive
  // model. That step does nothing for a source that has just flipped back.
  GRIDLANE_INLINE Floats unmet(int s) const {
    const SourceLanes& source = lanes_.sources[s];
    const int bus = model_.sources[s].bus;
    const Ints flipped = members(source.flipped());
    const Floats of_output =
        off_limit(source) - (flipped & members(source.limited()) ? predicted_output(bus) : 0);
    const Floats of_magnitude =
        LaneLaplacian::kTie * (source.voltage_gap - (flipped ? work_[bus].second : 0));
    return members(amended(source)) ? (members(source.limited()) ? of_output : of_magnitude) : 0;
  }

  GRIDLANE_INLINE void amend(int s) {
    const SourceLanes& source = lanes_.sources[s];
    const int bus = model_.sources[s].bus;
    Floats amendment = magnitudes_[bus].value;
    if ((source.limited_in_matrix & amended(source)) != 0)
      amendment = members(source.limited_in_matrix) ? reactive_.outflow(bus, magnitudes_.data()) : amendment;
    work_[bus].second = members(amended(source)) ? amendment : 0;
  }

  // A member at a limit needs the Mvar that take it there, and each other one those that restore its share.
  void add_unmet_of_group(int k) {
    const RegulationGroup& data = model_.groups[k];
    const GroupLanes& group = lanes_.groups[k];
    const Floats more_output = static_cast<float>(kGroupUnit) * work_[data.node].first;
    const auto predicted = [&](int s) {
      const MemberLanes& member = lanes_.in_groups[s];
      return member.right_side +
             (members(lanes_.sources[s].limited_in_matrix) ? 0 : member.share_in_matrix * more_output);
    };
    const auto beyond_share = [&](int s) { return predicted(s) - lanes_.in_groups[s].shortfall; };
    const Floats level = lanes_.per_free_share(k, beyond_share);
    for (const int s : data.sources) {
      const SourceLanes& source = lanes_.sources[s];
      MemberLanes& member = lanes_.in_groups[s];
      const Floats left = members(source.limited()) ? off_limit(source) - predicted(s)
                                                    : narrow(member.share) * level - beyond_share(s);
      member.amendment = members(amended(group)) ? left : 0;
      magnitudes_[model_.sources[s].bus].value += member.amendment;
    }
    const Floats gap = group.voltage_gap - work_[data.bus].second;
    magnitudes_[data.bus].value += members(amended(group) & group.regulates) ? LaneLaplacian::kTie * gap : 0;
  }

  // The Mvar that the reactive model needs at the held bus must come from the members that regulate.
  void amend_group(int k) {
    const RegulationGroup& data = model_.groups[k];
    const GroupLanes& group = lanes_.groups[k];
    const Floats more_output = tie_supply(k) / group.influence;
    for (const int s : data.sources) {
      const MemberLanes& member = lanes_.in_groups[s];
      const Ints shares = members(amended(group) & ~lanes_.sources[s].limited());
      work_[model_.sources[s].bus].second =
          member.amendment + (shares ? narrow(member.share) * more_output : 0);
    }
    work_[data.node].first =
        members(amended(group) & group.regulates_in_matrix) ? magnitudes_[data.bus].value : 0;
  }

  GRIDLANE_INLINE Floats tie_supply(int k) const {
    const int bus = model_.groups[k].bus;
    const int own = model_.source_at[bus];
    const bool is_member = own >= 0 && model_.sources[own].group == k;
    return reactive_.outflow(bus, magnitudes_.data()) -
           (is_member ? lanes_.in_groups[own].amendment : Floats{});
  }

  // GroupLanes::influence. Behind its own transformer, all of a unit's reactive power reaches the held bus.
  // In a mesh, some goes elsewhere.
  void find_influences() {
    for (const int bus : paths_.buses()) magnitudes_[bus].value = Floats{};
    for (const int k : groups_) {
      for (const int s : model_.groups[k].sources) {
        MemberLanes& member = lanes_.in_groups[s];
        member.amendment =
            members(amended(lanes_.groups[k]) & ~lanes_.sources[s].limited()) ? narrow(member.share) : 0;
        magnitudes_[model_.sources[s].bus].value = member.amendment;
      }
    }
    reactive_.solve(paths_, magnitudes_.data());
    for (const int k : groups_) {
      const Floats influence = -tie_supply(k);
      lanes_.groups[k].influence = influence > kLeastInfluence ? influence : kLeastInfluence;
    }
  }

  void add_substituted_amendments(Two<Floats>* y) {
    substitute_forward_along(anchor_->factors(), paths_.buses(), work_.data());
    std::fill(work_.begin() + pattern_.size, work_.end(), Two<Floats>{});
    if (anchor_->borders().count() > 0) substitute_borders(anchor_->borders(), paths_.buses(), work_.data());
    update_.correct(work_.data());
    const auto add = [&](std::size_t i) {
      y[i] = {y[i].first + work_[i].first, y[i].second + work_[i].second};
    };
    for (const int bus : paths_.buses()) add(bus);
    for (std::size_t border = pattern_.size; border < work_.size(); ++border) add(border);
  }

  const Model& model_;
  const Pattern& pattern_;
  LaneSources& lanes_;
  const LaneRoles& roles_;
  LaneUpdate& update_;
  const Anchor* anchor_ = nullptr;
  const ReactiveModel* of_anchor_ = nullptr;
  std::vector<int> sources_, groups_;  // those that are flipped or have just switched, in any lane
  TreePaths paths_;
  LaneLaplacian reactive_;
  LaneArray<Two<Floats>> work_;
  LaneArray<One<Floats>> magnitudes_;
};

GRIDLANE_END_TARGET
