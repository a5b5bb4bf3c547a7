// The lanes' voltages from their cases' starts. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "gridlane/lanes/voltages.hpp"

GRIDLANE_BEGIN_TARGET

class LaneStarts {
 public:
  // The other lanes then lose the first step from the anchor, which is the cheapest and gains the most.
  static bool most_have_one(std::span<const LaneCase> cases) {
    return 2 * std::ranges::count_if(cases, [](const LaneCase& given) { return !given.start.empty(); }) >
           std::ssize(cases);
  }

  // Sets the rough voltages. Returns each lane's largest change of angle.
  Floats apply(std::span<const LaneCase> cases, LaneState& state) {
    const std::size_t length = 2 * state.offset.size();
    sums_.assign(kLanes * length, 0);
    LaneRows rows{};  // a bus's two floats are transposed as one double
    for (std::size_t lane = 0; lane < kLanes; ++lane) {
      float* const sum = &sums_[lane * length];
      rows[lane] = reinterpret_cast<const double*>(sum);
      if (lane >= cases.size()) continue;
      for (const auto [shape, weight] : cases[lane].start) {
        const auto* const term = reinterpret_cast<const float*>(shape->data());
        for (std::size_t k = 0; k < length; ++k) sum[k] += weight * term[k];
      }
    }
    Floats reach{};
    for_each_column(rows, state.model.size(), [&](int bus, const Wide& pairs) {
      constexpr std::make_integer_sequence<int, kLanes> kIndices;
      const Floats angle = every_other<0>(pairs, kIndices);
      store(state.offset[bus], relative_change<true>(angle, every_other<1>(pairs, kIndices)));
      reach = larger_size(reach, angle);
    });
    return reach;
  }

 private:
  template <int kFirst, int... kIndex>
  GRIDLANE_INLINE static Floats every_other(const Wide& x,
                                            std::integer_sequence<int, kIndex...> /*indices*/) {
    return GRIDLANE_SHUFFLE(Floats(x.low), Floats(x.high), (kFirst + 2 * kIndex)...);
  }

  LaneArray<float> sums_;
};

GRIDLANE_END_TARGET
