#include "gridlane/detection/stuck.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane::detection {

StuckWatch::StuckWatch(std::span<const bool> may_rest)
    : may_rest_(may_rest.begin(), may_rest.end()), series_(2 * may_rest.size()) {}

void StuckWatch::Series::take(double value, double least_move) {
  constexpr double kFading = 1 - (1.0 / 256);
  constexpr double kSettledMoves = 8;
  if (std::isnan(value)) return;
  if (std::abs(value - last) <= least_move) {
    run += 1;
    return;
  }
  if (!std::isnan(last)) {
    // A spell of sticking must not make the next one look usual.
    const bool stuck = run > 0 && moves > kSettledMoves && verdict(0) == Reading::kStuck;
    repeats = (kFading * repeats) + (stuck ? 0.0 : run);
    moves = (kFading * moves) + 1;
  }
  last = value;
  run = 0;
}

Reading StuckWatch::Series::verdict(double least_stuck_run) const {
  constexpr double kPriorRepeats = 0.05;
  constexpr double kSuspectChance = 3e-3;  // to lose a good reading costs little
  constexpr double kStuckChance = 1e-12;
  if (run == 0) return Reading::kGood;
  const double chance = std::pow((repeats + kPriorRepeats) / (repeats + moves + 1), run);
  if (chance < kStuckChance && run >= least_stuck_run) return Reading::kStuck;
  return chance < kSuspectChance ? Reading::kSuspect : Reading::kGood;
}

void StuckWatch::step(std::span<const double> frame, std::span<Reading> verdicts) {
  constexpr double kRoundOff = 1e-9;  // a simulated generator holds its voltage only so well
  constexpr double kLeastAngleRun = 5;
  constexpr double kLeastMagnitudeRun = 30;
  int read = 0;
  int moving = 0;
  for (std::size_t k = 0; k < series_.size(); k += 2) {
    series_[k].take(frame[k], 0.0);
    series_[k + 1].take(frame[k + 1], kRoundOff);
    if (std::isnan(frame[k])) continue;
    ++read;
    moving += static_cast<int>(series_[k].run == 0 && series_[k].moves > 0);
  }
  for (std::size_t k = 0; k < series_.size(); k += 2) {
    const Series& angle = series_[k];
    const Series& magnitude = series_[k + 1];
    const bool rests = angle.moves == 0 && (may_rest_[k / 2] != 0 || angle.last == 0 || 2 * moving < read);
    verdicts[k] = rests || std::isnan(frame[k]) ? Reading::kGood : angle.verdict(kLeastAngleRun);
    if (std::isnan(frame[k + 1]) || magnitude.run == 0) {
      verdicts[k + 1] = Reading::kGood;
    } else {
      verdicts[k + 1] =
          std::max(verdicts[k], magnitude.moves > 0 ? magnitude.verdict(kLeastMagnitudeRun) : Reading::kGood);
    }
  }
}

}  // namespace gridlane::detection
