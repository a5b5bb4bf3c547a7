// What a group of lanes works on. Only for *_kernels.cpp files.
#pragma once

#include <vector>

#include "gridlane/lanes/bus_roles.hpp"
#include "gridlane/lanes/extra_power.hpp"
#include "gridlane/lanes/injections.hpp"
#include "gridlane/lanes/row_reader.hpp"
#include "gridlane/lanes/slack.hpp"
#include "gridlane/lanes/sources.hpp"

namespace gridlane::GRIDLANE_TARGET {

// The balance of a bus that the sweeps' inner loop has passed over.
struct alignas(kVectorBytes) UnusualBus {
  Two<Wide> gap;
  Floats v2_change;
  int bus;
};

}  // namespace gridlane::GRIDLANE_TARGET

GRIDLANE_BEGIN_TARGET

struct LaneState {
  LaneState(const Model& network, const SolveOptions& options)
      : model(network),
        neighbours(network.grid->pattern.neighbours),
        lower(network.grid->pattern.lower),
        upper(network.grid->pattern.upper),
        voltage(network.size()),
        injections(network),
        offset(network.size()),
        extra_power(network),
        step(network.size() + network.slack_groups.size()),
        mismatch(network.size()),
        unusual(network.size()),
        roles(network, options),
        set_points(network),
        sources(network, options, set_points),
        slack(network, options) {}

  [[nodiscard]] Complex voltage_in(int lane, int bus) const {
    return {voltage[bus].first.get(lane), voltage[bus].second.get(lane)};
  }

  void set_voltage(int lane, int bus, Complex value) {
    voltage[bus].first.set(lane, value.real());
    voltage[bus].second.set(lane, value.imag());
  }

  const Model& model;
  const Anchor* anchor = nullptr;
  RowsInBytes neighbours, lower, upper;

  LaneArray<Two<Wide>> voltage;
  LaneInjections injections;

  // The voltages and injections again, in single precision, and relative to the anchor.
  LaneArray<Two<Floats>> offset;  // V / V_anchor - 1
  ExtraPower extra_power;

  LaneArray<Two<Floats>> step;  // inv(L) mismatch between the sweeps, then inv(U) of that
  LaneArray<Two<Floats>> mismatch;
  LaneArray<UnusualBus> unusual;

  LaneRoles roles;
  LaneSetPoints set_points;
  LaneSources sources;
  LaneSlack slack;
};

GRIDLANE_END_TARGET
