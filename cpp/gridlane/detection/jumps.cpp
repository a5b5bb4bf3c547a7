#include "gridlane/detection/jumps.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "gridlane/detection/angles.hpp"
#include "gridlane/detection/block_system.hpp"
#include "gridlane/network/grid.hpp"

namespace gridlane::detection {
namespace {

constexpr double kOrdinary = 9.0;  // in variances: up to here, a statistic is the series' own noise

// Of the values that are not NaN, if at most two are.
double median_of_four(std::array<double, 4> values) {
  const auto [a, b, c, d] = values;
  if (!std::isnan(a + b + c + d)) {
    return (std::max(std::min(a, b), std::min(c, d)) + std::min(std::max(a, b), std::max(c, d))) / 2;
  }
  const auto missing = std::ranges::remove_if(values, [](double value) { return std::isnan(value); }).size();
  if (missing == 1) {
    return std::clamp(values[2], std::min(values[0], values[1]), std::max(values[0], values[1]));
  }
  return missing == 2 ? (values[0] + values[1]) / 2 : kNaN;
}

}  // namespace

JumpMeter::JumpMeter(std::span<const double> least_noise, std::span<const int> neighbours)
    : neighbours_(checked_edges(static_cast<int>(least_noise.size() / 2), neighbours)),
      last_(least_noise.size(), kNaN),
      elapsed_(kWindow, 1.0) {
  constexpr double kJumpGain = 2.5;  // the variance of r over that of white noise
  constexpr double kStepGain = 0.5;
  const auto add = [&](double noise) {
    series_.push_back({{kJumpGain * noise * noise}, {kStepGain * noise * noise}});
  };
  std::ranges::for_each(least_noise, add);
  for (auto& [first, second] : neighbours_) {
    first *= 2;
    second *= 2;
    add(std::hypot(least_noise[first], least_noise[second]));
  }
  increments_.assign(kWindow * series_.size(), kNaN);
  residuals_.resize(series_.size());
}

double JumpMeter::Spread::take(double square) {
  constexpr double kLeastSamples = 4.0;
  constexpr double kMostSamples = 128.0;
  const double usual = std::max(variance, least);
  const bool known = samples >= kLeastSamples;
  samples = std::min(samples + 1, kMostSamples);
  variance += ((known ? std::min(square, kOrdinary * usual) : square) - variance) / samples;
  return known ? square / usual : 0.0;
}

// By Student's t. Neighbouring samples share their frames, so each counts for less than one.
double JumpMeter::Spread::score(double ratio, double freedom_per_sample) const {
  const double freedom = freedom_per_sample * samples;
  return (freedom + 1) / 2 * std::log1p(ratio / freedom);
}

void JumpMeter::record(std::span<const double> frame, std::int64_t number) {
  const std::size_t place = taken_++ % kWindow;
  const double elapsed = elapsed_[place] = static_cast<double>(number - last_number_);
  last_number_ = number;
  double* const steps = &increments_[place * series_.size()];
  for (std::size_t k = 0; k < last_.size(); ++k) {
    steps[k] = frame[k] - last_[k];
    last_[k] = frame[k];
  }
  // All angles may turn together by any amount.
  double first = kNaN;
  double sum = 0.0;
  int read = 0;
  for (std::size_t k = 0; k < last_.size(); k += 2) {
    if (std::isnan(steps[k])) continue;
    if (read++ == 0) first = steps[k];
    sum += steps[k] = wrapped(steps[k] - first);
  }
  const double common = sum / std::max(read, 1);
  const double per_frame = 1 / elapsed;
  for (std::size_t k = 0; k < last_.size(); k += 2) {
    steps[k] = (steps[k] - common) * per_frame;
    steps[k + 1] *= per_frame;
  }
  std::ranges::transform(neighbours_, steps + last_.size(),
                         [&](auto pair) { return steps[pair.first] - steps[pair.second]; });
}

void JumpMeter::find_residuals() {
  constexpr std::size_t kEnoughForMedian = 64;
  const std::array around{increments(-2), increments(-1), increments(1), increments(2)};
  const double* const own = increments(0);
  for (std::size_t k = 0; k < series_.size(); ++k) {
    residuals_[k] = std::isnan(own[k])
                        ? kNaN
                        : own[k] - median_of_four({around[0][k], around[1][k], around[2][k], around[3][k]});
  }
  // The mean that `record` took out jumps whenever a channel comes or goes.
  scratch_.clear();
  const std::size_t stride = 2 * std::max<std::size_t>(1, channel_count() / kEnoughForMedian);
  for (std::size_t k = 0; k < last_.size(); k += stride) {
    if (!std::isnan(residuals_[k])) scratch_.push_back(residuals_[k]);
  }
  if (scratch_.empty()) return;
  const auto middle = scratch_.begin() + (std::ssize(scratch_) / 2);
  std::ranges::nth_element(scratch_, middle);
  for (std::size_t k = 0; k < last_.size(); k += 2) residuals_[k] -= *middle;
}

bool JumpMeter::is_sharp(std::size_t series) const {
  constexpr double kSharpness = 4.0;
  const auto change = [&](int from, int to) {
    return std::abs(increments(to)[series] - increments(from)[series]);
  };
  // A swing that sets in just after this frame shifts the median, but is no jump here.
  const double size = std::abs(residuals_[series]);
  if (std::ranges::all_of(std::array{-1, -2, -3}, [&](int offset) { return change(offset, 0) < size / 2; }))
    return false;

  std::vector<double> bends;
  for (int offset = -kLag; offset < kLag; ++offset) {
    const double bend = change(offset, offset + 1);
    if (offset != -1 && offset != 0 && !std::isnan(bend)) bends.push_back(bend);
  }
  std::ranges::sort(bends);
  return bends.empty() || size > kSharpness * bends[(bends.size() - 1) / 2];
}

Jump JumpMeter::step(std::span<const double> frame, std::int64_t number) {
  constexpr double kLeastJumpOfStep = 4.0;  // in variances
  record(frame, number);
  find_residuals();

  const double elapsed = elapsed_[slot(0)];
  const std::array d{increments(-3), increments(-2), increments(-1), increments(0),
                     increments(1),  increments(2),  increments(3)};
  Jump jump;
  for (std::size_t k = 0; k < series_.size(); ++k) {
    const double residual = residuals_[k];
    if (std::isnan(residual)) continue;
    Series& series = series_[k];
    const double ratio = series.jumps.take(residual * residual * elapsed);
    if (ratio > kOrdinary && is_sharp(k)) {
      jump.size = std::max(jump.size, std::sqrt(ratio));
      jump.score = std::max(jump.score, series.jumps.score(ratio, 0.7));
    }
    const double step =
        d[3][k] + (0.75 * (d[2][k] + d[4][k])) + (0.5 * (d[1][k] + d[5][k])) + (0.25 * (d[0][k] + d[6][k]));
    if (std::isnan(step)) continue;
    const double step_ratio = series.steps.take(step * step);
    if (step_ratio > kOrdinary && ratio > kLeastJumpOfStep && residual / step > 0.6 && residual / step < 2) {
      jump.size = std::max(jump.size, std::sqrt(ratio));
      jump.step_score = std::max(jump.step_score, series.steps.score(step_ratio, 0.6));
    }
  }
  return jump;
}

}  // namespace gridlane::detection
