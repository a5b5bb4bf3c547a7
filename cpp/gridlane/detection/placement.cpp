#include "gridlane/detection/placement.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "gridlane/detection/signatures.hpp"
#include "gridlane/search/spider.hpp"

namespace gridlane::detection {
namespace {

constexpr double kFrames = 25.0;      // from the outage to the verdict
constexpr double kMeanFrames = 18.0;  // what they are worth against a baseline that is itself uncertain

double normal_cdf(double x) { return std::erfc(-x / std::numbers::sqrt2) / 2; }

// The lines nearest to each in hops, but for those parallel to it.
std::vector<std::vector<int>> nearest_lines(const LinearGrid& grid, const std::vector<int>& lines) {
  constexpr std::size_t kRivals = 20;
  std::vector<std::vector<int>> at_bus(grid.pattern.size);
  for (int i = 0; i < std::ssize(lines); ++i) {
    at_bus[grid.lines[lines[i]].from].push_back(i);
    at_bus[grid.lines[lines[i]].to].push_back(i);
  }
  std::vector<std::vector<int>> nearest;
  for (int i = 0; i < std::ssize(lines); ++i) {
    std::vector<int>& found = nearest.emplace_back(1, i);
    for (std::size_t next = 0; next < found.size() && found.size() <= kRivals; ++next) {
      const Line& line = grid.lines[lines[found[next]]];
      for (const int bus : {line.from, line.to}) {
        for (const int other : at_bus[bus]) {
          if (std::ranges::find(found, other) == found.end()) found.push_back(other);
        }
      }
    }
    std::erase_if(found,
                  [&](int other) { return grid.lines[lines[other]].slot == grid.lines[lines[i]].slot; });
  }
  return nearest;
}

// A coordinate is a place in the list of candidates; one that is taken passes to the next free one.
std::vector<int> decode(std::span<const double> position, const PlacementSearch& search) {
  std::vector<int> buses = search.existing;
  std::vector<bool> taken(search.candidates.size());
  for (const double x : position) {
    std::size_t k = std::min(static_cast<std::size_t>(x), taken.size() - 1);
    while (taken[k]) k = (k + 1) % taken.size();
    taken[k] = true;
    buses.push_back(search.candidates[k]);
  }
  return buses;
}

}  // namespace

PlacementScore::PlacementScore(std::shared_ptr<const LinearGrid> grid, double weight, double threshold)
    : grid_(std::move(grid)),
      weight_(weight),
      threshold_(threshold),
      lines_(meshed_lines(*grid_)),
      rivals_(nearest_lines(*grid_, lines_)) {}

std::vector<double> PlacementScore::chances(std::vector<int> buses) const {
  constexpr double kTiny = 1e-12;
  const std::size_t count = buses.size();
  Estimator estimator(grid_, {std::move(buses), std::vector(count, weight_)});
  estimator.observe(std::vector(count, 0.0));
  const Signatures signatures(estimator, lines_);

  // An outage shifts the mean by its signature, and its flow's fluctuation adds variance along it.
  std::vector<double> energy(lines_.size());
  std::vector<double> added(lines_.size());
  std::vector<double> log_ratio(lines_.size());
  for (std::size_t i = 0; i < lines_.size(); ++i) {
    const Line& line = grid_->lines[lines_[i]];
    energy[i] = std::max(signatures.product(i, i), kTiny);
    added[i] = energy[i] * line.flow_variance * line.u.squaredNorm() /
               std::max(line.detour * line.detour * line.injection.squaredNorm(), kTiny);
    log_ratio[i] = std::log1p(added[i]);
  }
  std::vector<double> chances(grid_->lines.size());
  for (std::size_t i = 0; i < lines_.size(); ++i) {
    const double evidence = ((kMeanFrames * energy[i]) + (kFrames * (added[i] - log_ratio[i]))) / 2;
    const double noticed = normal_cdf((evidence - threshold_) / std::sqrt((2 * evidence) + 1));
    double odds = 0.0;
    for (const int j : rivals_[i]) {
      const double product = signatures.product(i, j);
      const double sine_squared = std::max(0.0, 1 - (product * product / (energy[i] * energy[j])));
      const double means = std::max(0.0, energy[i] + energy[j] - (2 * product)) / (1 + added[i]);
      const double variances = (added[i] * sine_squared) + std::pow(log_ratio[i] - log_ratio[j], 2);
      const double distance =
          (kMeanFrames * (means + (energy[i] * sine_squared * added[i] / (1 + added[i])))) +
          (kFrames * variances / 2);
      const double confused = normal_cdf(-std::sqrt(distance) / 2);
      odds += confused / (1 - confused);
    }
    chances[lines_[i]] = noticed / (1 + odds);
  }
  return chances;
}

std::vector<int> place_pmus(const PlacementScore& score, PlacementSearch search, const Execution& execution) {
  constexpr std::size_t kSpiders = 12;
  constexpr double kReach = 3.0;
  const std::vector<int>& place = score.grid().pattern.position;
  if (search.count > search.candidates.size() ||
      std::ranges::any_of(search.candidates, [&](int bus) { return bus < 0 || bus >= std::ssize(place); })) {
    throw std::invalid_argument("the candidates are too few, or do not exist");
  }
  if (search.count == 0) return search.existing;
  std::ranges::sort(search.candidates, {}, [&](int bus) { return place[bus]; });

  // Each PMU keeps to its own stretch of the list, so that a coordinate means the same to every spider.
  const auto length = static_cast<double>(search.candidates.size());
  const double stretch = length / static_cast<double>(search.count);
  search::Box box;
  for (std::size_t k = 0; k < search.count; ++k) {
    const double middle = (static_cast<double>(k) + 0.5) * stretch;
    box.lower.push_back(std::max(0.0, middle - (kReach * stretch)));
    box.upper.push_back(std::min(length, middle + (kReach * stretch)));
  }
  search::SpiderOptions options;
  options.spiders = kSpiders;
  options.max_evaluations = std::max(search.max_evaluations, kSpiders);
  options.seed = search.seed;
  const search::Objective objective = search::in_parallel(
      [&](std::span<const double> position, int /*worker*/) {
        const std::vector<double> chances = score.chances(decode(position, search));
        return -std::accumulate(chances.begin(), chances.end(), 0.0);
      },
      execution.threads);
  return decode(search::spider_search(objective, box, options, execution).position, search);
}

}  // namespace gridlane::detection
