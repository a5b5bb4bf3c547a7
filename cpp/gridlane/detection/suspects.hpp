// Which line, or which pair of lines, best explains a shift of the angles.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/detection/estimator.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane::detection {

enum class Method : std::uint8_t { kScan, kSpider, kRandom };

struct Suspect {
  double score = 0.0;
  int first = 0;
  int second = 0;  // equals `first` for a single line
};

struct Suspects {
  std::vector<Suspect> best;  // the highest score first
  std::size_t evaluations = 0;
};

struct SuspectSearch {
  Method method = Method::kScan;
  std::size_t keep = 1;
  std::uint64_t seed = 0;
};

// By the given score of each line.
Suspects find_lines(const LinearGrid& grid, std::span<const double> scores, const SuspectSearch& search);

// By the log-likelihood ratio of the estimator's last frame, with the two flows fitted freely.
Suspects find_pairs(const Estimator& estimator, const SuspectSearch& search, const Execution& execution);

}  // namespace gridlane::detection
