#include "gridlane/search/spider.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <limits>
#include <stdexcept>
#include <utility>

namespace gridlane::search {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// SplitMix64. The standard distributions differ between libraries, and each spider needs its own stream.
class Random {
 public:
  explicit Random(std::uint64_t seed) : state_(seed) {}

  std::uint64_t bits() {
    std::uint64_t z = state_ += 0x9e3779b97f4a7c15U;
    z = (z ^ (z >> 30U)) * 0xbf58476d1ce4e5b9U;
    z = (z ^ (z >> 27U)) * 0x94d049bb133111ebU;
    return z ^ (z >> 31U);
  }
  double uniform() { return static_cast<double>(bits() >> 11U) * 0x1p-53; }
  std::size_t below(std::size_t count) { return bits() % count; }

 private:
  std::uint64_t state_;
};

struct Spider {
  Random random;
  std::vector<double> target;
  std::vector<double> step;
  std::vector<char> mask;
  double target_value = kInfinity;
  double target_fading = 0.0;  // the logarithm of the share of the vibration that arrived
  double mask_survival = 1.0;  // pc to the power of the idle count
};

// Positions lie in the unit cube, so that no dimension dominates the distances by its units.
class Web {
 public:
  Web(const Box& box, const SpiderOptions& options)
      : options_(options), size_(box.lower.size()), positions_(options.spiders * size_) {
    Random seeds(options.seed);
    for (std::size_t i = 0; i < options.spiders; ++i) {
      Random random(seeds.bits());
      for (std::size_t d = 0; d < size_; ++d) {
        const std::size_t k = (i * size_) + d;
        const double width = box.upper[d] - box.lower[d];
        const bool given = k < options.start.size() && !std::isnan(options.start[k]) && width > 0;
        positions_[k] = given ? (options.start[k] - box.lower[d]) / width : random.uniform();
      }
      const auto own = position(i);
      spiders_.push_back(
          {random, {own.begin(), own.end()}, std::vector<double>(size_), std::vector<char>(size_)});
    }
  }

  void place(const Box& box, std::span<double> points) const {
    for (std::size_t k = 0; k < points.size(); k += size_) {
      for (std::size_t d = 0; d < size_; ++d) {
        const double point = box.lower[d] + (positions_[k + d] * (box.upper[d] - box.lower[d]));
        points[k + d] = std::clamp(point, box.lower[d], box.upper[d]);
      }
    }
  }

  // Measures the crowd, and returns its widest span in any dimension.
  double survey(std::span<const double> values, double best) {
    const auto count = static_cast<double>(spiders_.size());
    double deviations = 0.0;
    double widest = 0.0;
    for (std::size_t d = 0; d < size_; ++d) {
      double sum = 0.0;
      double squares = 0.0;
      double low = 0.0;
      double high = 0.0;
      for (std::size_t k = d; k < positions_.size(); k += size_) {
        const double offset = positions_[k] - positions_[d];
        sum += offset;
        squares += offset * offset;
        low = std::min(low, offset);
        high = std::max(high, offset);
      }
      deviations += std::sqrt(std::max(0.0, (squares - (sum * sum / count)) / count));
      widest = std::max(widest, high - low);
    }
    reach_ = std::max(options_.attenuation * deviations / static_cast<double>(size_), 1e-300);

    values_.assign(values.begin(), values.end());
    emitted_ = values_;
    const auto middle = emitted_.begin() + (std::ssize(emitted_) / 2);
    std::ranges::nth_element(emitted_, middle);
    best_ = best;
    spread_ = std::isfinite(*middle - best) && *middle > best ? *middle - best : 1.0;
    std::ranges::transform(values_, emitted_.begin(), [this](double value) { return emission(value); });
    return widest;
  }

  void listen(std::size_t i) {
    Spider& spider = spiders_[i];
    double strongest = emission(spider.target_value) + spider.target_fading;
    std::size_t source = spiders_.size();
    for (std::size_t j = 0; j < spiders_.size(); ++j) {
      if (emitted_[j] <= strongest) continue;
      const double fading = -distance(i, j) / reach_;
      if (emitted_[j] + fading <= strongest) continue;
      strongest = emitted_[j] + fading;
      source = j;
      spider.target_fading = fading;
    }
    if (source == spiders_.size()) {
      spider.mask_survival *= options_.mask_keep;
    } else {
      std::ranges::copy(position(source), spider.target.begin());
      spider.target_value = values_[source];
      spider.mask_survival = 1.0;
    }
    if (spider.random.uniform() >= spider.mask_survival) redraw_mask(spider);
  }

  void walk(std::size_t i) {
    Spider& spider = spiders_[i];
    const double inertia = spider.random.uniform();
    for (std::size_t d = 0; d < size_; ++d) {
      double& here = positions_[(i * size_) + d];
      const Spider& guide = spider.mask[d] != 0 ? spiders_[spider.random.below(spiders_.size())] : spider;
      double next = here + (inertia * spider.step[d]) + (spider.random.uniform() * (guide.target[d] - here));
      if (next < 0.0 || next > 1.0) {
        next = here + (spider.random.uniform() * (std::clamp(next, 0.0, 1.0) - here));
      }
      spider.step[d] = next - here;
      here = next;
    }
  }

 private:
  [[nodiscard]] std::span<const double> position(std::size_t i) const {
    return std::span(positions_).subspan(i * size_, size_);
  }

  [[nodiscard]] double distance(std::size_t i, std::size_t j) const {
    double sum = 0.0;
    for (std::size_t d = 0; d < size_; ++d) {
      sum += std::abs(positions_[(i * size_) + d] - positions_[(j * size_) + d]);
    }
    return sum;
  }

  // The logarithm of ln(1 + 1 / (f - C)). Values count in units of the gap from the best to the median,
  // and C lies just below the best, so that neither the function's scale nor its offset matters.
  [[nodiscard]] double emission(double value) const {
    constexpr double kMargin = 0.1;
    if (value == kInfinity) return -kInfinity;
    const double excess = value > best_ ? (value - best_) / spread_ : 0.0;
    return std::log(std::log1p(1.0 / (excess + kMargin)));
  }

  void redraw_mask(Spider& spider) const {
    for (char& bit : spider.mask) bit = static_cast<char>(spider.random.uniform() < options_.mask_density);
    if (size_ > 1 && std::ranges::count(spider.mask, spider.mask[0]) == std::ssize(spider.mask)) {
      spider.mask[spider.random.below(size_)] = static_cast<char>(spider.mask[0] == 0);
    }
  }

  const SpiderOptions& options_;
  std::size_t size_;
  std::vector<double> positions_;
  std::vector<Spider> spiders_;
  std::vector<double> values_;
  std::vector<double> emitted_;
  double best_ = kInfinity;
  double spread_ = 1.0;
  double reach_ = 1.0;
};

}  // namespace

Objective in_parallel(PointObjective objective, int threads) {
  return [objective = std::move(objective), threads](std::span<const double> positions,
                                                     std::span<double> values) {
    const std::size_t size = positions.size() / values.size();
    const std::size_t grain = threads > 1 ? 1 : values.size();
    parallel_for(values.size(), grain, {threads, {}}, [&](std::size_t begin, std::size_t end, int worker) {
      for (std::size_t i = begin; i < end; ++i) {
        values[i] = objective(positions.subspan(i * size, size), worker);
      }
    });
  };
}

SpiderResult spider_search(const Objective& objective, const Box& box, const SpiderOptions& options,
                           const Execution& execution) {
  using Clock = std::chrono::steady_clock;
  constexpr std::size_t kWorkPerTask = 200'000;  // less does not pay for starting a thread
  const std::size_t size = box.lower.size();
  if (size == 0 || box.upper.size() != size || options.spiders < 2 ||
      options.max_evaluations < options.spiders) {
    throw std::invalid_argument("a search needs a dimension, two spiders and an evaluation for each");
  }

  Web web(box, options);
  std::vector<double> points(options.spiders * size);
  std::vector<double> values(options.spiders);
  SpiderResult result;
  result.value = kInfinity;
  auto reported = Clock::now();
  while (!result.gathered && result.evaluations + options.spiders <= options.max_evaluations) {
    web.place(box, points);
    objective(points, values);
    result.evaluations += options.spiders;
    std::ranges::replace_if(values, [](double value) { return std::isnan(value); }, kInfinity);
    const auto leader = static_cast<std::size_t>(std::ranges::min_element(values) - values.begin());
    if (values[leader] < result.value || result.position.empty()) {
      const auto point = std::span(points).subspan(leader * size, size);
      result.position.assign(point.begin(), point.end());
      result.value = values[leader];
    }
    result.history.push_back(result.value);
    result.gathered = web.survey(values, result.value) <= options.tolerance;

    parallel_for(options.spiders, 1 + (kWorkPerTask / points.size()), {execution.threads, {}},
                 [&](std::size_t begin, std::size_t end, int /*worker*/) {
                   for (std::size_t i = begin; i < end; ++i) web.listen(i);
                 });
    for (std::size_t i = 0; i < options.spiders; ++i) web.walk(i);

    if (execution.progress && Clock::now() - reported > std::chrono::milliseconds(100)) {
      execution.progress(result.evaluations);
      reported = Clock::now();
    }
  }
  if (execution.progress) execution.progress(options.max_evaluations);
  return result;
}

}  // namespace gridlane::search
