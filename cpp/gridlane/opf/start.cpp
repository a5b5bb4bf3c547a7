#include "gridlane/opf/start.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane::opf {
namespace {

// The middle of a range, but no further than `reach` from the point in it that is nearest to `usual`.
double well_inside(Range range, double usual, double reach) {
  const double nearest = std::clamp(usual, range.low, range.high);
  return (std::max(range.low, nearest - 2 * reach) + std::min(range.high, nearest + 2 * reach)) / 2;
}

}  // namespace

// A flat start drives huge flows through short branches that have a tap or a shift, or whose buses have
// different limits. So the voltages are those that minimise
//
//     sum |y| ((angle across - shift)^2 + (v_from / tap - v_to)^2) + pull sum (v - the middle of its
//     range)^2.
Vector starting_point(const Case& data, const Vector& given, KktSystem& system) {
  constexpr double kPull = 10;
  constexpr double kHeld = 1e20;
  Vector x = Vector::Zero(data.unknowns());
  Vector y = Vector::Zero(data.equations());
  const double total_load = static_cast<double>(data.buses.size()) / 3;  // in the units of scaling.hpp
  system.clear();
  system.diagonal.setConstant(kHeld);
  for (int i = 0; i < std::ssize(data.buses); ++i) {
    const auto& [angle, magnitude] = std::tie(data.buses[i].angle, data.buses[i].magnitude);
    system.diagonal[2 * i] = angle.low == angle.high ? kHeld : 0;
    system.diagonal[2 * i + 1] = magnitude.low == magnitude.high ? kHeld : kPull;
    x[2 * i] = system.diagonal[2 * i] * well_inside(angle, 0, 1);
    x[2 * i + 1] = system.diagonal[2 * i + 1] * well_inside(magnitude, 1, 0.1);
  }
  for (int k = 0; k < std::ssize(data.branches); ++k) {
    const CaseBranch& branch = data.branches[k];
    const double weight = std::sqrt(squared(branch.admittance.ft));
    system.bus_block(branch.from).diagonal() += weight * Vector4(1, 1 / (branch.tap * branch.tap), 0, 0);
    system.bus_block(branch.to).diagonal() += weight * Vector4(1, 1, 0, 0);
    system.add_across(k, Vector4(-weight, -weight / branch.tap, 0, 0).asDiagonal());
    x[2 * branch.from] += weight * branch.shift;
    x[2 * branch.to] -= weight * branch.shift;
  }
  system.factorize(0, kHeld);  // which keeps the multipliers out of it
  system.solve(x, y);
  for (int j = 0; j < std::ssize(data.outputs); ++j) {
    const Range range = data.outputs[j].range;
    x[data.first_output() + j] = well_inside(range, 0, std::isinf(range.high - range.low) ? 0.5 : total_load);
  }
  x.head(given.size()) = given;

  for (int i = 0; i < std::ssize(data.buses); ++i) {
    const CaseBus& bus = data.buses[i];
    if (bus.angle.low == bus.angle.high) x[2 * i] = bus.angle.low;
    if (bus.magnitude.low == bus.magnitude.high) x[2 * i + 1] = bus.magnitude.low;
  }
  for (int j = 0; j < std::ssize(data.outputs); ++j) {
    if (const auto [low, high] = data.outputs[j].range; low == high) x[data.first_output() + j] = low;
  }
  return x;
}

}  // namespace gridlane::opf
