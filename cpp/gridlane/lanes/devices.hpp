// Taps, phase shifters and switched shunts in the lanes. Only for *_kernels.cpp files.
//
// A device that has moved in a lane is exact in that lane's mismatch, while the matrix stays the anchor's.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "gridlane/controls/device_rule.hpp"
#include "gridlane/lanes/state.hpp"

GRIDLANE_BEGIN_TARGET

class LaneDevices {
 public:
  LaneDevices(LaneState& state, const DeviceRule& rule)
      : state_(state), grid_(*state.model.grid), rules_(kLanes, rule), settings_(kLanes) {}

  void start(std::span<const LaneCase> cases) {
    cases_ = cases;
    for (std::size_t lane = 0; lane < cases.size(); ++lane) {
      rules_[lane].begin();
      settings_[lane] = state_.anchor->equations().state.controls.settings;
    }
  }

  // One round of the rule in each of these lanes, which must be solved. Returns those in which a device
  // moved.
  LaneSet adjust(LaneSet lanes) {
    LaneSet moved = 0;
    for (int lane = 0; lane < std::ssize(cases_); ++lane) {
      if (!(lanes >> lane & 1)) continue;
      for (const Move& move : rules_[lane].adjust(View(*this, lane), settings_[lane])) {
        apply(lane, grid_.devices[move.device], move.from, move.to);
        moved |= 1U << lane;
      }
    }
    return moved;
  }

  // For a lane that is solved for good.
  void finish(int lane, Outcome& outcome) {
    rules_[lane].note_unsettled(View(*this, lane), settings_[lane], outcome);
    for (std::size_t k = 0; k < grid_.devices.size(); ++k) {
      const Device& device = grid_.devices[k];
      if (device.generator < 0 || !View(*this, lane).is_on(static_cast<int>(k))) continue;
      const double room = state_.sources.sources[state_.model.source_at[device.bus]].room_above[lane];
      settings_[lane][k] = device.highest - room / squared(state_.voltage_in(lane, device.bus));
    }
  }

  [[nodiscard]] std::vector<double>& settings(int lane) { return settings_[lane]; }
  [[nodiscard]] const std::vector<double>& settings(int lane) const { return settings_[lane]; }

 private:
  class View final : public DeviceView {
   public:
    View(const LaneDevices& lanes, int lane)
        : state_(lanes.state_), change_(lanes.cases_[lane].change), lane_(lane) {}

    [[nodiscard]] Complex voltage(int bus) const override { return state_.voltage_in(lane_, bus); }

    [[nodiscard]] bool is_held(int bus) const override {
      if (const int group = state_.model.group_holding(bus); group >= 0)
        return state_.sources.groups[group].regulates >> lane_ & 1;
      const int source = state_.model.source_at[bus];
      if (source < 0 || state_.model.sources[source].group >= 0) return false;
      if (state_.roles.data()[bus] & kSource) return state_.sources.limit(source, lane_) == Limit::kNone;
      return !change_ || std::ranges::count(change_->released_buses, bus) == 0;
    }

    [[nodiscard]] Topology topology() const override {
      Topology topology(state_.model);
      if (!change_) return topology;
      for (const int k : change_->closed_branches) topology.branch_on[k] = 1;
      for (const int k : change_->opened_branches) topology.branch_on[k] = 0;
      for (const auto& source : change_->sources) {
        if (source.first_unit < 0) std::erase(topology.source_buses, source.bus);
      }
      std::erase(topology.references, change_->old_reference);
      if (change_->new_reference >= 0) topology.references.push_back(change_->new_reference);
      return topology;
    }

    [[nodiscard]] bool is_on(int index) const override {
      const Device& device = state_.model.grid->devices[index];
      const auto is_dead = [&](int bus) { return bus >= 0 && (state_.roles.dead_in(bus) >> lane_ & 1); };
      if (!state_.model.device_on[index] || is_dead(device.bus) || is_dead(device.held_bus)) return false;
      return !change_ || std::ranges::count(change_->lost_devices, index) == 0;
    }

   private:
    const LaneState& state_;
    const NetworkChange* change_;
    int lane_;
  };

  void apply(int lane, const Device& device, double from, double to) {
    const auto send_less = [&](int bus, int other, Complex own, Complex mutual) {
      state_.roles.add(lane, {bus, other, own, mutual, 0}, *state_.anchor);
    };
    if (device.kind == DeviceKind::kShunt)
      return send_less(device.bus, device.bus, device.shunt_at(from - to), 0);
    const Branch before = branch_at(grid_.branches[device.row], device, from);
    const Branch after = branch_at(grid_.branches[device.row], device, to);
    send_less(before.from, before.to, before.ff - after.ff, before.ft - after.ft);
    send_less(before.to, before.from, before.tt - after.tt, before.tf - after.tf);
  }

  LaneState& state_;
  const Grid& grid_;
  std::vector<DeviceRule> rules_;
  std::vector<std::vector<double>> settings_;
  std::span<const LaneCase> cases_;
};

GRIDLANE_END_TARGET
