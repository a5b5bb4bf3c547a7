// Which buses are more than plain PQ or PV, for all lanes or in some. Only for *_kernels.cpp files.
#pragma once

#include <cstdint>
#include <limits>
#include <utility>
#include <vector>

#include "gridlane/parallel/lanes.hpp"
#include "gridlane/powerflow/lane_solver.hpp"

GRIDLANE_BEGIN_TARGET

// Beside the Held bits, what takes a bus off the plain path.
using Role = std::uint8_t;
constexpr Role kStiff = 4;  // rounding alone can exceed the tolerance
constexpr Role kDependentLoad = 8;
constexpr Role kLimited = 16;
constexpr Role kPatched = 32;  // disturbed in some lane
constexpr Role kDying = 64;    // dead in some lane

struct LaneChange : Disturbance::Change {
  int lane;
  std::complex<float> flow, coupling;  // at the anchor: the power that no longer leaves, and its mutual part
};

struct Patch {
  std::vector<LaneChange> changes;
  LaneSet released;
  int bus;
};

class LaneRoles {
 public:
  LaneRoles(const Model& model, const SolveOptions& options) : roles_(model.held), dead_in_(model.size(), 0) {
    for (int bus = 0; bus < model.size(); ++bus) {
      Role& role = roles_[bus];
      if (model.rounding_floor[bus] > options.tolerance) role |= kStiff;
      if (options.limits != ReactiveLimits::kIgnored && model.source_at[bus] >= 0) role |= kLimited;
      if (!model.live(bus)) {
        kill(bus, ~0U);
      } else if (!model.grid->load_shares.empty()) {
        const auto& [current, admittance] = model.grid->load_shares[bus];
        if (current != 0.0 || admittance != 0.0) role |= kDependentLoad;
      }
      present_ |= role;
    }
    always_dead_ = dead_.size();
  }

  [[nodiscard]] const Role* data() const { return roles_.data(); }
  [[nodiscard]] const Patch& patch(int bus) const { return patches_[patch_at_[bus]]; }
  [[nodiscard]] LaneSet dead_in(int bus) const { return dead_in_[bus]; }
  [[nodiscard]] bool need_exact_voltages() const { return (present_ & (kLimited | kDependentLoad)) != 0; }

  void disturb(int lane, const Disturbance& disturbance, const Anchor& anchor) {
    const std::vector<Complex>& voltage = anchor.equations().state.voltage;
    for (const auto& change : disturbance.changes) {
      const Complex coupling = voltage[change.bus] * std::conj(change.mutual * voltage[change.other]);
      const Complex flow = coupling + squared(voltage[change.bus]) * std::conj(change.own);
      open_patch(change.bus)
          .changes.push_back({change, lane, std::complex<float>(flow), std::complex<float>(coupling)});
    }
    for (const int bus : disturbance.released_buses) open_patch(bus).released |= 1U << lane;
    for (const int bus : disturbance.dead_buses) kill(bus, 1U << lane);
  }

  // Undoes all disturbances.
  void restore() {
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
      fresh.released = 0;
      fresh.bus = bus;
    }
    return patches_[patch_at_[bus]];
  }

  std::vector<Role> roles_;
  Role present_ = 0;
  std::vector<LaneSet> dead_in_;
  std::vector<int> dead_;  // first those that are dead in the intact network
  std::size_t always_dead_ = 0;
  std::vector<int> patch_at_;
  std::vector<Patch> patches_;
  int patches_in_use_ = 0;
};

GRIDLANE_END_TARGET
