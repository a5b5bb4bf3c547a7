// What a group of lanes works on. Only for *_kernels.cpp files.
#pragma once

#include <memory>
#include <vector>

#include "gridlane/powerflow/lane_io.hpp"
#include "gridlane/powerflow/lane_limits.hpp"

GRIDLANE_BEGIN_TARGET

// Beside the Held bits, what takes a bus off the plain path.
using Role = std::uint8_t;
constexpr Role kStiff = 4;  // rounding alone can exceed the tolerance
constexpr Role kDependentLoad = 8;
constexpr Role kLimited = 16;
constexpr Role kPatched = 32;  // disturbed in some lane
constexpr Role kDying = 64;    // dead in some lane

struct Patch {
  std::vector<std::pair<int, Disturbance::Change>> changes;  // by lane
  LaneSet released;
  int bus;
};

struct LaneState {
  explicit LaneState(const Model& network)
      : model(network),
        voltage(network.size()),
        injections(network),
        offset(network.size()),
        extra_power(network.size() + 1),
        extra_power_at(network.size()),
        step(network.size()),
        mismatch(network.size()) {
    extra_power[0] = Two<Floats>{};
  }

  const Model& model;
  const Anchor* anchor = nullptr;

  LaneArray<Two<Wide>> voltage;
  LaneInjections injections;

  // The same two in single precision, and relative to the anchor.
  LaneArray<Two<Floats>> offset;       // V / V_anchor - 1
  LaneArray<Two<Floats>> extra_power;  // the first is zero, and serves every bus that has none
  std::vector<int> extra_power_at;

  LaneArray<Two<Floats>> step;    // inv(L) mismatch between the sweeps, then inv(U) of that
  LaneArray<One<Ints>> mismatch;  // packed: on large networks the sweeps wait for memory

  std::vector<Role> role;
  std::vector<int> patch_at;
  std::vector<Patch> patches;
  std::vector<LaneSet> dead_in;
  std::unique_ptr<LaneLimits> limits;  // null if they are ignored
};

GRIDLANE_END_TARGET
