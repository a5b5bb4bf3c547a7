// Finds the moments of switching in a stream that swings. It needs no model of the network.
//
// Rotors cannot jump, so between events every reading is smooth. With d(t) its increment, the jump is
//
//     r(t) = d(t) - median(d(t - 2), d(t - 1), d(t + 1), d(t + 2)).
//
// It counts if it stands out both from the series' usual r and from the bending of the swing around it.
// Medians keep the start of a fault from hiding its end. In a calm, a smaller jump shows as a step between
// the means of the four frames on either side.
#pragma once

#include <cstdint>
#include <span>
#include <utility>
#include <vector>

namespace gridlane::detection {

struct Jump {
  double size = 0.0;        // the largest r of any series, in standard deviations; zero if none is sharp
  double score = 0.0;       // about -ln of the chance that one series gives it
  double step_score = 0.0;  // the same for the step between the means
};

class JumpMeter {
 public:
  static constexpr int kLag = 4;

  // The least noise of each reading has shape (channels, 2): the angle, and the logarithm of the magnitude.
  // The angles between `neighbours`, of shape (pairs, 2), are watched too: little of the loads' wander is in
  // them.
  JumpMeter(std::span<const double> least_noise, std::span<const int> neighbours);

  // Takes a frame of that shape, and returns the jump into the one that came `kLag` calls earlier.
  Jump step(std::span<const double> frame, std::int64_t number);

  [[nodiscard]] std::size_t channel_count() const { return last_.size() / 2; }

 private:
  static constexpr int kWindow = (2 * kLag) + 1;

  // The variance of a statistic, as the stream has shown it so far.
  struct Spread {
    double least;
    double variance = 0.0;
    double samples = 0.0;

    // Returns the square in variances; zero while there are too few samples.
    double take(double square);
    [[nodiscard]] double score(double ratio, double freedom_per_sample) const;
  };
  struct Series {
    Spread jumps;
    Spread steps;
  };

  void record(std::span<const double> frame, std::int64_t number);
  [[nodiscard]] std::size_t slot(int offset) const { return (taken_ + kLag + offset) % kWindow; }
  [[nodiscard]] const double* increments(int offset) const {
    return &increments_[slot(offset) * series_.size()];
  }
  void find_residuals();
  [[nodiscard]] bool is_sharp(std::size_t series) const;

  std::vector<std::pair<int, int>> neighbours_;
  std::vector<double> last_;
  std::vector<Series> series_;      // the readings, then the pairs
  std::vector<double> increments_;  // (kWindow, series), per frame elapsed
  std::vector<double> elapsed_;
  std::vector<double> residuals_;
  std::vector<double> scratch_;
  std::size_t taken_ = 0;
  std::int64_t last_number_ = -1;
};

}  // namespace gridlane::detection
