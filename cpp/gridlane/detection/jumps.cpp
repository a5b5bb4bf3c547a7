#include "gridlane/detection/jumps.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "gridlane/detection/angles.hpp"
#include "gridlane/network/grid.hpp"

namespace gridlane::detection {
namespace {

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

JumpMeter::JumpMeter(std::span<const double> least_noise)
    : increments_(kWindow * least_noise.size(), kNaN),
      elapsed_(kWindow, 1.0),
      residuals_(least_noise.size()) {
  constexpr double kNoiseGain = 2.5;  // the variance of r over that of white noise
  for (const double noise : least_noise) series_.push_back({kNaN, kNoiseGain * noise * noise});
}

void JumpMeter::record(std::span<const double> frame, std::int64_t number) {
  const std::size_t place = taken_++ % kWindow;
  const double elapsed = elapsed_[place] = static_cast<double>(number - last_number_);
  last_number_ = number;
  double* const steps = &increments_[place * series_.size()];
  for (std::size_t k = 0; k < series_.size(); ++k) {
    steps[k] = frame[k] - series_[k].last;
    series_[k].last = frame[k];
  }
  // All angles may turn together by any amount.
  double first = kNaN;
  double sum = 0.0;
  int read = 0;
  for (std::size_t k = 0; k < series_.size(); k += 2) {
    if (std::isnan(steps[k])) continue;
    if (read++ == 0) first = steps[k];
    sum += steps[k] = wrapped(steps[k] - first);
  }
  const double common = sum / std::max(read, 1);
  const double per_frame = 1 / elapsed;
  for (std::size_t k = 0; k < series_.size(); k += 2) {
    steps[k] = (steps[k] - common) * per_frame;
    steps[k + 1] *= per_frame;
  }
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
  for (std::size_t k = 0; k < series_.size(); k += stride) {
    if (!std::isnan(residuals_[k])) scratch_.push_back(residuals_[k]);
  }
  if (scratch_.empty()) return;
  const auto middle = scratch_.begin() + (std::ssize(scratch_) / 2);
  std::ranges::nth_element(scratch_, middle);
  for (std::size_t k = 0; k < series_.size(); k += 2) residuals_[k] -= *middle;
}

// The lower median of |d(t + 1) - d(t)| on both sides.
double JumpMeter::bending(std::size_t series) const {
  std::vector<double> bends;
  for (int offset = -kLag; offset < kLag; ++offset) {
    const double bend = std::abs(increments(offset + 1)[series] - increments(offset)[series]);
    if (offset != -1 && offset != 0 && !std::isnan(bend)) bends.push_back(bend);
  }
  std::ranges::sort(bends);
  return bends.empty() ? 0.0 : bends[(bends.size() - 1) / 2];
}

Jump JumpMeter::step(std::span<const double> frame, std::int64_t number) {
  constexpr double kSharpness = 4.0;
  constexpr double kOrdinary = 9.0;  // in variances: up to here, r is the series' own noise
  constexpr double kLeastSamples = 4.0;
  constexpr double kMostSamples = 128.0;
  constexpr double kFreedomPerSample = 0.7;  // neighbouring r share their frames
  record(frame, number);
  find_residuals();

  const double elapsed = elapsed_[slot(0)];
  Jump jump;
  for (std::size_t k = 0; k < series_.size(); ++k) {
    if (std::isnan(residuals_[k])) continue;
    Series& series = series_[k];
    const double variance = std::max(series.variance, series.least_variance);
    double square = residuals_[k] * residuals_[k] * elapsed;
    if (series.samples >= kLeastSamples && square > kOrdinary * variance) {
      if (std::abs(residuals_[k]) > kSharpness * bending(k)) {
        const double freedom = kFreedomPerSample * series.samples;  // of Student's t
        jump.size = std::max(jump.size, std::sqrt(square / variance));
        jump.score = std::max(jump.score, (freedom + 1) / 2 * std::log1p(square / variance / freedom));
      }
      square = kOrdinary * variance;
    }
    series.samples = std::min(series.samples + 1, kMostSamples);
    series.variance += (square - series.variance) / series.samples;
  }
  return jump;
}

}  // namespace gridlane::detection
