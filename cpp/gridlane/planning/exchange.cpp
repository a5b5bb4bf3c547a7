#include "gridlane/planning/exchange.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <queue>
#include <random>
#include <tuple>
#include <utility>

#include "gridlane/parallel/threads.hpp"

namespace gridlane::planning {
namespace {

constexpr double kNoCeiling = std::numeric_limits<double>::infinity();
constexpr std::size_t kStepsPerTie = 400;
constexpr std::size_t kMostWork = 30'000'000;  // in each of the two phases, which bounds a huge area's time
// From a good start, an area with more ties than this runs only the cold end of the annealing.
constexpr double kTiesAnnealedWhole = 20, kLeastShare = 0.05;
// In units of a line's mean cost, at the start and at the end of the annealing.
constexpr double kFirstTemperature = 1, kLastTemperature = 0.01;
constexpr double kFirstPenalty = 10, kLastPenalty = 1e4;
constexpr double kStrictPenalty = 1e9;
constexpr double kLeastGain = 1e-7;
constexpr double kCapacityMargin = 1e-6;

class Tree {
 public:
  Tree(const Area& area, const Trunks& trunks)
      : area_(area),
        trunks_(trunks),
        sizer_(area, trunks),
        corridors_at_(area.capacity.size()),
        required_(area.capacity.size()),
        feeding_(area.capacity.size(), -1),
        head_(area.capacity.size(), -1),
        scores_(area.corridors.size()) {
    for (int k = 0; k < std::ssize(area.corridors); ++k) {
      for (const int node : area.corridors[k].ends) {
        corridors_at_[node].push_back(k);
        required_[node] |= trunks.built[k];
      }
    }
    for (const std::vector<Complex>& demand : area.demands) {
      for (std::size_t node = 0; node < demand.size(); ++node) required_[node] |= demand[node] != 0.0;
    }
    adopt(shortest_paths({}));
  }

  void adopt(std::vector<std::uint8_t> tree) {
    closed = std::move(tree);
    ties.clear();
    heads_.clear();
    for (int k = 0; k < std::ssize(closed); ++k) {
      const int sources = is_source(area_.corridors[k].ends[0]) + is_source(area_.corridors[k].ends[1]);
      if (!closed[k] && sources < 2) ties.push_back(k);
      if (sources != 1) continue;
      heads_.push_back(k);
      scores_[k] = size(k, kNoCeiling);
      note_paths(k);
    }
    total = sum();
  }

  // The closed corridors on the loop that `tie` would make: from each of its ends upwards.
  [[nodiscard]] std::array<std::vector<int>, 2> loop(int tie) const {
    std::array<std::vector<int>, 2> sides;
    for (const int side : {0, 1}) {
      for (int node = area_.corridors[tie].ends[side]; !is_source(node);
           node = across(feeding_[node], node)) {
        sides[side].push_back(feeding_[node]);
      }
    }
    while (!sides[0].empty() && !sides[1].empty() && sides[0].back() == sides[1].back()) {
      for (std::vector<int>& side : sides) side.pop_back();
    }
    return sides;
  }

  // Closes ties[place] and opens `line`, if that changes cost + penalty * excess by less than `allowed`.
  bool try_exchange(std::size_t place, int line, double penalty, double allowed) {
    const int tie = ties[place];
    std::vector<std::pair<int, FeederScore>> before;
    double ceiling = allowed + penalty * total.excess;
    for (const int node : area_.corridors[tie].ends) {
      const int head = is_source(node) ? tie : head_[node];
      if (!before.empty() && before[0].first == head) continue;
      before.emplace_back(head, scores_[head]);
      ceiling += scores_[head].cost;
    }
    std::swap(closed[tie], closed[line]);
    for (const auto& [head, _] : before) {
      scores_[head] = size(head, ceiling);
      ceiling -= scores_[head].cost;
    }
    const FeederScore after = sum();
    if (after.cost - total.cost + penalty * (after.excess - total.excess) < allowed) {
      for (const auto& [head, _] : before) note_paths(head);
      ties[place] = line;
      total = after;
      return true;
    }
    std::swap(closed[tie], closed[line]);
    for (const auto& [head, score] : before) scores_[head] = score;
    return false;
  }

  Layout layout() {
    Layout result{std::vector<int>(closed.size(), -1), std::vector<std::uint8_t>(closed.size(), 0)};
    for (int k = 0; k < std::ssize(closed); ++k) {
      if (trunks_.built[k]) result.conductor[k] = sizer_.cheapest(k);
    }
    for (const int head : heads_) {
      size(head, kNoCeiling);
      for (const FeederLine& line : lines_) {
        result.conductor[line.corridor] = line.conductor;
        result.closed[line.corridor] = 1;
      }
    }
    return result;
  }

  // Dijkstra's tree, which has the least voltage drops. Corridors that are `free` count as of no length.
  [[nodiscard]] std::vector<std::uint8_t> shortest_paths(std::span<const bool> free) const {
    using Step = std::tuple<double, int, int>;  // distance, node, corridor
    std::priority_queue<Step, std::vector<Step>, std::greater<>> frontier;
    std::vector<std::uint8_t> reached(corridors_at_.size(), 0);
    std::vector<std::uint8_t> tree(area_.corridors.size(), 0);
    for (int node = 0; node < std::ssize(reached); ++node) {
      if (is_source(node)) frontier.emplace(0, node, -1);
    }
    while (!frontier.empty()) {
      const auto [distance, node, corridor] = frontier.top();
      frontier.pop();
      if (std::exchange(reached[node], 1)) continue;
      if (corridor >= 0) tree[corridor] = 1;
      for (const int k : corridors_at_[node]) {
        const double length = !free.empty() && free[k] ? 0 : area_.corridors[k].length;
        if (!reached[across(k, node)]) frontier.emplace(distance + length, across(k, node), k);
      }
    }
    return tree;
  }

  [[nodiscard]] std::size_t work() const { return sizer_.work; }

  std::vector<std::uint8_t> closed;
  std::vector<int> ties;  // the corridors that could close
  FeederScore total;

 private:
  [[nodiscard]] bool is_source(int node) const { return !std::isnan(area_.capacity[node]); }
  [[nodiscard]] int across(int corridor, int node) const {
    return area_.corridors[corridor].ends[0] + area_.corridors[corridor].ends[1] - node;
  }
  [[nodiscard]] int source_of(int head) const {
    const auto [first, second] = area_.corridors[head].ends;
    return is_source(first) ? first : second;
  }

  // Lists the feeder that leaves a substation through `head`; it is empty if that is open.
  void walk(int head) {
    lines_.clear();
    if (closed[head]) lines_.push_back({head, across(head, source_of(head)), -1});
    for (int k = 0; k < std::ssize(lines_); ++k) {
      const FeederLine line = lines_[k];
      for (const int next : corridors_at_[line.node]) {
        if (closed[next] && next != line.corridor) lines_.push_back({next, across(next, line.node), k});
      }
    }
  }

  void note_paths(int head) {
    walk(head);
    for (const FeederLine& line : lines_) {
      feeding_[line.node] = line.corridor;
      head_[line.node] = head;
    }
  }

  // Leaves in `lines_` those that lead to a load or a trunk.
  FeederScore size(int head, double ceiling) {
    walk(head);
    places_.assign(lines_.size(), 0);
    for (int k = static_cast<int>(lines_.size()) - 1; k >= 0; --k) {
      places_[k] |= required_[lines_[k].node];
      if (k > 0) places_[lines_[k].parent] |= places_[k];
    }
    int kept = 0;
    for (int k = 0; k < std::ssize(lines_); ++k) {
      if (!places_[k]) continue;
      lines_[kept] = {lines_[k].corridor, lines_[k].node, k == 0 ? -1 : places_[lines_[k].parent]};
      places_[k] = kept++;
    }
    lines_.resize(kept);
    return sizer_.size(lines_, ceiling);
  }

  [[nodiscard]] FeederScore sum() {
    FeederScore all;
    drawn_.resize(corridors_at_.size());
    for (const int head : heads_) drawn_[source_of(head)] = area_.demands[0][source_of(head)];
    for (const int head : heads_) {
      all.cost += scores_[head].cost;
      all.excess += scores_[head].excess;
      drawn_[source_of(head)] += scores_[head].power;
    }
    for (const int head : heads_) {
      const int source = source_of(head);
      const double share = std::abs(std::exchange(drawn_[source], 0)) / area_.capacity[source];
      all.excess += std::max(share + kCapacityMargin - 1, 0.0);
    }
    return all;
  }

  const Area& area_;
  Trunks trunks_;
  Sizer sizer_;
  std::vector<std::vector<int>> corridors_at_;
  std::vector<int> required_, feeding_, head_;  // per node
  std::vector<int> heads_;                      // the corridors that leave a substation
  std::vector<FeederScore> scores_;             // at those corridors
  std::vector<FeederLine> lines_;
  std::vector<int> places_;
  std::vector<Complex> drawn_;
};

// Runs the last `share` of the schedule, and ends at the best tree that it met.
void anneal(Tree& tree, double unit, double share, std::uint64_t seed) {
  std::mt19937_64 random(seed);  // its sequence is the same everywhere, unlike that of the distributions
  const auto uniform = [&] { return static_cast<double>((random() >> 11) + 1) * 0x1p-53; };
  const auto merit = [&] { return tree.total.cost + kStrictPenalty * unit * tree.total.excess; };
  std::vector<std::uint8_t> best = tree.closed;
  double best_merit = merit();
  const auto steps = static_cast<double>(kStepsPerTie * tree.ties.size());
  for (std::size_t step = 0; !tree.ties.empty(); ++step) {
    checkpoint();
    const double done =
        1 - share + std::max(static_cast<double>(step) / steps, static_cast<double>(tree.work()) / kMostWork);
    if (done >= 1) break;
    const double temperature =
        unit * kFirstTemperature * std::pow(kLastTemperature / kFirstTemperature, done);
    const double penalty = unit * kFirstPenalty * std::pow(kLastPenalty / kFirstPenalty, done);
    const std::size_t place = random() % tree.ties.size();
    const auto sides = tree.loop(tree.ties[place]);
    const std::size_t pick = random() % 2;
    const std::vector<int>& side = sides[sides[pick].empty() ? 1 - pick : pick];
    // Mostly a line near the tie, which moves little load.
    const auto steps_up =
        static_cast<std::size_t>(std::pow(1 - uniform(), 2) * static_cast<double>(side.size()));
    if (tree.try_exchange(place, side[steps_up], penalty, -temperature * std::log(uniform())) &&
        merit() < best_merit) {
      best = tree.closed;
      best_merit = merit();
    }
  }
  tree.adopt(std::move(best));
}

void descend(Tree& tree, double unit, double share) {
  const std::size_t most = tree.work() + static_cast<std::size_t>(share * kMostWork);
  const auto improve = [&](std::size_t place) {
    for (const std::vector<int>& side : tree.loop(tree.ties[place])) {
      for (const int line : side) {
        checkpoint();
        if (tree.try_exchange(place, line, kStrictPenalty * unit, -kLeastGain * unit)) return true;
      }
    }
    return false;
  };
  std::size_t unchanged = 0;
  for (std::size_t place = 0; unchanged < tree.ties.size() && tree.work() < most;) {
    unchanged = improve(place) ? 0 : unchanged + 1;
    place = (place + 1) % tree.ties.size();
  }
}

}  // namespace

Layout best_layout(const Area& area, const Trunks& trunks, std::span<const bool> start, std::uint64_t seed) {
  Tree tree(area, trunks);
  const double dearest = std::ranges::max(area.conductors, {}, &Conductor::cost).cost;
  double length = 0;
  for (const Corridor& corridor : area.corridors) length += corridor.length;
  const double mean_cost =
      (dearest * length + tree.total.cost) / static_cast<double>(2 * area.corridors.size());
  const double unit = mean_cost > 0 ? mean_cost : 1;
  const double share =
      start.empty()
          ? 1
          : std::clamp(kTiesAnnealedWhole / static_cast<double>(tree.ties.size() + 1), kLeastShare, 1.0);
  if (share < 1) tree.adopt(tree.shortest_paths(start));
  anneal(tree, unit, share, seed);
  descend(tree, unit, share);
  return tree.layout();
}

}  // namespace gridlane::planning
