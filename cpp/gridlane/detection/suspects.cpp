#include "gridlane/detection/suspects.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>
#include <numeric>
#include <random>

#include "gridlane/detection/signatures.hpp"
#include "gridlane/search/spider.hpp"

namespace gridlane::detection {
namespace {

constexpr std::size_t kSpiders = 24;
constexpr std::size_t kEvaluationsPerSwarm = 10 * kSpiders;

using Score = std::function<double(int, int)>;

// Keeps the best of all that a search tries.
class Tally {
 public:
  Tally(Score score, std::size_t keep) : score_(std::move(score)), keep_(std::max<std::size_t>(keep, 1)) {}

  double evaluate(int i, int j) {
    const Suspect next{score_(std::min(i, j), std::max(i, j)), std::min(i, j), std::max(i, j)};
    ++found_.evaluations;
    std::vector<Suspect>& best = found_.best;
    if (std::isnan(next.score) || (best.size() == keep_ && next.score <= best.back().score))
      return next.score;
    const auto same = [&](const Suspect& old) {
      return old.first == next.first && old.second == next.second;
    };
    if (std::ranges::none_of(best, same)) {
      best.insert(std::ranges::upper_bound(best, next.score, std::greater(), &Suspect::score), next);
      best.resize(std::min(best.size(), keep_));
    }
    return next.score;
  }

  [[nodiscard]] const Suspects& found() const { return found_; }

  [[nodiscard]] Suspects renumbered(const std::vector<int>& lines) const {
    Suspects suspects = found_;
    for (Suspect& suspect : suspects.best)
      suspect = {suspect.score, lines[suspect.first], lines[suspect.second]};
    return suspects;
  }

 private:
  Score score_;
  std::size_t keep_;
  Suspects found_;
};

// A coordinate is a place in the list of lines. The peaks are narrow, so many short swarms beat a long
// one; of a pair's swarms, two in three start with one line of the best pair so far.
void send_spiders(Tally& tally, int count, std::size_t size, std::size_t budget, std::uint64_t seed,
                  const Execution& execution) {
  const search::Box box{std::vector(size, 0.0), std::vector(size, static_cast<double>(count))};
  const search::Objective objective = search::in_parallel(
      [&](std::span<const double> position, int /*worker*/) {
        const auto line = [count](double x) { return std::min(static_cast<int>(x), count - 1); };
        return -tally.evaluate(line(position.front()), line(position.back()));
      },
      1);
  std::mt19937_64 seeds(seed);
  for (int swarm = 0; tally.found().evaluations + kEvaluationsPerSwarm <= budget; ++swarm) {
    search::SpiderOptions options;
    options.spiders = kSpiders;
    options.max_evaluations = kEvaluationsPerSwarm;
    options.seed = seeds();
    if (size == 2 && swarm % 3 != 0 && !tally.found().best.empty()) {
      const Suspect& best = tally.found().best.front();
      for (std::size_t k = 0; k < kSpiders; ++k) {
        options.start.push_back((swarm % 3 == 1 ? best.first : best.second) + 0.5);
        options.start.push_back(std::numeric_limits<double>::quiet_NaN());
      }
    }
    search::spider_search(objective, box, options, execution);
  }
}

}  // namespace

Suspects find_lines(const LinearGrid& grid, std::span<const double> scores, const SuspectSearch& search) {
  constexpr std::size_t kEvaluationsPerLine = 10;
  std::vector<int> lines(grid.lines.size());
  std::iota(lines.begin(), lines.end(), 0);
  std::ranges::stable_sort(lines, {}, [&](int l) { return grid.lines[l].slot; });
  const auto count = static_cast<int>(lines.size());
  Tally tally([&](int i, int /*same*/) { return scores[lines[i]]; }, search.keep);
  if (search.method == Method::kSpider && count > 0) {
    const std::size_t budget = std::max(kEvaluationsPerLine * lines.size(), 2 * kEvaluationsPerSwarm);
    send_spiders(tally, count, 1, budget, search.seed, {});
  } else {
    for (int i = 0; i < count; ++i) tally.evaluate(i, i);
  }
  return tally.renumbered(lines);
}

Suspects find_pairs(const Estimator& estimator, const SuspectSearch& search, const Execution& execution) {
  constexpr std::size_t kEvaluationsPerLine = 32;
  constexpr double kDiagonal = 1 + 1e-6;  // keeps parallel lines from fitting round-off
  constexpr double kUnseen = 1e-6;
  const std::vector<int> lines = meshed_lines(estimator.grid());
  const auto count = static_cast<int>(lines.size());
  if (count < 2) return {};
  const Signatures signatures(estimator, lines);
  std::vector<double> unit(count);
  std::vector<double> projection(count);
  for (int i = 0; i < count; ++i) {
    const Line& line = estimator.grid().lines[lines[i]];
    const double energy = signatures.product(i, i);
    unit[i] = energy > kUnseen ? 1 / std::sqrt(energy) : 0.0;
    projection[i] = unit[i] * line.injection.dot(estimator.multipliers(line));
  }
  Tally tally(
      [&](int i, int j) {
        if (i == j) return std::numeric_limits<double>::quiet_NaN();
        const double cosine = std::clamp(signatures.product(i, j) * unit[i] * unit[j], -1.0, 1.0);
        const double a = projection[i];
        const double b = projection[j];
        return ((kDiagonal * ((a * a) + (b * b))) - (2 * cosine * a * b)) /
               (2 * ((kDiagonal * kDiagonal) - (cosine * cosine)));
      },
      search.keep);

  const std::size_t budget = std::max(kEvaluationsPerLine * lines.size(), 6 * kEvaluationsPerSwarm);
  if (search.method == Method::kSpider) {
    send_spiders(tally, count, 2, budget, search.seed, execution);
  } else if (search.method == Method::kRandom) {
    std::mt19937_64 random(search.seed);
    while (tally.found().evaluations < budget) {
      const auto first = static_cast<int>(random() % lines.size());
      tally.evaluate(first, static_cast<int>(random() % lines.size()));
    }
  } else {
    parallel_for(lines.size(), 1, {1, execution.progress}, [&](std::size_t i, std::size_t, int) {
      for (int j = 0; j < static_cast<int>(i); ++j) tally.evaluate(j, static_cast<int>(i));
    });
  }
  return tally.renumbered(lines);
}

}  // namespace gridlane::detection
