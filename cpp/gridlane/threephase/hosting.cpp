#include "gridlane/threephase/hosting.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

#include "gridlane/threephase/load_ramp.hpp"

namespace gridlane::threephase {
namespace {

constexpr std::size_t kPlacesPerTask = 16;
constexpr Patience kBeforeRamp{60, 8};
constexpr double kLeastRoom = 1e-12;
constexpr RoomUsed kUnsolved{kNaN, Limit::kNoSolution, -1, kNaN};

// Finds where the share of the room that is used reaches 1, by secants. A voltage that rises and falls again
// is concave in the power, so secants from below do not step over its peak.
class PowerSearch {
 public:
  double trial = kProbe;  // NaN once the search has ended
  Capacity found{0, Limit::kNone, -1};

  void observe(const RoomUsed& used) {
    const bool safe = used.share <= 1;
    const double slope = (used.share - last_share_) / (trial - last_power_);
    double guess = slope > 0 ? trial + (1 - used.share) / slope : safe ? kInfinity : kNaN;
    if (used.limit != Limit::kNoSolution) {
      last_power_ = trial;
      last_share_ = used.share;
    }
    (safe ? found.p_mw : unsafe_) = trial;
    const bool close = safe && guess <= trial * kPrecision && used.share * kPrecision >= 1;
    if (!safe || close) found = {found.p_mw, used.limit, used.element};
    if (safe && trial >= kCeiling) found = {kInfinity, Limit::kNone, -1};
    if (close || unsafe_ <= std::max(found.p_mw * kPrecision, kNoPower) || found.p_mw == kInfinity) {
      trial = kNaN;
      return;
    }
    if (safe) guess = std::min(guess, trial * (1 + kLargestMove / used.moved));
    guess *= kAimShort;
    // Devices that move in steps defeat the secants.
    ++rounds_;
    const bool slow = rounds_ > kRoundsBeforeBisection && rounds_ % 2 == 0;
    if (unsafe_ == kInfinity) {
      trial = std::min(std::max(guess, trial * (slow ? 1.1 : kPrecision)), kCeiling);
    } else if (!slow && guess > found.p_mw && guess < unsafe_) {
      trial = guess;
    } else {
      trial = found.p_mw > 0 ? std::sqrt(found.p_mw * unsafe_) : unsafe_ / 10;
    }
  }

  // The solution ends at `power`, short of the trial.
  void observe_nose(double power, const RoomUsed& used) {
    if (used.share <= 1) {
      found = {power, Limit::kNoSolution, -1};
      trial = kNaN;
    } else {
      trial = power;
      observe(used);
    }
  }

 private:
  static constexpr double kProbe = 1e-3, kNoPower = 1e-7, kCeiling = 1e6;  // MW
  static constexpr double kPrecision = 1.001, kAimShort = 0.9996;
  static constexpr double kLargestMove = 0.3;  // of any voltage in one step, in p.u.
  static constexpr int kRoundsBeforeBisection = 6;

  double unsafe_ = kInfinity;
  double last_power_ = 0, last_share_ = 0;
  int rounds_ = 0;
};

Room room_at(const Layout& layout, const Anchor& anchor, const HostingLimits& limits) {
  Room room;
  for (int position = 0; position < layout.size; ++position) {
    const double squared = std::norm(anchor.voltage[position]);
    const double low = limits.vm_min[layout.node[position]];
    const double high = limits.vm_max[layout.node[position]];
    room.voltages.push_back({squared, 1 / std::max(high * high - squared, kLeastRoom),
                             low > 0 ? -1 / std::max(squared - low * low, kLeastRoom) : 0});
  }
  for (std::size_t meter = 0; meter < layout.meter_branch.size(); ++meter) {
    const Complex base = anchor.tables<double>().meters[meter];
    const double limit = limits.max_loading[layout.meter_branch[meter]];
    room.currents.push_back({base, std::max(limit * limit - std::norm(base), kLeastRoom)});
  }
  return room;
}

}  // namespace

void find_capacities(const Layout& layout, const Demand& demand, const Options& options,
                     std::span<const double> state, const HostingLimits& limits,
                     std::span<Capacity> capacities, const Execution& execution) {
  OperatingPoint origin;
  Row base{0, {state.begin(), state.end()}};
  Solver(layout, demand, options, false).solve_alone(base, [&](Lanes& lanes, std::span<Row* const> /*rows*/) {
    origin = lanes.point(0);
  });
  if (!base.has_voltages()) {
    std::ranges::fill(capacities, Capacity{kNaN, Limit::kNoSolution, -1});
    return;
  }
  origin.state = base.state;
  const Anchor anchor(layout, demand, origin);
  const Room room = room_at(layout, anchor, limits);

  const std::size_t places = capacities.size();
  parallel_for(places, kPlacesPerTask, execution, [&](std::size_t next, std::size_t end, int /*worker*/) {
    std::vector<double> added(kMostLanes * places);  // a row for each lane
    Demand trials = demand;
    trials.tables.back() = {added.data(), kMostLanes, static_cast<int>(places)};
    Solver solver(layout, trials, options, false);
    std::optional<LoadRamp> ramp;
    // Takes a trial that diverged as far as it has a solution.
    const auto ramp_up = [&](Row& row, std::size_t place, PowerSearch& search) {
      if (!ramp) ramp.emplace(layout, trials);
      OperatingPoint point = origin;
      const double share = ramp->follow(point, trials.row(row.index));
      const double power = added[row.index * places + place] = share * search.trial;
      ByLane<RoomUsed> used;
      solver.solve_from(point, row, [&](Lanes& lanes, auto /*rows*/) { lanes.use_room(room, used); });
      if (!row.has_voltages()) used[0] = kUnsolved;
      if (share < 1) {
        search.observe_nose(power, used[0]);
      } else {
        search.observe(used[0]);
      }
    };
    std::vector<std::pair<std::size_t, PowerSearch>> searches;
    std::vector<Row> rows;
    while (next < end || !searches.empty()) {
      while (next < end && std::ssize(searches) < solver.lanes())
        searches.emplace_back(next++, PowerSearch());
      std::ranges::fill(added, 0);
      rows.clear();
      for (const auto& [place, search] : searches) {
        added[rows.size() * places + place] = search.trial;
        rows.push_back({rows.size(), base.state});
      }
      ByLane<RoomUsed> used;
      solver.attempt(anchor, rows, kBeforeRamp).use_room(room, used);
      for (Row& row : rows) {
        auto& [place, search] = searches[row.index];
        if (row.status == Status::kDiverged) {
          ramp_up(row, place, search);
        } else {
          search.observe(row.has_voltages() ? used[row.index] : kUnsolved);
        }
      }
      for (const auto& [place, search] : searches) capacities[place] = search.found;
      std::erase_if(searches, [](const auto& item) { return std::isnan(item.second.trial); });
      checkpoint();
    }
  });
}

}  // namespace gridlane::threephase
