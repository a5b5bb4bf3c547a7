// Watches a stream of frames and raises the alarm: one sparse solve a frame, then a few operations a line.
//
// The angles are a slowly wandering baseline plus fresh fluctuation. A Kalman filter follows the baseline;
// as the wander's covariance is taken to be proportional to C, its gain is one number. Its innovations are
// independent, unlike increments, and an outage stays in their mean until the filter has absorbed it.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/detection/estimator.hpp"

namespace gridlane::detection {

struct MonitorOptions {
  double threshold = 20.0;
  double memory = 100.0;  // the most frames that the baseline averages
};

// What has been estimated from the stream so far. Variances are in units of C.
struct Tuning {
  double gain = 0.0;   // the steady gain, which rises if the load wanders faster than `memory` allows
  double scale = 1.0;  // the innovations' variance over the model's
  double frames = 0.0;
};

struct Snapshot {
  std::int64_t frame = 0;
  std::vector<double> angles;    // NaN where a channel was not in use
  std::vector<double> baseline;  // before this frame
  double baseline_variance = 0.0;
  double variance = 1.0;  // of one frame about the baseline
  Tuning tuning;
};

struct Alarm {
  bool raised = false;
  std::int64_t onset = 0;
  double threshold_factor = 1.0;  // above 1 if its line's statistic varies more than the model's
};

class Monitor {
 public:
  static constexpr std::size_t kHistory = 128;

  // Only differences between the stream's own frames count: `expected` merely helps to unwrap the first.
  Monitor(Estimator estimator, std::span<const double> expected, MonitorOptions options, Tuning tuning);

  // Takes angles in radians. Frame numbers must rise. Returns the highest score, or NaN if there is none.
  double step(std::span<const double> angles, std::int64_t frame);

  // Clears all scores and goes on from this baseline. Channels that are NaN in it are learnt afresh.
  void rebase(std::span<const double> baseline, double variance);

  [[nodiscard]] const Alarm& alarm() const { return alarm_; }
  [[nodiscard]] std::vector<const Snapshot*> since(std::int64_t frame) const;
  [[nodiscard]] std::size_t channel_count() const { return baseline_.size(); }

 private:
  struct Cusum {
    double sum = 0.0;
    double onset = 0.0;

    // Takes the frame's ratio as part of the run, and as the first of a new one. Returns 1 if the run goes
    // on, else 0: which it will be cannot be foreseen, so a branch would cost more than all the rest.
    double advance(double continued, double fresh, double frame) {
      const double total = sum + continued;
      const double goes_on = 0.5 - std::copysign(0.5, fresh - total);
      sum = fresh + (goes_on * (total - fresh));
      onset = frame + (goes_on * (onset - frame));
      return goes_on;
    }
  };
  struct Watch {
    std::array<Cusum, 3> banks;   // the outage as modelled; a transfer of unknown size, either way
    double share = 1.0;           // of the outage's mean that the baseline has yet to absorb
    double smoothed = 0.0;        // the transfer, over some 16 frames
    double variance_ratio = 1.0;  // the variance of `smoothed` over the model's
  };

  [[nodiscard]] double frame_variance() const;
  void record(std::span<const double> angles, std::int64_t frame);
  double score(std::int64_t frame, double deviation, double gain);
  void tune(double misfit);
  void follow(std::int64_t frame, double gain);

  Estimator estimator_;
  MonitorOptions options_;
  Tuning tuning_;
  std::vector<double> baseline_;
  double baseline_variance_ = 0.0;
  double age_ = 0.0;  // frames in the baseline
  std::int64_t last_frame_ = -1;
  std::vector<double> readings_;  // of each channel, in the baseline
  std::vector<std::int64_t> last_read_;
  std::vector<char> trusted_;
  std::vector<double> residual_;
  std::vector<double> lag_;  // the baseline's derivative by the gain
  std::vector<Watch> watches_;
  std::vector<Snapshot> history_;
  std::size_t recorded_ = 0;
  Alarm alarm_;
};

}  // namespace gridlane::detection
