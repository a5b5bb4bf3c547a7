// What a group of lanes works on. Only for *_kernels.cpp files.
#pragma once

#include <vector>

#include "gridlane/lanes/bus_roles.hpp"
#include "gridlane/lanes/injections.hpp"
#include "gridlane/lanes/slack.hpp"
#include "gridlane/lanes/sources.hpp"

GRIDLANE_BEGIN_TARGET

struct LaneState {
  LaneState(const Model& network, const SolveOptions& options)
      : model(network),
        voltage(network.size()),
        injections(network),
        offset(network.size()),
        extra_power(network.size() + 1),
        extra_power_at(network.size()),
        step(network.size() + network.slack_groups.size()),
        mismatch(network.size()),
        roles(network, options),
        set_points(network),
        sources(network, options, set_points),
        slack(network, options) {
    extra_power[0] = Two<Floats>{};
  }

  [[nodiscard]] Complex voltage_in(int lane, int bus) const {
    return {voltage[bus].first.get(lane), voltage[bus].second.get(lane)};
  }

  void set_voltage(int lane, int bus, Complex value) {
    voltage[bus].first.set(lane, value.real());
    voltage[bus].second.set(lane, value.imag());
  }

  const Model& model;
  const Anchor* anchor = nullptr;

  LaneArray<Two<Wide>> voltage;
  LaneInjections injections;

  // The voltages and injections again, in single precision, and relative to the anchor.
  LaneArray<Two<Floats>> offset;       // V / V_anchor - 1
  LaneArray<Two<Floats>> extra_power;  // the first is zero, and serves every bus that has none
  std::vector<int> extra_power_at;

  LaneArray<Two<Floats>> step;    // inv(L) mismatch between the sweeps, then inv(U) of that
  LaneArray<One<Ints>> mismatch;  // packed: on large networks the sweeps wait for memory

  LaneRoles roles;
  LaneSetPoints set_points;
  LaneSources sources;
  LaneSlack slack;
};

GRIDLANE_END_TARGET
