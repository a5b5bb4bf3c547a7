// The robust solver's rounds of taps, phase shifters and shunts. The reactive limits settle within each.
#pragma once

#include "gridlane/controls/device_rule.hpp"
#include "gridlane/controls/limit_loop.hpp"

namespace gridlane {

class DeviceLoop {
 public:
  DeviceLoop(Equations& equations, Newton& newton, LimitLoop& limits, DeviceRule rule)
      : equations_(equations), newton_(newton), limits_(limits), rule_(std::move(rule)), view_(equations) {}

  // Goes on from the end of a solve with the present settings. A solution stays one: moves that would lose it
  // are not made.
  Outcome settle(Outcome outcome);

 private:
  Outcome support_with_shunts(Outcome outcome);
  Outcome try_moves(Outcome outcome, const State& before, std::span<const Move> moves);

  Equations& equations_;
  Newton& newton_;
  LimitLoop& limits_;
  DeviceRule rule_;
  EquationsView view_;
  int failures_ = 0;
};

// Writes the susceptances of the shunts that are solved as sources among the settings.
void note_shunt_sources(Equations& equations);

}  // namespace gridlane
