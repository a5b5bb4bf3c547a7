#include "gridlane/threephase/circuit.hpp"

#include <cmath>

namespace gridlane::threephase {

std::array<double, 2> LoadLaw::at(double u) const {
  if (u <= low) return {curves[0].below, curves[1].below};
  const double fade = cutoff > 0 ? (1 + std::tanh(500 * (u - cutoff))) / 2 : 1;
  const auto factor = [&](const Curve& curve) {
    if (u <= min) return curve.ramp_z + curve.ramp_i / u;
    if (u > max) return curve.above;
    const double polynomial = curve.z + (curve.i + curve.p / u) / u;
    return curve.exponent == 0 ? polynomial : polynomial * std::pow(u, curve.exponent);
  };
  return {fade * factor(curves[0]), fade * factor(curves[1])};
}

bool LoadLaw::jumps() const {
  const auto jumps_at = [this](double u) {
    const auto before = at(u * (1 - 1e-12));
    const auto after = at(u * (1 + 1e-12));
    return std::abs(before[0] - after[0]) + std::abs(before[1] - after[1]) > 1e-7;
  };
  return (min > 0 && jumps_at(min)) || jumps_at(max);
}

}  // namespace gridlane::threephase
