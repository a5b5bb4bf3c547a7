// Finds readings that have stopped following the grid.
//
// A series that repeats its value with probability p does so n times running with probability p^n. Each
// series learns its own p, so coarse rounding, or a simulation without noise, is not taken for sticking.
#pragma once

#include <cstdint>
#include <limits>
#include <span>
#include <vector>

namespace gridlane::detection {

enum class Reading : std::uint8_t { kGood, kSuspect, kStuck };

class StuckWatch {
 public:
  // An angle that `may_rest` can be the stream's reference, and need never move.
  explicit StuckWatch(std::span<const bool> may_rest);

  // `frame` and `verdicts` have shape (channels, 2): the angle, and the logarithm of the magnitude.
  void step(std::span<const double> frame, std::span<Reading> verdicts);

  [[nodiscard]] std::size_t channel_count() const { return may_rest_.size(); }

 private:
  struct Series {
    double last = std::numeric_limits<double>::quiet_NaN();
    double run = 0.0;      // repeats of `last`
    double repeats = 0.0;  // in the runs that have ended, with the older ones fading
    double moves = 0.0;

    void take(double value, double least_move);
    [[nodiscard]] Reading verdict(double least_stuck_run) const;
  };

  std::vector<char> may_rest_;
  std::vector<Series> series_;
};

}  // namespace gridlane::detection
