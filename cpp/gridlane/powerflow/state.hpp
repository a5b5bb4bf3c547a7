// A point of the power flow: the voltages, and where the controls stand. A warm start takes both.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/network/branch.hpp"

namespace gridlane {

enum class Limit : std::int8_t { kLower = -1, kNone = 0, kUpper = 1 };

struct ControlState {
  std::vector<Limit> limits;     // per source
  std::vector<double> settings;  // per device
};

struct State {
  std::vector<Complex> voltage;
  std::vector<double> shared;  // each slack group's extra P, then each regulation group's Q
  ControlState controls;
};

}  // namespace gridlane
