#include "gridlane/planning/sizing.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "gridlane/network/branch.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane::planning {
namespace {

constexpr double kEndless = std::numeric_limits<double>::infinity();
constexpr double kSweepTolerance = 1e-7;
constexpr double kMargin = 2e-6;  // inside every limit, for the sweeps' error
constexpr int kMostSweeps = 30;
constexpr int kMostRepairs = 8;
constexpr double kExcessPerVolt = 10;  // 0.01 p.u. weighs as much as an overload of 10 %
constexpr double kExcessOfCollapse = 10;

double size_of(Complex z) { return std::sqrt(squared(z)); }

}  // namespace

Sizer::Sizer(const Area& area, const Trunks& trunks)
    : area_(area), trunks_(trunks), sunk_(area.corridors.size(), 0), flows_(area.demands.size()) {
  for (int k = 0; k < std::ssize(sunk_); ++k) {
    if (trunks.built[k]) sunk_[k] = area.corridors[k].length * area.conductors[cheapest(k)].cost;
  }
}

bool Sizer::may_use(int corridor, int conductor) const {
  return trunks_.allowed[corridor * area_.conductors.size() + conductor];
}

int Sizer::cheapest(int corridor) const {
  int best = -1;
  for (int c = 0; c < std::ssize(area_.conductors); ++c) {
    if (may_use(corridor, c) && (best < 0 || area_.conductors[c].cost < area_.conductors[best].cost))
      best = c;
  }
  return best;
}

Complex Sizer::impedance(int line, int conductor) const {
  return area_.corridors[lines_[line].corridor].length * area_.conductors[conductor].impedance;
}

double Sizer::lifetime_cost(int line, int conductor) const {
  const int corridor = lines_[line].corridor;
  const Conductor& wire = area_.conductors[conductor];
  const double losses = area_.loss_value * wire.impedance.real() * squared(flows_[0].current[line]);
  return area_.corridors[corridor].length * (wire.cost + losses) - sunk_[corridor];
}

double Sizer::largest_current(int line) const {
  double square = 0;
  for (const Flow& flow : flows_) square = std::max(square, squared(flow.current[line]));
  return std::sqrt(square) * (1 + kMargin);
}

bool Sizer::carries(int line, int conductor) const {
  return may_use(lines_[line].corridor, conductor) &&
         area_.conductors[conductor].ampacity >=
             std::min(largest_current(line), area_.conductors[lines_[line].conductor].ampacity);
}

// To the lower limit at peak, and to the upper one at the greatest export.
double Sizer::room(std::size_t state, int line) const {
  const double vm = size_of(flows_[state].voltage[line]);
  return (state == 0 ? vm - area_.vm_min : area_.vm_max - vm) - kMargin;
}

// The room that another conductor gives every node beyond the line: Re((z - z') I conj(V)) / |V|.
double Sizer::gain(std::size_t state, int line, int conductor) const {
  const Flow& flow = flows_[state];
  const Complex less = impedance(line, lines_[line].conductor) - impedance(line, conductor);
  const double rise = (less * flow.current[line] * std::conj(flow.voltage[line])).real();
  return (state == 0 ? rise : -rise) / size_of(flow.voltage[line]);
}

FeederScore Sizer::score() const {
  FeederScore total{.power = std::conj(flows_[0].current[0])};
  for (int k = 0; k < std::ssize(lines_); ++k) {
    const int conductor = lines_[k].conductor;
    total.cost += lifetime_cost(k, conductor);
    total.excess += std::max(largest_current(k) / area_.conductors[conductor].ampacity - 1, 0.0);
    for (std::size_t state = 0; state < flows_.size(); ++state) {
      total.excess += kExcessPerVolt * std::max(-room(state, k), 0.0);
    }
  }
  return total;
}

void Sizer::sum_currents(std::size_t state) {
  auto& [voltage, current] = flows_[state];
  for (std::size_t k = 0; k < lines_.size(); ++k) {
    current[k] = std::conj(area_.demands[state][lines_[k].node] * reciprocal(voltage[k]));
  }
  for (std::size_t k = lines_.size() - 1; k > 0; --k) current[lines_[k].parent] += current[k];
}

void Sizer::start_flat() {
  for (std::size_t state = 0; state < flows_.size(); ++state) {
    flows_[state].voltage.assign(lines_.size(), 1);
    flows_[state].current.resize(lines_.size());
    sum_currents(state);
  }
}

// The backward and forward sweep.
bool Sizer::solve() {
  for (std::size_t state = 0; state < flows_.size(); ++state) {
    auto& [voltage, current] = flows_[state];
    double change = kEndless;
    for (int sweeps = 0; !(change < kSweepTolerance * kSweepTolerance); ++sweeps) {
      if (sweeps == kMostSweeps) return false;
      change = 0;
      for (int k = 0; k < std::ssize(lines_); ++k) {
        const Complex next =
            (k == 0 ? 1 : voltage[lines_[k].parent]) - impedance(k, lines_[k].conductor) * current[k];
        change += squared(next - voltage[k]);
        voltage[k] = next;
      }
      sum_currents(state);
    }
  }
  return true;
}

// Whether any line's conductor changed. Where none carries the current, the one that comes nearest wins.
bool Sizer::choose_by_cost() {
  bool changed = false;
  for (int k = 0; k < std::ssize(lines_); ++k) {
    const double current = largest_current(k);
    std::pair best{kEndless, kEndless};
    const int before = lines_[k].conductor;
    for (int c = 0; c < std::ssize(area_.conductors); ++c) {
      if (!may_use(lines_[k].corridor, c)) continue;
      const std::pair merit{std::max(current - area_.conductors[c].ampacity, 0.0), lifetime_cost(k, c)};
      if (merit < best || lines_[k].conductor < 0) lines_[k].conductor = c;
      best = std::min(best, merit);
    }
    changed |= lines_[k].conductor != before;
  }
  return changed;
}

void Sizer::choose_by_drop() {
  for (int k = 0; k < std::ssize(lines_); ++k) {
    for (int c = 0; c < std::ssize(area_.conductors); ++c) {
      if (carries(k, c) && gain(0, k, c) > 0) lines_[k].conductor = c;
    }
  }
}

void Sizer::measure_rooms(std::size_t state) {
  rooms_.resize(lines_.size());
  for (int k = 0; k < std::ssize(lines_); ++k) rooms_[k] = room(state, k);
}

// With the currents as they are. Whether any conductor changed.
bool Sizer::strengthen(std::size_t state) {
  const int count = static_cast<int>(lines_.size());
  measure_rooms(state);
  for (bool changed = false;; changed = true) {
    checkpoint();
    least_room_ = rooms_;
    short_nodes_.assign(count, 0);
    double best_merit = 0;
    int best_line = -1;
    int best_conductor = -1;
    for (int k = count - 1; k >= 0; --k) {
      short_nodes_[k] += rooms_[k] < 0;
      if (const int parent = lines_[k].parent; parent >= 0) {
        short_nodes_[parent] += short_nodes_[k];
        least_room_[parent] = std::min(least_room_[parent], least_room_[k]);
      }
      for (int c = 0; short_nodes_[k] > 0 && c < std::ssize(area_.conductors); ++c) {
        const double cure = short_nodes_[k] * std::min(gain(state, k, c), -least_room_[k]);
        if (!(cure > 0) || !carries(k, c)) continue;
        const double price = lifetime_cost(k, c) - lifetime_cost(k, lines_[k].conductor);
        const double merit = price > 0 ? cure / price : kEndless;
        if (merit <= best_merit) continue;
        best_merit = merit;
        best_line = k;
        best_conductor = c;
      }
    }
    if (best_line < 0) return changed;
    exchange_conductor(state, best_line, best_conductor);
  }
}

// Moves `rooms_` by the linear estimate, and returns the conductor that the line had.
int Sizer::exchange_conductor(std::size_t state, int line, int conductor) {
  const int count = static_cast<int>(lines_.size());
  work += lines_.size();
  lift_.assign(count, 0);
  lift_[line] = gain(state, line, conductor);
  for (int k = line + 1; k < count; ++k) lift_[k] = lift_[lines_[k].parent];
  for (int k = line; k < count; ++k) rooms_[k] += lift_[k];
  return std::exchange(lines_[line].conductor, conductor);
}

// The line and the conductor of the greatest saving that `rooms_` allow at peak; the line is -1 if none.
std::pair<int, int> Sizer::greatest_saving() {
  least_room_ = rooms_;
  double most = 0;
  std::pair best{-1, -1};
  for (int k = static_cast<int>(lines_.size()) - 1; k >= 0; --k) {
    if (k > 0) least_room_[lines_[k].parent] = std::min(least_room_[lines_[k].parent], least_room_[k]);
    const double cost = lifetime_cost(k, lines_[k].conductor);
    for (int c = 0; c < std::ssize(area_.conductors); ++c) {
      const double saving = cost - lifetime_cost(k, c);
      if (saving <= most || !carries(k, c) || least_room_[k] + gain(0, k, c) < 0) continue;
      most = saving;
      best = {k, c};
    }
  }
  return best;
}

// Takes every saving that the voltages have room for by the linear estimate, the greatest first. Then the
// last ones are undone until the AC power flow agrees.
void Sizer::trim() {
  const double excess = score().excess;
  measure_rooms(0);
  std::vector<std::pair<int, int>> former;  // a line, and the conductor that it had
  for (auto next = greatest_saving(); next.first >= 0; next = greatest_saving()) {
    checkpoint();
    former.emplace_back(next.first, exchange_conductor(0, next.first, next.second));
  }
  if (former.empty()) return;
  const std::vector<Flow> before = flows_;
  for (; !former.empty(); former.pop_back()) {
    work += lines_.size();
    if (solve() && score().excess <= excess) return;
    lines_[former.back().first].conductor = former.back().second;
    flows_ = before;
  }
}

FeederScore Sizer::size(std::span<FeederLine> feeder, double ceiling) {
  lines_ = feeder;
  work += lines_.size() + 1;
  if (lines_.empty()) return {};
  start_flat();
  choose_by_cost();
  // Currents only grow as the voltages fall, so this is a lower bound.
  const FeederScore flat = score();
  if (flat.cost >= ceiling) return {.cost = kEndless};

  bool solved = solve();
  bool strengthened = !solved;
  if (solved && choose_by_cost()) solved = solve();
  if (!solved) {
    start_flat();
    choose_by_drop();
    solved = solve();
  }
  for (int round = 0; solved && round < kMostRepairs; ++round) {
    bool changed = false;
    for (std::size_t state = 0; state < flows_.size(); ++state) changed |= strengthen(state);
    if (!changed) break;
    strengthened = true;
    solved = solve();
  }
  if (!solved) {
    // The drops at constant current still tell which of two such feeders is nearer to a solution.
    start_flat();
    FeederScore collapsed = score();
    lift_.assign(lines_.size(), 0);
    for (int k = 0; k < std::ssize(lines_); ++k) {
      const double drop = size_of(impedance(k, lines_[k].conductor) * flows_[0].current[k]);
      lift_[k] = drop + (k == 0 ? 0 : lift_[lines_[k].parent]);
      collapsed.excess += kExcessOfCollapse * (1 + lift_[k]);
    }
    return collapsed;
  }
  if (strengthened) trim();
  return score();
}

}  // namespace gridlane::planning
