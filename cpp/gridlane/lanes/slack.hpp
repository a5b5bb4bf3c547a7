// The active power that balances each island, in the lanes. Only for *_kernels.cpp files.
//
// A slack group's unknown is a border of the anchor's factors. Each step's part of it goes straight into the
// lanes' injections, so the mismatch knows nothing of sharing.
#pragma once

#include <algorithm>
#include <array>
#include <span>
#include <utility>
#include <vector>

#include "gridlane/lanes/injections.hpp"

GRIDLANE_BEGIN_TARGET

class LaneSlack {
 public:
  LaneSlack(const Model& model, const SolveOptions& options)
      : model_(model),
        limited_(options.p_limits),
        unbalanced_(model.sources.size()),
        border_gap_(model.slack_groups.size()),
        level_(model.slack_groups.size()),
        kept_(level_.size()),
        gain_(level_.size()),
        lost_(level_.size()),
        sharing_(limited_ ? kLanes * model.slack_groups.size() : 0) {}

  [[nodiscard]] bool is_shared() const { return !model_.slack_groups.empty(); }

  void start(const Anchor& anchor, std::span<const LaneCase> cases, LaneInjections& injections) {
    anchor_ = &anchor;
    cases_ = cases;
    for (int k = 0; k < groups(); ++k) {
      const SlackGroup& group = model_.slack_groups[k];
      for (const SparseEntry& share : group.shares) injections.open(share.bus);
      border_gap_[k].value = Floats{};
      level_[k] = Wide{};
      take_out_lost_units(k);
      for (int lane = 0; limited_ && lane < std::ssize(cases); ++lane) {
        injections.open(reference_of(k, lane));
        SlackSharing& sharing = sharing_[k * kLanes + lane];
        sharing.assign(group, true, [&](int g) { return scheduled(g, lane); });
        for (const int g : lost_units(lane)) sharing.drop(g);
      }
      raise(k, spread(anchor.equations().state.shared[k]), injections, true);
    }
  }

  // Takes the P mismatch of a bus that is a reference in these lanes. Returns whether it must vanish.
  GRIDLANE_INLINE bool observe(int bus, LaneSet lanes, Floats gap) {
    unbalanced_[model_.source_at[bus]].value = gap;
    const int k = model_.slack_group_of[model_.island[bus]];
    if (k >= 0) border_gap_[k].value = members(lanes) ? gap : border_gap_[k].value;
    return k >= 0;
  }

  // Ends the forward substitution of `y`.
  void substitute(Two<Floats>* y) const {
    if (!is_shared()) return;
    for (int k = 0; k < groups(); ++k) y[model_.size() + k] = {border_gap_[k].value, Floats{}};
    substitute_borders(anchor_->borders(), anchor_->borders().row_buses, y);
  }

  void advance(const Two<Floats>* step, Floats length, Ints active, LaneInjections& injections) {
    for (int k = 0; k < groups(); ++k)
      raise(k, gain_[k] * widen(active ? length * step[model_.size() + k].first : Floats{}), injections,
            false);
  }

  // As State::shared has it.
  [[nodiscard]] double imbalance(int group, int lane) const {
    return level_[group].get(lane) * (limited_ ? 1 : kept_[group].get(lane));
  }

  // Calls visit(generator, its schedule, what it adds) for the units that take up a lane's imbalance.
  template <class Visit>
  void for_each_unit(int lane, const Visit& visit) const {
    const auto offer = [&](int g, double added) { visit(g, scheduled(g, lane), added); };
    const NetworkChange* change = cases_[lane].change;
    const std::span<const int> lost = lost_units(lane);
    const auto at_reference = [&](int bus, int slack) {
      const int k = model_.slack_group_of[model_.island[bus]];
      if (k < 0) return offer(slack, -unbalanced_[model_.source_at[bus]].value[lane]);
      if (limited_) {
        return sharing_[k * kLanes + lane].for_each_unit(slack, [&](int g, double added) {
          if (std::ranges::count(lost, g) == 0) offer(g, added);
        });
      }
      for (const SlackUnit& unit : model_.slack_groups[k].units) {
        if (std::ranges::count(lost, unit.generator) == 0)
          offer(unit.generator, unit.share * level_[k].get(lane));
      }
    };
    for (const int bus : model_.references) {
      if (change && bus == change->old_reference) continue;
      at_reference(bus,
                   (lost.empty() ? model_.sources[model_.source_at[bus]] : model_.combine_units(bus, lost))
                       .slack_unit);
    }
    if (change && change->new_reference >= 0) at_reference(change->new_reference, change->new_slack_unit);
  }

  [[nodiscard]] Excess excess(int lane) const {
    Excess worst;
    for_each_unit(lane, [&](int g, double scheduled, double added) {
      const Generator& unit = model_.grid->generators[g];
      worst.offer(g, past_p_limit(unit.p_min, unit.p_max, scheduled, added));
    });
    return worst;
  }

 private:
  [[nodiscard]] int groups() const { return static_cast<int>(level_.size()); }

  [[nodiscard]] std::span<const int> lost_units(int lane) const {
    return cases_[lane].change ? cases_[lane].change->lost_units : std::span<const int>{};
  }

  [[nodiscard]] double scheduled(int generator, int lane) const {
    const double* given = cases_[lane].scenario.gen_p;
    return given ? given[generator] / model_.grid->base_mva
                 : anchor_->equations().injections.schedule[generator].real();
  }

  [[nodiscard]] int reference_of(int group, int lane) const {
    const int own = model_.slack_groups[group].reference;
    const NetworkChange* change = cases_[lane].change;
    return change && change->old_reference == own ? change->new_reference : own;
  }

  // The border's unknown is the imbalance of a matrix with all units, and `kept` of it is the lane's if the
  // lost units have left the matrix. Without limits, the level is the imbalance over `kept`.
  void take_out_lost_units(int k) {
    const SlackGroup& group = model_.slack_groups[k];
    const SlackSharing& sharing = anchor_->equations().sharing[k];
    kept_[k] = gain_[k] = spread(1);
    lost_[k].clear();
    for (int lane = 0; lane < std::ssize(cases_); ++lane) {
      if (lost_units(lane).empty()) continue;
      double kept = 1;
      for (const int g : lost_units(lane)) {
        const SlackUnit* unit = group.find(model_.grid->generators[g].bus, g);
        if (!unit) continue;
        kept -= sharing.slope(sharing.units()[unit - group.units.data()]);
        lost_[k].emplace_back(lane, unit);
      }
      const bool in_matrix = cases_[lane].change->lost_units_in_matrix;
      kept_[k].set(lane, kept);
      gain_[k].set(lane, (in_matrix ? 1 : kept) / (limited_ ? 1 : kept));
    }
  }

  void raise(int k, const Wide& by, LaneInjections& injections, bool first) {
    limited_ ? raise_within_limits(k, by, injections, first) : raise_all(k, by, injections);
  }

  // Each unit adds its share of the level. A lost unit adds nothing, so the level ends higher.
  void raise_all(int k, const Wide& by, LaneInjections& injections) {
    const SlackGroup& group = model_.slack_groups[k];
    level_[k] = level_[k] + by;
    for (const auto& [bus, share] : group.shares)
      store(injections.opened(bus), injections.opened(bus) + share[0] * by);
    for (const auto& [lane, unit] : lost_[k])
      add_in_lane(injections.opened(unit->bus), lane, -unit->share * by.get(lane));
  }

  // With limits, the level is the imbalance itself.
  void raise_within_limits(int k, const Wide& by, LaneInjections& injections, bool first) {
    for (int lane = 0; lane < std::ssize(cases_); ++lane) {
      if (!first && by.get(lane) == 0) continue;
      SlackSharing& rule = sharing_[k * kLanes + lane];
      const auto inject = [&](double sign) {
        const auto add = [&](int bus, double p) {
          injections.opened(bus).set(lane, injections.opened(bus).get(lane) + sign * p);
        };
        for (const SlackSharing::Unit& unit : rule.units()) add(unit.bus, unit.added);
        add(reference_of(k, lane), rule.rest());
      };
      if (!first) inject(-1);
      level_[k].set(lane, level_[k].get(lane) + by.get(lane));
      rule.share_out(level_[k].get(lane));
      inject(+1);
    }
  }

  const Model& model_;
  bool limited_;
  const Anchor* anchor_ = nullptr;
  std::span<const LaneCase> cases_;
  LaneArray<One<Floats>> unbalanced_;  // per source; only those of references are in use
  LaneArray<One<Floats>> border_gap_;
  LaneArray<Wide> level_;
  LaneArray<Wide> kept_;  // the part of the anchor's sharing that is left without the lost units
  LaneArray<Wide> gain_;  // of the level per unit of the border's unknown
  std::vector<std::vector<std::pair<int, const SlackUnit*>>> lost_;  // per group, each with its lane
  std::vector<SlackSharing> sharing_;                                // per group and lane
};

GRIDLANE_END_TARGET
