#include "gridlane/continuation/path.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {
namespace {

constexpr double kAngleWeight = 0.1;
constexpr double kPowerWeight = 1e-5;  // lambda leads only where it hardly moves any voltage
constexpr int kMostCorrections = 20;
constexpr int kMostFactorizations = 4;
constexpr double kReuseContraction = 0.15;

}  // namespace

void PathPoint::reverse() {
  for (Pair& component : tangent) component = -component;
  lambda_rate = -lambda_rate;
}

Path::Path(Equations& equations, const Injections& direction, double tolerance)
    : equations_(equations), base_(equations.injections), direction_(direction), tolerance_(tolerance) {
  for (std::size_t bus = 0; bus < direction.load.size(); ++bus) {
    direction_size_ =
        std::max({direction_size_, squared(direction.load[bus]), squared(direction.generation[bus])});
  }
  direction_size_ = std::sqrt(direction_size_);
}

Mismatch Path::evaluate_at(double lambda) {
  equations_.injections.assign_sum(base_, lambda, direction_);
  equations_.prepare();
  return equations_.evaluate();
}

Mismatch Path::visit(const PathPoint& point, double length) {
  equations_.state = point.state;
  if (length != 0) {
    equations_.prepare();
    equations_.advance(point.tangent, length);
  }
  return evaluate_at(point.lambda + length * point.lambda_rate);
}

bool Path::linearize() {
  if (!equations_.factorize()) return false;
  equations_.differentiate(direction_, slope_);
  equations_.solve(slope_);
  return true;
}

double Path::size(const std::vector<Pair>& step, double lambda_step, Parameter* largest) const {
  double most = kPowerWeight * direction_size_ * std::abs(lambda_step);
  Parameter at;
  for (int bus = 0; bus < equations_.model->size(); ++bus) {
    const double angle = kAngleWeight * std::abs(step[bus][0]);
    const double magnitude = std::abs(step[bus][1]);
    if (std::max(angle, magnitude) <= most) continue;
    most = std::max(angle, magnitude);
    at = {bus, magnitude >= angle ? 1 : 0};
  }
  if (largest) *largest = at;
  return most;
}

bool Path::find_tangent(PathPoint& point) {
  if (!linearize()) return false;
  point.lambda_rate = 1 / size(slope_, 1, &point.fastest);
  point.tangent.resize(slope_.size());
  for (std::size_t i = 0; i < slope_.size(); ++i) point.tangent[i] = point.lambda_rate * slope_[i];
  return std::isnormal(point.lambda_rate);
}

double Path::step(const PathPoint& from, double length, Parameter fixed, PathPoint& to) {
  double lambda = from.lambda + length * from.lambda_rate;
  Mismatch mismatch = visit(from, length);
  corrected_.assign(from.tangent.size(), Pair{});
  bool reuse = false;
  int factorizations = 0;
  for (int iteration = 0; mismatch.above_floor > tolerance_; ++iteration) {
    if (iteration == kMostCorrections) return kInfinity;
    if (!reuse && (++factorizations > kMostFactorizations || !linearize())) return kInfinity;
    step_ = equations_.residual;
    equations_.solve(step_);
    const double change = fixed.bus < 0 ? 0 : -step_[fixed.bus][fixed.part] / slope_[fixed.bus][fixed.part];
    for (std::size_t i = 0; i < step_.size(); ++i) {
      step_[i] += change * slope_[i];
      corrected_[i] += step_[i];
    }
    equations_.advance(step_);
    const Mismatch next = evaluate_at(lambda += change);
    const double contraction = std::sqrt(next.sum_of_squares / mismatch.sum_of_squares);
    const bool at_floor = next.above_floor < next.largest && next.above_floor < mismatch.above_floor;
    if (!(contraction < 2) && !at_floor) return kInfinity;
    reuse = contraction < kReuseContraction || at_floor;
    mismatch = next;
  }
  to.state = equations_.state;
  to.lambda = lambda;
  if (!find_tangent(to)) return kInfinity;
  if (to.rate(fixed) * from.rate(fixed) < 0) to.reverse();
  return size(corrected_, 0) / std::abs(length);
}

}  // namespace gridlane
