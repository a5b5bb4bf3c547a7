#include "gridlane/detection/monitor.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "gridlane/network/grid.hpp"

namespace gridlane::detection {
namespace {

constexpr double kUnknown = 1e30;  // the variance of a baseline that has seen no frame
constexpr double kTuningFrames = 200.0;

}  // namespace

Monitor::Monitor(Estimator estimator, std::span<const double> expected, MonitorOptions options, Tuning tuning)
    : estimator_(std::move(estimator)),
      options_(options),
      tuning_(tuning),
      baseline_(expected.begin(), expected.end()),
      baseline_variance_(kUnknown),
      readings_(expected.size()),
      last_read_(expected.size(), -1),
      trusted_(expected.size()),
      residual_(expected.size()),
      lag_(expected.size()),
      watches_(estimator_.grid().lines.size()),
      history_(kHistory) {
  tuning_.gain = std::max(tuning_.gain, 1 / options_.memory);
}

void Monitor::rebase(std::span<const double> baseline, double variance) {
  baseline_variance_ = std::min(variance, kUnknown);
  age_ = baseline_variance_ < kUnknown ? 1 / variance : 0.0;
  for (std::size_t c = 0; c < baseline_.size(); ++c) {
    const bool known = std::isfinite(baseline[c]);
    readings_[c] = known ? age_ : 0.0;
    if (known) baseline_[c] = baseline[c];
  }
  std::ranges::fill(last_read_, -1);
  std::ranges::fill(lag_, 0.0);
  for (Watch& watch : watches_) watch = {.banks = {}, .variance_ratio = watch.variance_ratio};
  last_frame_ = -1;
  recorded_ = 0;
  alarm_ = {};
}

double Monitor::step(std::span<const double> angles, std::int64_t frame) {
  constexpr double kTrustedShare = 0.75;
  alarm_ = {};
  if (std::ranges::none_of(angles, [](double angle) { return std::isfinite(angle); })) return kNaN;
  if (last_frame_ >= 0 && static_cast<double>(frame - last_frame_) > options_.memory) {
    rebase(baseline_, kUnknown);
  }
  const double elapsed = last_frame_ < 0 ? 1.0 : static_cast<double>(frame - last_frame_);
  last_frame_ = frame;
  baseline_variance_ += elapsed * tuning_.gain * tuning_.gain / (1 - tuning_.gain);

  // A channel counts only once its own baseline is about as good as the others'.
  const double needed = kTrustedShare * std::min(age_, options_.memory);
  for (std::size_t c = 0; c < baseline_.size(); ++c) {
    if (last_read_[c] < 0) last_read_[c] = frame;
    if (static_cast<double>(frame - last_read_[c]) > options_.memory) readings_[c] = 0.0;
    trusted_[c] = static_cast<char>(readings_[c] >= needed);
    residual_[c] = angles[c] - baseline_[c];
  }
  const double misfit = estimator_.observe(residual_, trusted_);
  const double gain = baseline_variance_ / (1 + baseline_variance_);
  double highest = kNaN;
  if (age_ > 0 && estimator_.freedom() > 0) {
    record(angles, frame);
    highest = score(frame, std::sqrt((1 + baseline_variance_) * frame_variance()), gain);
    tune(misfit);
  }
  follow(frame, gain);
  return highest;
}

// The measured scale, where it exceeds the model's by more than chance allows.
double Monitor::frame_variance() const {
  const double samples = std::max(1.0, std::min(tuning_.frames, kTuningFrames) * estimator_.freedom());
  return std::max(1.0, tuning_.scale / (1 + (2 * std::sqrt(2 / samples))));
}

void Monitor::record(std::span<const double> angles, std::int64_t frame) {
  Snapshot& snapshot = history_[recorded_++ % kHistory];
  snapshot.frame = frame;
  snapshot.angles.resize(angles.size());
  snapshot.baseline.resize(angles.size());
  for (std::size_t c = 0; c < angles.size(); ++c) {
    snapshot.angles[c] = estimator_.live(c) ? angles[c] : kNaN;
    snapshot.baseline[c] = trusted_[c] != 0 ? baseline_[c] : kNaN;
  }
  snapshot.baseline_variance = baseline_variance_;
  snapshot.variance = frame_variance();
  snapshot.tuning = tuning_;
}

double Monitor::score(std::int64_t frame, double deviation, double gain) {
  constexpr double kTransfer = 1.5;  // in standard deviations: the size that the last two banks expect
  constexpr double kSmoothing = 1.0 / 16;
  constexpr double kSmoothedVariance = kSmoothing / (2 - kSmoothing);
  constexpr double kVarianceFrames = 1024;
  // The banks share the false alarms as 1/2, 1/4 and 1/4.
  constexpr std::array kLogPriorCosts{std::numbers::ln2, 2 * std::numbers::ln2, 2 * std::numbers::ln2};

  const std::vector<Line>& lines = estimator_.grid().lines;
  const std::vector<LineTest>& tests = estimator_.tests();
  const double unit = 1 / deviation;
  const double precision = unit * unit;
  const auto now = static_cast<double>(frame);
  double highest = 0.0;
  for (std::size_t l = 0; l < lines.size(); ++l) {
    const LineTest& test = tests[l];
    const LineEvidence evidence = estimator_.evidence(lines[l], test);
    Watch& watch = watches_[l];

    const auto ratio = [&](double share) {
      const double mean = share * (evidence.jump - (share * test.energy / 2));
      return test.constant + (precision * (evidence.covariance - test.constant + mean));
    };
    const double goes_on = watch.banks[0].advance(ratio(watch.share), ratio(1.0), now);
    watch.share = (1 + (goes_on * (watch.share - 1))) * (1 - gain);
    const double transfer = evidence.transfer * unit;
    const double rise = kTransfer * (transfer - (kTransfer / 2));
    const double fall = kTransfer * (-transfer - (kTransfer / 2));
    watch.banks[1].advance(rise, rise, now);
    watch.banks[2].advance(fall, fall, now);

    // Exceeds 1 only when the variance_ratio is two standard errors above the model's.
    const double threshold_factor = std::max(1.0, 1.5 * (watch.variance_ratio - 0.6));
    for (std::size_t b = 0; b < kLogPriorCosts.size(); ++b) {
      if (watch.banks[b].sum - kLogPriorCosts[b] > highest * threshold_factor) {
        highest = (watch.banks[b].sum - kLogPriorCosts[b]) / threshold_factor;
        alarm_ = {highest > options_.threshold, static_cast<std::int64_t>(watch.banks[b].onset),
                  threshold_factor};
      }
    }
    watch.smoothed += kSmoothing * (transfer - watch.smoothed);
    const double ratio_now =
        std::min(watch.smoothed * watch.smoothed * (1 / kSmoothedVariance), 9 * threshold_factor);
    watch.variance_ratio += (ratio_now - watch.variance_ratio) / kVarianceFrames;
  }
  return highest;
}

// Recursive maximum likelihood. Each step is bounded, so that an outage or a bad frame has little effect.
void Monitor::tune(double misfit) {
  constexpr double kMostGain = 0.5;
  const double expected = estimator_.freedom() * (1 + baseline_variance_);
  const double variance = frame_variance();
  double slope = 0.0;
  for (std::size_t c = 0; c < lag_.size(); ++c) slope += estimator_.whitened(c) * lag_[c];
  const double step =
      std::clamp(slope / (expected * variance), -4.0, 4.0) * tuning_.gain * (2 - tuning_.gain);
  tuning_.gain = std::max(std::min(tuning_.gain + (step / kTuningFrames), kMostGain), 1 / options_.memory);
  tuning_.frames += 1;
  const double measured = std::min(misfit / expected, 4 * variance);
  tuning_.scale += (measured - tuning_.scale) / std::min(tuning_.frames, kTuningFrames);
}

void Monitor::follow(std::int64_t frame, double gain) {
  for (std::size_t c = 0; c < baseline_.size(); ++c) {
    // A silent channel follows the others through the model; a new one learns its own offset quickly.
    const double fitted = estimator_.fitted(c);
    double offset = 0.0;
    if (std::isfinite(residual_[c])) {
      readings_[c] += 1;
      last_read_[c] = frame;
      offset = estimator_.aligned(c) - fitted;
      baseline_[c] += std::max(gain, 1 / readings_[c]) * offset;
    }
    baseline_[c] += gain * fitted;
    lag_[c] = age_ > 0 ? ((1 - gain) * lag_[c]) + fitted + (estimator_.live(c) ? offset : 0.0) : 0.0;
  }
  baseline_variance_ = gain;
  age_ += 1;
}

std::vector<const Snapshot*> Monitor::since(std::int64_t frame) const {
  std::vector<const Snapshot*> found;
  for (std::size_t k = recorded_ - std::min(recorded_, kHistory); k < recorded_; ++k) {
    if (history_[k % kHistory].frame >= frame) found.push_back(&history_[k % kHistory]);
  }
  return found;
}

}  // namespace gridlane::detection
