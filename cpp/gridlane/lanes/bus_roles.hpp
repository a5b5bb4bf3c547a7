// Which buses are more than plain PQ or PV, for all lanes or in some. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <utility>
#include <vector>

#include "gridlane/lanes/lane_solver.hpp"
#include "gridlane/parallel/lanes.hpp"

GRIDLANE_BEGIN_TARGET

// A bus's Held bits, and these reasons why its mismatch needs more than a plain PQ or PV bus's.
using Role = std::uint16_t;
constexpr Role kStiff = 4;  // rounding alone can exceed the tolerance
constexpr Role kDependentLoad = 8;
constexpr Role kSource = 16;      // LaneSources reads its reactive power
constexpr Role kPatched = 32;     // it has a Patch
constexpr Role kDeadInSome = 64;  // in some of the lanes
constexpr Role kRegulationNode = 128;
constexpr Role kOwnSetPoint = 256;      // some lane may hold another magnitude than the anchor
constexpr Role kIntricateSource = 512;  // it is in a group, or its limits vary by lane or with its voltage
constexpr Role kOfInnerLoop = kMagnitudeHeld | kSource | kOwnSetPoint;  // the sweeps' inner loop knows these

struct LaneChange : NetworkChange::AtBus {
  int lane;
  std::complex<float> flow, coupling;  // at the anchor: the power that no longer leaves, and its mutual part
};

// What differs from the anchor at one bus, in any lane.
struct Patch {
  std::vector<LaneChange> changes;
  LaneSet released;  // the lanes in which its magnitude is no longer held
  LaneSet new_reference, old_reference;
  int bus;
};

class LaneRoles {
 public:
  LaneRoles(const Model& model, const SolveOptions& options)
      : roles_(model.held.begin(), model.held.end()), dead_in_(model.size(), 0) {
    for (int bus = 0; bus < model.size(); ++bus) {
      Role& role = roles_[bus];
      if (model.rounding_floor[bus] > options.tolerance) role |= kStiff;
      const int source = model.source_at[bus];
      if (source >= 0 && (options.limits != ReactiveLimits::kIgnored || model.sources[source].group >= 0 ||
                          model.sources[source].is_shunt))
        role |= kSource;
      if (role & kSource && (model.sources[source].group >= 0 || model.sources[source].depends_on_voltage()))
        role |= kIntricateSource;
      if (!model.live(bus)) {
        mark_dead(bus, ~0U);
      } else if (!model.grid->load_shares.empty()) {
        const auto& [current, admittance] = model.grid->load_shares[bus];
        if (current != 0.0 || admittance != 0.0 || model.fixed_q_dependence[bus].any())
          role |= kDependentLoad;
      }
      present_ |= role;
    }
    for (const RegulationGroup& group : model.groups) roles_[group.node] |= kRegulationNode;
    always_dead_ = dead_.size();
  }

  [[nodiscard]] const Role* data() const { return roles_.data(); }
  [[nodiscard]] const Patch& patch(int bus) const { return patches_[patch_at_[bus]]; }
  [[nodiscard]] LaneSet dead_in(int bus) const { return dead_in_[bus]; }
  [[nodiscard]] bool has_any(Role roles) const { return ((present_ | added_roles_) & roles) != 0; }

  // Changes between the same buses are summed, so that a device's many moves cost no more than one.
  void add(int lane, const NetworkChange::AtBus& change, const Anchor& anchor) {
    const std::vector<Complex>& voltage = anchor.equations().state.voltage;
    std::vector<LaneChange>& changes = open_patch(change.bus).changes;
    auto sum = std::ranges::find_if(
        changes, [&](const LaneChange& old) { return old.lane == lane && old.other == change.other; });
    if (sum == changes.end()) sum = changes.insert(sum, {{change.bus, change.other, 0, 0, 0}, lane, {}, {}});
    sum->own += change.own;
    sum->mutual += change.mutual;
    sum->power += change.power;
    const Complex coupling = voltage[change.bus] * std::conj(sum->mutual * voltage[change.other]);
    sum->coupling = std::complex<float>(coupling);
    sum->flow = std::complex<float>(coupling + squared(voltage[change.bus]) * std::conj(sum->own));
  }

  void apply(int lane, const NetworkChange& network, const Anchor& anchor) {
    for (const auto& change : network.at_buses) add(lane, change, anchor);
    for (const int bus : network.released_buses) open_patch(bus).released |= 1U << lane;
    for (const int bus : network.dead_buses) mark_dead(bus, 1U << lane);
    if (network.old_reference >= 0) open_patch(network.old_reference).old_reference |= 1U << lane;
    if (network.new_reference >= 0) open_patch(network.new_reference).new_reference |= 1U << lane;
    for (const auto& source : network.sources) {
      add_role(source.bus, kIntricateSource);
      if (source.first_unit >= 0) add_role(source.bus, kOwnSetPoint);
      if (source.first_unit < 0 && source.in_matrix) add_role(source.bus, kSource);
    }
  }

  void vary_set_points(const Model& model) {
    for (const Source& source : model.sources) add_role(source.bus, kOwnSetPoint);
  }

  // Undoes all changes.
  void restore() {
    for (const auto& [bus, role] : added_) roles_[bus] &= ~role;
    added_.clear();
    added_roles_ = 0;
    while (patches_in_use_ > 0) roles_[patches_[--patches_in_use_].bus] &= ~kPatched;
    for (; dead_.size() > always_dead_; dead_.pop_back()) {
      roles_[dead_.back()] &= ~kDeadInSome;
      dead_in_[dead_.back()] = 0;
    }
  }

  void set_dead_to_nan(Two<Wide>* voltage) const {
    for (const int bus : dead_) {
      const Wide not_a_number_or_zero =
          widen(members(dead_in_[bus]) ? std::numeric_limits<float>::quiet_NaN() : Floats{});
      voltage[bus] = {voltage[bus].first + not_a_number_or_zero, voltage[bus].second + not_a_number_or_zero};
    }
  }

 private:
  void add_role(int bus, Role role) {
    if (roles_[bus] & role) return;
    roles_[bus] |= role;
    added_roles_ |= role;
    added_.emplace_back(bus, role);
  }

  void mark_dead(int bus, LaneSet lanes) {
    if (dead_in_[bus] == 0) dead_.push_back(bus);
    roles_[bus] |= kDeadInSome;
    dead_in_[bus] |= lanes;
  }

  Patch& open_patch(int bus) {
    if (!(roles_[bus] & kPatched)) {
      roles_[bus] |= kPatched;
      patch_at_.resize(roles_.size());
      patch_at_[bus] = patches_in_use_++;
      if (patches_in_use_ > std::ssize(patches_)) patches_.emplace_back();
      Patch& fresh = patches_[patch_at_[bus]];
      fresh.changes.clear();
      fresh.released = fresh.new_reference = fresh.old_reference = 0;
      fresh.bus = bus;
    }
    return patches_[patch_at_[bus]];
  }

  std::vector<Role> roles_;
  Role present_ = 0, added_roles_ = 0;
  std::vector<LaneSet> dead_in_;
  std::vector<int> dead_;  // first those that are dead in the intact network
  std::size_t always_dead_ = 0;
  std::vector<std::pair<int, Role>> added_;  // by bus, for this group of lanes
  std::vector<int> patch_at_;
  std::vector<Patch> patches_;
  int patches_in_use_ = 0;
};

GRIDLANE_END_TARGET
