// Finds the moments of switching in a stream that swings. It needs no model of the network.
//
// Rotors cannot jump, so between events every reading is smooth. With d(t) its increment, the jump is
//
//     r(t) = d(t) - median(d(t - 2), d(t - 1), d(t + 1), d(t + 2)).
//
// It counts if it stands out both from the series' usual r and from the bending of the swing around it.
// Medians keep the start of a fault from hiding its end.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace gridlane::detection {

struct Jump {
  double size = 0.0;   // the largest r of any series, in standard deviations; zero if none is sharp
  double score = 0.0;  // about -ln of the chance that one series gives it
};

class JumpMeter {
 public:
  static constexpr int kLag = 4;

  // The least noise of each series, of shape (channels, 2): the angle, and the logarithm of the magnitude.
  explicit JumpMeter(std::span<const double> least_noise);

  // Takes a frame of that shape, and returns the jump into the one that came `kLag` calls earlier.
  Jump step(std::span<const double> frame, std::int64_t number);

  [[nodiscard]] std::size_t channel_count() const { return series_.size() / 2; }

 private:
  static constexpr int kWindow = (2 * kLag) + 1;

  struct Series {
    double last;
    double least_variance;
    double variance = 0.0;  // of r
    double samples = 0.0;
  };

  void record(std::span<const double> frame, std::int64_t number);
  [[nodiscard]] std::size_t slot(int offset) const { return (taken_ + kLag + offset) % kWindow; }
  [[nodiscard]] const double* increments(int offset) const {
    return &increments_[slot(offset) * series_.size()];
  }
  void find_residuals();
  [[nodiscard]] double bending(std::size_t series) const;

  std::vector<Series> series_;
  std::vector<double> increments_;  // (kWindow, series), per frame elapsed
  std::vector<double> elapsed_;
  std::vector<double> residuals_;
  std::vector<double> scratch_;
  std::size_t taken_ = 0;
  std::int64_t last_number_ = -1;
};

}  // namespace gridlane::detection
