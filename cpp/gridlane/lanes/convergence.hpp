// How long each lane's next step should be, and how its iteration is getting on. Only for *_kernels.cpp
// files.
#pragma once

#include <array>
#include <limits>

#include "gridlane/lanes/sweeps.hpp"

GRIDLANE_BEGIN_TARGET

// The length at which the last step would have left no mismatch along itself. What converges slowest comes
// back in every step, so this suits the next step too, and does as well as Anderson's method without its
// history.
GRIDLANE_INLINE Floats secant_length(Floats length, const Norms& norms) {
  constexpr float kMostStretch = 3;
  const Floats better = length * norms.along_before / (norms.along_before - norms.along_after);
  return ((better < kMostStretch) & (better > 1 / kMostStretch)) ? better : 1 + Floats{};
}

// Which lanes gain enough to be worth going on with. Any slower, and the robust solver gets there sooner.
class Patience {
 public:
  GRIDLANE_INLINE Patience() { forget(~0U); }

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

// Decides when the rough iterations end. Their mismatch has a floor of noise, from the rounded voltages;
// below that, the true error is taken to fall as it did before.
class Forecast {
 public:
  GRIDLANE_INLINE Forecast(const Norms& at_anchor, float tolerance)
      : first_(larger_size(at_anchor.plain, at_anchor.stiff)),
        mismatch_(first_),
        rate_(kFirstRate + Floats{}),
        tolerance_(tolerance) {}

  GRIDLANE_INLINE void expect_noise(float largest_admittance, Floats reach) {
    noise_ = 2 * std::numeric_limits<float>::epsilon() * largest_admittance * reach + 3 * kFloor * first_;
  }

  GRIDLANE_INLINE void update(const Norms& norms) {
    const Floats seen = larger_size(norms.plain, norms.stiff);
    const Floats rate = seen / mismatch_;
    rate_ = ((seen < noise_) & (rate_ < rate)) ? rate_ : rate;
    mismatch_ *= rate_;
    gaining_ &= patience_.gaining(mismatch_);
  }

  // The lanes in which another rough iteration would save an exact one. The last two must be exact anyway.
  [[nodiscard]] GRIDLANE_INLINE LaneSet unfinished() const {
    const Floats next = mismatch_ * rate_;
    return gaining_ & lanes_where((next * rate_ > 2 * tolerance_) & (next > kFloor * first_));
  }

 private:
  static constexpr float kFirstRate = 1e-3F;
  static constexpr float kFloor = 3e-6F;  // of the first mismatch: single precision gets little further

  Floats first_, mismatch_, rate_, noise_{};
  Patience patience_;
  float tolerance_;
  LaneSet gaining_ = ~0U;
};

GRIDLANE_END_TARGET
