// Each lane's step length, and the tests of its progress. Only for *_kernels.cpp
// files.
#pragma once

#include <array>
#include <limits>

#include "gridlane/lanes/sweeps.hpp"

GRIDLANE_BEGIN_TARGET

// Secant step length t g0 / (g0 - g1), where t was the last length and g is the mismatch projected on that
// step, before and after it. The slowest mode recurs in every step, so this length suits the next step too,
// and does as well as Anderson's method without its history.
GRIDLANE_INLINE Floats secant_length(Floats length, const Norms& norms) {
  constexpr float kMostStretch = 3;
  const Floats better = length * norms.along_before / (norms.along_before - norms.along_after);
  return ((better < kMostStretch) & (better > 1 / kMostStretch)) ? better : 1 + Floats{};
}

// A lane has stalled if its mismatch falls less than tenfold in four iterations. The single solver is then
// quicker. `gaining` returns the others.
class StallTest {
 public:
  GRIDLANE_INLINE StallTest() { forget(~0U); }

  GRIDLANE_INLINE LaneSet gaining(Floats mismatch) {
    Floats& earlier = history_[count_++ % kIterations].value;
    const LaneSet lanes = lanes_where(mismatch < kLeastProgress * earlier);
    earlier = mismatch;
    return lanes;
  }

  GRIDLANE_INLINE void forget(LaneSet lanes) {
    for (auto& entry : history_)
      entry.value = members(lanes) ? std::numeric_limits<float>::infinity() : entry.value;
  }

 private:
  static constexpr int kIterations = 4;
  static constexpr float kLeastProgress = 0.1F;

  One<Floats> history_[kIterations]{};  // NOLINT(modernize-avoid-c-arrays)
  int count_ = 0;
};

// Decides when the rough iterations end. Rounding the voltages puts a floor of noise under their mismatch.
// Below that floor, the true error is taken to fall at its earlier rate.
class Forecast {
 public:
  // The first step from the anchor is Newton's own, and so may gain far more than later ones.
  static constexpr float kRateFromAnchor = 1e-3F;
  static constexpr float kUsualRate = 0.02F;

  GRIDLANE_INLINE Forecast(const Norms& at_start, float first_rate, float tolerance)
      : first_(larger_size(at_start.plain, at_start.stiff)),
        mismatch_(first_),
        rate_(first_rate + Floats{}),
        tolerance_(tolerance) {}

  GRIDLANE_INLINE void expect_noise(float largest_admittance, Floats reach) {
    noise_ = 2 * std::numeric_limits<float>::epsilon() * largest_admittance * reach + 3 * kFloor * first_;
  }

  // A lane whose limits were `switched` before that step has a new mismatch, which tells nothing of its rate.
  GRIDLANE_INLINE void update(const Norms& norms, LaneSet switched) {
    const Floats seen = larger_size(norms.plain, norms.stiff);
    const Floats rate = seen / mismatch_;
    rate_ = ((seen < noise_) & (rate_ < rate)) ? rate_ : rate;
    mismatch_ = members(switched) ? seen : mismatch_ * rate_;
    rate_ = members(switched) ? kUsualRate : rate_;
    stall_test_.forget(switched);
    gaining_ &= stall_test_.gaining(mismatch_);
  }

  // The lanes in which another rough iteration would save an exact one. The last two must be exact anyway.
  [[nodiscard]] GRIDLANE_INLINE LaneSet unfinished() const {
    const Floats next = mismatch_ * rate_;
    return gaining_ & lanes_where((next * rate_ > 2 * tolerance_) & (next > kFloor * first_));
  }

 private:
  static constexpr float kFloor = 3e-6F;  // of the first mismatch: single precision gets little further

  Floats first_, mismatch_, rate_, noise_{};
  StallTest stall_test_;
  float tolerance_;
  LaneSet gaining_ = ~0U;
};

GRIDLANE_END_TARGET
