#include "gridlane/cases/network_change.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {
namespace {

constexpr int kNoRow = -1;
constexpr std::size_t kMostUnitsOutOfMatrix = 8;

bool among(std::span<const int> items, int wanted) { return std::ranges::find(items, wanted) != items.end(); }

// The low-rank update does not pivot, so the matrix must stay regular as each row changes in turn. Hence the
// order: a new reference before the old one goes, a group's node before its units are cut off, and closed
// branches before opened ones.
class Description {
 public:
  Description(const Equations& anchor, const Case& given, NetworkChange& change)
      : anchor_(anchor),
        model_(*anchor.model),
        after_(given.separation.after.get()),
        scenario_(given.scenario),
        change_(change) {
    change.clear();
    change.dead_buses = given.separation.dead_buses;
    change.after = after_;
  }

  bool build(const Outage& outage) {
    // Single precision cannot take a tie's admittance out of the factors.
    if (switches_a_tie(*model_.grid, outage) || !outage.started_generators.empty()) return false;
    find_lost_units(outage);
    if (after_ && !(after_->islands > 0 && revives_no_bus() && keeps_held_buses() && move_reference()))
      return false;
    if (!change_sources() || !keeps_slack_groups() || !keeps_dependences(outage)) return false;
    for (const BusLoss& loss : outage.at_buses) remove_from_bus(loss);
    for (const int g : change_.lost_units) remove_unit(g);
    for (const int k : outage.closed_branches) {
      const Branch& branch = model_.grid->branches[k];
      if (model_.branch_closed[k] || !live(branch.from)) continue;
      if (branch.device >= 0) return false;
      change_.closed_branches.push_back(k);
      open_end(branch.from, branch.to, -branch.ff, -branch.ft);
      open_end(branch.to, branch.from, -branch.tt, -branch.tf);
    }
    for (const int k : outage.branches) {
      if (!model_.branch_on[k]) continue;
      change_.opened_branches.push_back(k);
      const Branch branch = anchor_.branch(k);
      if (branch.device >= 0) change_.lost_devices.push_back(branch.device);
      if (live(branch.from)) open_end(branch.from, branch.to, branch.ff, branch.ft);
      if (live(branch.to)) open_end(branch.to, branch.from, branch.tt, branch.tf);
    }
    return true;
  }

 private:
  [[nodiscard]] bool live(int bus) const {
    return after_ ? after_->live(bus) : !among(change_.dead_buses, bus);
  }
  [[nodiscard]] int slack_group(int bus) const { return model_.slack_group_of[model_.island[bus]]; }
  [[nodiscard]] int border(int bus) const { return model_.size() + slack_group(bus); }

  // Where a bus's P equation stands in the lane's matrix.
  [[nodiscard]] int p_row(int bus) const {
    const bool reference =
        bus == change_.new_reference || (model_.is_reference(bus) && bus != change_.old_reference);
    return !reference ? bus : slack_group(bus) >= 0 ? border(bus) : kNoRow;
  }

  void find_lost_units(const Outage& outage) {
    for (const int g : outage.generators) {
      if (live(model_.grid->generators[g].bus)) change_.lost_units.push_back(g);
    }
    change_.lost_units_in_matrix = change_.lost_units.size() > kMostUnitsOutOfMatrix;
    for (const int bus : change_.dead_buses) {
      for (const int g : model_.grid->units_at(bus)) {
        if (model_.generator_on[g]) change_.lost_units.push_back(g);
      }
    }
  }

  [[nodiscard]] bool revives_no_bus() const {
    for (int bus = 0; bus < model_.size(); ++bus) {
      if (after_->live(bus) && !model_.live(bus)) return false;
    }
    return true;
  }

  [[nodiscard]] bool keeps_held_buses() const {
    return std::ranges::all_of(after_->sources, [&](const Source& source) {
      return source.held_bus == model_.sources[model_.source_at[source.bus]].held_bus;
    });
  }

  bool move_reference() {
    const auto only_in = [](const Model& one, const Model& other, int& found) {
      for (const int bus : one.references) {
        if (!other.is_reference(bus) && std::exchange(found, bus) >= 0) return false;
      }
      return true;
    };
    int& from = change_.old_reference;
    int& to = change_.new_reference;
    if (!only_in(model_, *after_, from) || !only_in(*after_, model_, to)) return false;
    const bool shared = (from >= 0 && slack_group(from) >= 0) || (to >= 0 && slack_group(to) >= 0);
    if (shared && (from < 0 || to < 0 || model_.island[from] != model_.island[to])) return false;
    if (to >= 0) {
      change_.new_slack_unit = after_->sources[after_->source_at[to]].slack_unit;
      add_p_equation(to, to, -1);
      change_.jacobian.add(to, 0, to, Pair{1, 0});
      for (int bus = 0; bus < model_.size(); ++bus) {
        if (after_->island[bus] == after_->island[to]) change_.turned_buses.push_back(bus);
      }
    }
    if (shared) {
      add_p_equation(border(to), from, -1);
      add_p_equation(border(to), to, +1);
    }
    if (from >= 0 && live(from)) {
      change_.jacobian.add(from, 0, from, Pair{-1, 0});
      add_p_equation(from, from, +1);
    }
    return true;
  }

  void add_p_equation(int row, int bus, double sign) {
    for (const auto& [other, value] : anchor_.power_row(bus, 0))
      change_.jacobian.add(row, 0, other, sign * value);
    if (slack_group(bus) < 0) return;
    for (const int g : model_.grid->units_at(bus))
      change_.jacobian.add(row, 0, border(bus),
                           Pair{-sign * anchor_.sharing[slack_group(bus)].slope_of(g), 0});
  }

  [[nodiscard]] Source remains_of(int index) const {
    Source source = model_.combine_units(model_.sources[index].bus, change_.lost_units);
    source.group = model_.sources[index].group;
    return source;
  }

  [[nodiscard]] bool stays_in_matrix(int bus) const { return change_.lost_units_in_matrix && live(bus); }

  bool change_sources() {
    for (const int bus : model_.groups.empty() ? std::span<const int>{} : change_.dead_buses) {
      const auto group = std::ranges::find(model_.groups, bus, &RegulationGroup::bus);
      const auto is_live = [&](int s) { return live(model_.sources[s].bus); };
      if (group != model_.groups.end() && std::ranges::any_of(group->sources, is_live)) return false;
    }
    for (const int g : change_.lost_units) {
      const int index = model_.source_at[model_.grid->generators[g].bus];
      if (index < 0 || std::ranges::count(change_.sources, index, &NetworkChange::ChangedSource::index) > 0)
        continue;
      const int group = model_.sources[index].group;
      if (!(group < 0 ? change_local_source(index) : change_group(model_.groups[group]))) return false;
    }
    return true;
  }

  bool change_local_source(int index) {
    const Source source = remains_of(index);
    change_.sources.push_back({source, index, stays_in_matrix(source.bus)});
    if (source.first_unit >= 0 || !live(source.bus) || change_.lost_units_in_matrix ||
        !(anchor_.held[source.bus] & kMagnitudeHeld))
      return source.held_bus == source.bus;
    change_.released_buses.push_back(source.bus);
    change_.jacobian.add(source.bus, 1, source.bus, Pair{0, -1});
    for (const auto& [bus, value] : anchor_.power_row(source.bus, 1))
      change_.jacobian.add(source.bus, 1, bus, value);
    return true;
  }

  bool change_group(const RegulationGroup& group) {
    std::vector<Source> members;
    for (const int s : group.sources) {
      const Source source = remains_of(s);
      if (source.first_unit >= 0) members.push_back(source);
    }
    if (!std::ranges::all_of(members, [&](const Source& member) { return member.held_bus == group.bus; }))
      return false;
    const double set_point = members.empty() ? model_.set_point[group.bus] : form_group(members);
    const int set_point_unit = members.empty() ? -1 : members[0].set_point_unit;

    // On the scale at which the untouched members keep their shares, and so their rows.
    double scale = kInfinity;
    for (const Source& member : members)
      scale = std::min(scale, model_.sources[model_.source_at[member.bus]].share / member.share);
    const auto in_matrix = [&](int s) { return anchor_.state.controls.limits[s] == Limit::kNone; };
    const bool regulates = std::ranges::any_of(group.sources, [&](int s) {
      const int bus = model_.sources[s].bus;
      return in_matrix(s) && (stays_in_matrix(bus) || std::ranges::count(members, bus, &Source::bus) > 0);
    });
    if (!regulates && std::ranges::any_of(group.sources, in_matrix)) {
      change_.jacobian.add(group.node, 0, group.bus, Pair{0, -1});
      change_.jacobian.add(group.node, 0, group.node, Pair{1, 0});
    }
    for (const int s : group.sources) {
      const Source& before = model_.sources[s];
      const auto member = std::ranges::find(members, before.bus, &Source::bus);
      Source source = member == members.end() ? remains_of(s) : *member;
      source.share = member == members.end() ? 0 : scale * source.share;
      source.set_point = set_point;
      source.set_point_unit = set_point_unit;
      change_.sources.push_back({source, s, stays_in_matrix(before.bus)});
      if (change_.lost_units_in_matrix) continue;
      if (regulates && in_matrix(s) && live(before.bus) && std::abs(before.share - source.share) > 1e-9)
        change_.jacobian.add(before.bus, 1, group.node, Pair{kGroupUnit * (before.share - source.share), 0});
    }
    return true;
  }

  [[nodiscard]] bool keeps_slack_groups() const {
    return std::ranges::all_of(change_.lost_units, [&](int g) {
      const int k = slack_group(model_.grid->generators[g].bus);
      const auto is_lost = [&](const SlackUnit& unit) { return among(change_.lost_units, unit.generator); };
      return k < 0 || !std::ranges::all_of(model_.slack_groups[k].units, is_lost);
    });
  }

  // The lanes share the way in which each bus's injections and limits depend on its voltage.
  [[nodiscard]] bool keeps_dependences(const Outage& outage) const {
    const Grid& grid = *model_.grid;
    const auto takes_a_part = [&](int g) {
      const Generator& unit = grid.generators[g];
      if (!unit.dependence.any() || !live(unit.bus)) return false;
      return model_.has_fixed_q(unit) || remains_of(model_.source_at[unit.bus]).first_unit >= 0;
    };
    const auto takes_dependent_load = [&](const BusLoss& loss) {
      return loss.load_shares != 0.0 && !grid.load_shares.empty() &&
             (grid.load_shares[loss.bus].current != 0.0 || grid.load_shares[loss.bus].admittance != 0.0);
    };
    return std::ranges::none_of(change_.lost_units, takes_a_part) &&
           std::ranges::none_of(outage.at_buses, takes_dependent_load);
  }

  void remove_from_bus(const BusLoss& loss) {
    if (!live(loss.bus)) return;
    Complex shunt = loss.shunt;
    if (loss.device >= 0) {
      change_.lost_devices.push_back(loss.device);
      const Device& device = model_.grid->devices[loss.device];
      if (device.generator < 0)
        shunt += device.shunt_at(anchor_.state.controls.settings[loss.device] - device.stored);
    }
    if (shunt != 0.0) open_end(loss.bus, loss.bus, shunt, 0);
    const Complex load =
        given_power(*model_.grid, scenario_.load_p, scenario_.load_q, model_.grid->pattern.file_row[loss.bus],
                    anchor_.injections.load[loss.bus]);
    change_.at_buses.push_back({loss.bus, loss.bus, 0, 0, each_times(load, loss.load_shares)});
  }

  void remove_unit(int g) {
    const int bus = model_.grid->generators[g].bus;
    if (!live(bus)) return;
    const double* const fixed_q = model_.has_fixed_q(model_.grid->generators[g]) ? scenario_.gen_q : nullptr;
    const Complex power = g < model_.grid->unit_count ? given_power(*model_.grid, scenario_.gen_p, fixed_q, g,
                                                                    anchor_.injections.schedule[g])
                                                      : 0;
    if (power != 0.0) change_.at_buses.push_back({bus, bus, 0, 0, -power});
    if (change_.lost_units_in_matrix) return;
    const double slope = slack_group(bus) < 0 ? 0 : anchor_.sharing[slack_group(bus)].slope_of(g);
    if (slope != 0) change_.jacobian.add(p_row(bus), 0, border(bus), Pair{slope, 0});
  }

  // One end of a branch stops carrying own V_bus + mutual V_other.
  void open_end(int bus, int other, Complex own, Complex mutual) {
    change_.at_buses.push_back({bus, other, own, mutual, 0});
    const Complex v = anchor_.state.voltage[bus];
    const Complex here = -squared(v) * std::conj(own);
    const Complex there = -v * std::conj(mutual * anchor_.state.voltage[other]);
    const Block diagonal = own_block(here + there, here);
    const Block coupling = coupling_block(there);
    if (const int row = p_row(bus); row != kNoRow) {
      change_.jacobian.add(row, 0, bus, Pair{diagonal.a, diagonal.b});
      change_.jacobian.add(row, 0, other, Pair{coupling.a, coupling.b});
    }
    if (!(anchor_.held[bus] & kMagnitudeHeld) || among(change_.released_buses, bus)) {
      change_.jacobian.add(bus, 1, bus, Pair{diagonal.c, diagonal.d});
      change_.jacobian.add(bus, 1, other, Pair{coupling.c, coupling.d});
    }
  }

  const Equations& anchor_;
  const Model& model_;
  const Model* after_;
  const Scenario& scenario_;
  NetworkChange& change_;
};

}  // namespace

bool describe(const Equations& anchor, const Case& given, NetworkChange& change) {
  return Description(anchor, given, change).build(given.outage);
}

}  // namespace gridlane
