// The social spider algorithm (Yu and Li 2015): minimises a function over a box.
//
// In each round every spider emits ln(1 + 1 / (f - C)), and receives each emission times
// exp(-distance / (ra sigma)), for the Manhattan distance and the crowd's mean standard deviation sigma. If
// the strongest beats the one that it remembers, that source becomes its target. After c rounds without a new
// target it redraws its mask with probability 1 - pc^c, each bit set with probability pm. It then steps by a
// random share of its last step, plus a random share per dimension of the way to its target or, where the
// mask is set, to a random spider's target.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>
#include <vector>

#include "gridlane/parallel/threads.hpp"

namespace gridlane::search {

// Fills one value per spider; `positions` holds their coordinates one spider after another.
using Objective = std::function<void(std::span<const double> positions, std::span<double> values)>;
using PointObjective = std::function<double(std::span<const double> position, int worker)>;

// Shares the spiders among threads.
Objective in_parallel(PointObjective objective, int threads);

struct Box {
  std::vector<double> lower;
  std::vector<double> upper;
};

struct SpiderOptions {
  std::size_t spiders = 30;
  std::size_t max_evaluations = 10'000;  // at least `spiders`
  double attenuation = 1.0;
  double mask_keep = 0.7;     // pc
  double mask_density = 0.1;  // pm
  double tolerance = 0.0;     // stop once the spiders span at most this share of the box in every dimension
  std::uint64_t seed = 0;
  std::vector<double> start;  // positions of the first spiders; a NaN coordinate is drawn at random
};

struct SpiderResult {
  std::vector<double> position;
  double value = 0.0;  // infinite if no position had a value
  std::size_t evaluations = 0;
  bool gathered = false;
  std::vector<double> history;  // the best value after each round
};

// A NaN value counts as the worst. Progress counts evaluations.
SpiderResult spider_search(const Objective& objective, const Box& box, const SpiderOptions& options,
                           const Execution& execution);

}  // namespace gridlane::search
