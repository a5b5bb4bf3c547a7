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

// Beside the Held bits, what takes a bus off the plain path.
using Role = std::uint8_t;
constexpr Role kStiff = 4;  // rounding alone can exceed the tolerance
constexpr Role kDependentLoad = 8;
constexpr Role kSource = 16;   // LaneSources watches it
constexpr Role kPatched = 32;  // changed in some lane
constexpr Role kDying = 64;    // dead in some lane
constexpr Role kRegulationNode = 128;

struct LaneChange : NetworkChange::AtBus {
  int lane;
  std::complex<float> flow, coupling;  // at the anchor: the power that no longer leaves, and its mutual part
};

struct Patch {
  std::vector<LaneChange> changes;
  LaneSet released;  // from holding its magnitude
  LaneSet new_reference, old_reference;
  int bus;
};

class LaneRoles {
 public:
  LaneRoles(const Model& model, const SolveOptions& options) : roles_(model.held), dead_in_(model.size(), 0) {
    for (int bus = 0; bus < model.size(); ++bus) {
      Role& role = roles_[bus];
      if (model.rounding_floor[bus] > options.tolerance) role |= kStiff;
      const int source = model.source_at[bus];
      if (source >= 0 && (options.limits != ReactiveLimits::kIgnored || model.sources[source].group >= 0 ||
                          model.sources[source].is_shunt))
        role |= kSource;
      if (!model.live(bus)) {
        kill(bus, ~0U);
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
  [[nodiscard]] bool need_exact_voltages() const { return has_sources() || (present_ & kDependentLoad) != 0; }
  [[nodiscard]] bool has_sources() const { return (present_ & kSource) != 0 || !watched_.empty(); }

  // It joins an earlier change between the same buses, so that a device's many moves cost no more than one.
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
    for (const int bus : network.dead_buses) kill(bus, 1U << lane);
    if (network.old_reference >= 0) open_patch(network.old_reference).old_reference |= 1U << lane;
    if (network.new_reference >= 0) open_patch(network.new_reference).new_reference |= 1U << lane;
    for (const auto& source : network.sources) {
      const bool moves =
          source.first_unit >= 0 && source.set_point != anchor.equations().model->set_point[source.bus];
      if (!moves || (roles_[source.bus] & kSource)) continue;
      roles_[source.bus] |= kSource;
      watched_.push_back(source.bus);
    }
  }

  // Undoes all changes.
  void restore() {
    for (; !watched_.empty(); watched_.pop_back()) roles_[watched_.back()] &= ~kSource;
    while (patches_in_use_ > 0) roles_[patches_[--patches_in_use_].bus] &= ~kPatched;
    for (; dead_.size() > always_dead_; dead_.pop_back()) {
      roles_[dead_.back()] &= ~kDying;
      dead_in_[dead_.back()] = 0;
    }
  }

  // Makes the voltages of dead buses NaN.
  void bury(Two<Wide>* voltage) const {
    for (const int bus : dead_) {
      const Wide not_a_number_or_zero =
          widen(members(dead_in_[bus]) ? std::numeric_limits<float>::quiet_NaN() : Floats{});
      voltage[bus] = {voltage[bus].first + not_a_number_or_zero, voltage[bus].second + not_a_number_or_zero};
    }
  }

 private:
  void kill(int bus, LaneSet lanes) {
    if (dead_in_[bus] == 0) dead_.push_back(bus);
    roles_[bus] |= kDying;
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
  Role present_ = 0;
  std::vector<LaneSet> dead_in_;
  std::vector<int> dead_;  // first those that are dead in the intact network
  std::size_t always_dead_ = 0;
  std::vector<int> watched_;  // sources only for a set-point that some lane has changed
  std::vector<int> patch_at_;
  std::vector<Patch> patches_;
  int patches_in_use_ = 0;
};

GRIDLANE_END_TARGET
