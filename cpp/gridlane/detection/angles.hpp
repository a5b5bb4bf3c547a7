#pragma once

#include <cmath>
#include <numbers>

namespace gridlane::detection {

constexpr double kTurn = 2 * std::numbers::pi;

// Into [-pi, pi].
inline double wrapped(double angle) {
  if (!(std::abs(angle) > kTurn / 2)) return angle;
  const double once = angle - std::copysign(kTurn, angle);
  return std::abs(once) <= kTurn / 2 ? once : std::remainder(angle, kTurn);
}

}  // namespace gridlane::detection
