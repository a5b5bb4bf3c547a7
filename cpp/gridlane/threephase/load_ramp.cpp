#include "gridlane/threephase/load_ramp.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

namespace gridlane::threephase {
namespace {

constexpr Options kRampOptions{1e-6, false, false};
constexpr Patience kRampPatience{30, 4};
constexpr double kLeastShare = 1e-3;

// A step that ends just short of the nose fails too, so the next round reaches a little past it.
constexpr double kOverlap = 1.3;

}  // namespace

LoadRamp::LoadRamp(const Layout& layout, const Demand& demand)
    : layout_(&layout),
      values_(kMostLanes * demand.columns()),
      trials_{kMostLanes, {{values_.data(), kMostLanes, demand.columns()}}, demand.p, demand.q},
      solver_(layout, trials_, kRampOptions, false) {}

double LoadRamp::follow(OperatingPoint& point, std::span<const double> target) {
  const std::vector<double> origin = point.values;
  const std::vector<double> state = point.state;
  const int count = solver_.lanes();
  std::optional<Anchor> anchor;
  std::vector<Row> rows(count);
  double reached = 0;
  for (double end = 1; reached < 1;) {
    if (!anchor) anchor.emplace(*layout_, trials_, point);
    const auto share = [&](int steps) { return std::lerp(reached, end, double(steps) / count); };
    for (std::size_t lane = 0; lane < rows.size(); ++lane) {
      const double own = share(static_cast<int>(lane) + 1);
      for (std::size_t k = 0; k < target.size(); ++k)
        values_[lane * target.size() + k] = origin[k] + own * (target[k] - origin[k]);
      rows[lane] = {lane, state};
    }
    const Lanes& lanes = solver_.attempt(*anchor, rows, kRampPatience);
    const auto solved = static_cast<int>(std::ranges::find_if_not(rows, &Row::has_voltages) - rows.begin());
    const double step = (end - reached) / count;
    if (solved > 0) {
      reached = share(solved);
      point = lanes.point(solved - 1);
      point.state = state;
      anchor.reset();
    }
    // Whether the target itself has a solution is worth finer steps.
    const double finest = kPrecision * (end < 1 ? std::max(reached, kLeastShare) : kLeastShare);
    if (solved < count && kOverlap * step < finest) break;
    end = std::min(reached + step * (solved == count ? 2 * count : kOverlap), 1.0);
  }
  return reached;
}

}  // namespace gridlane::threephase
