#include "gridlane/controls/limit_loop.hpp"

#include <algorithm>
#include <cmath>
#include <optional>
#include <ranges>

namespace gridlane {
namespace {

constexpr int kMostRescues = 3;
constexpr int kFactorizationBudget = 25;  // before a new start: a failure then costs under some 20 solves
constexpr int kMostLimitRounds = 100;
constexpr int kFreeReleases = 2;  // after these, a source returns only once nothing else is due
constexpr int kMostReleases = 6;

Outcome after(const Outcome& earlier, Outcome next) {
  next.iterations += earlier.iterations;
  return next;
}

}  // namespace

Outcome LimitLoop::settle(Outcome outcome) {
  if (!has_limits(options_.limits, model_)) return outcome;
  if (!outcome.converged() && !model_.groups.empty() && options_.limits != ReactiveLimits::kIgnored)
    outcome = limit_failed_remote_sources(outcome);
  if (!outcome.converged()) return outcome;
  releases_.assign(model_.sources.size(), 0);
  for (int round = 0; outcome.converged() && find_due(); ++round) {
    const bool worn_out = due_[0].room.next == Limit::kNone && releases_[due_[0].source] >= kMostReleases;
    if (worn_out || round == kMostLimitRounds) {
      outcome.status = Status::kLimitsUnsettled;
    } else {
      outcome = switch_due(outcome);
    }
  }
  outcome.lost_to_limits = !outcome.converged() && options_.limits != ReactiveLimits::kIgnored;
  return outcome;
}

bool LimitLoop::may_start_again() const { return newton_.factorizations() < kFactorizationBudget; }

// The most overdue first.
bool LimitLoop::find_due() {
  std::vector<Limit>& limits = equations_.state.controls.limits;
  std::optional<Due> waiting;
  due_.clear();
  for (int s = 0; s < std::ssize(model_.sources); ++s) {
    if (!is_limited_by(options_.limits, model_, model_.sources[s])) continue;
    const Headroom room = headroom(equations_, s);
    if (!(room.distance < -switch_threshold(options_.tolerance))) continue;
    if (room.next != Limit::kNone && limits[s] != Limit::kNone) {
      limits[s] = room.next;  // no range: the equations stay as they are
    } else if (room.next != Limit::kNone || releases_[s] < kFreeReleases) {
      due_.push_back({s, room});
    } else if (!waiting || releases_[s] < releases_[waiting->source]) {
      waiting = {s, room};
    }
  }
  if (due_.empty() && waiting) due_.push_back(*waiting);
  std::ranges::stable_sort(due_, {}, [](const Due& due) { return due.room.distance; });
  for (int island = 0; options_.limits == ReactiveLimits::kAll && island < model_.islands; ++island)
    keep_one_regulating(island);
  return !due_.empty();
}

// An island in which nothing holds a voltage has far-off solutions, or none. So where its last sources are
// due together, the one waits that the others' switches would relieve most. Where the very last is due, the
// voltages would drift until a source at the opposite limit came to its set-point, and so that one returns.
void LimitLoop::keep_one_regulating(int island) {
  const std::vector<Limit>& limits = equations_.state.controls.limits;
  const auto is_here = [&](int source) { return model_.island[model_.sources[source].bus] == island; };
  const auto upwards = [](const Due& due) { return -due.room.distance * static_cast<int>(due.room.next); };
  std::vector<Due> leaving;
  double overdue_upwards = 0;
  for (const Due& due : due_) {
    if (!is_here(due.source)) continue;
    if (due.room.next == Limit::kNone) return;
    leaving.push_back(due);
    overdue_upwards += upwards(due);
  }
  const auto sources = std::views::iota(0, static_cast<int>(limits.size()));
  const auto regulates = [&](int source) { return is_here(source) && limits[source] == Limit::kNone; };
  if (leaving.empty() || std::ranges::count_if(sources, regulates) > std::ssize(leaving)) return;
  const auto stay = [&](const Due& spared) {
    std::erase_if(due_, [&](const Due& due) { return due.source == spared.source; });
  };
  if (leaving.size() > 1)
    return stay(
        std::ranges::min(leaving, {}, [&](const Due& due) { return overdue_upwards * upwards(due); }));
  Due nearest{-1, {kInfinity, Limit::kNone}};
  for (const int s : sources) {
    if (!is_here(s) || limits[s] == Limit::kNone || limits[s] == leaving[0].room.next) continue;
    const Headroom room = headroom(equations_, s);
    if (room.next == Limit::kNone && room.distance < nearest.room.distance) nearest = {s, room};
  }
  if (nearest.room.distance < 0) stay(leaving[0]);
  if (nearest.source >= 0) due_.push_back(nearest);
}

// All at once. If that leaves no solution, only the most overdue quarter, and so on.
Outcome LimitLoop::switch_due(Outcome outcome) {
  const State before = equations_.state;
  for (;; due_.resize((due_.size() + 3) / 4)) {
    for (const auto& [source, room] : due_) switch_source(equations_, source, room.next);
    equations_.prepare();
    outcome = after(outcome, newton_.resume());
    if (outcome.converged() || due_.size() == 1) break;
    newton_.return_to(before);
  }
  for (const auto& [source, room] : due_) releases_[source] += room.next == Limit::kNone;
  return outcome;
}

// A small unit may be unable to hold a distant bus at any output, so that only its limits give a solution.
// Where the search without them has failed, the remote sources that it drove past a limit are put there.
Outcome LimitLoop::limit_failed_remote_sources(Outcome outcome) {
  std::vector<Limit>& limits = equations_.state.controls.limits;
  for (int round = 0; round < kMostRescues && !outcome.converged() && may_start_again(); ++round) {
    for (int s = 0; s < std::ssize(model_.sources); ++s) {
      if (model_.sources[s].group < 0 || limits[s] != Limit::kNone) continue;
      if (const Headroom room = headroom(equations_, s); room.distance < 0) limits[s] = room.next;
    }
    outcome = after(outcome, newton_.from_best_guess());
  }
  return outcome;
}

// Without limits, a unit that can barely move its distant bus may drag the voltages so far that the switches
// lead nowhere. From a limit, it returns if it can.
Outcome LimitLoop::restart_remote_sources(Outcome outcome) {
  if (options_.limits == ReactiveLimits::kIgnored || model_.groups.empty()) return outcome;
  int upwards = 0;  // the side to which they were going comes first
  for (int s = 0; s < std::ssize(model_.sources); ++s)
    upwards += model_.sources[s].group < 0 ? 0 : static_cast<int>(equations_.state.controls.limits[s]);
  const Limit likelier = upwards < 0 ? Limit::kLower : Limit::kUpper;
  for (const Limit side : {likelier, static_cast<Limit>(-static_cast<int>(likelier))}) {
    if (newton_.is_operable(outcome) || !(outcome.converged() || may_start_again())) break;
    outcome = newton_.better_of(outcome, [&] {
      for (int s = 0; s < std::ssize(model_.sources); ++s) {
        const Source& source = model_.sources[s];
        const bool bounded = std::isfinite(side == Limit::kUpper ? source.q_max : source.q_min);
        equations_.state.controls.limits[s] = source.group >= 0 && bounded ? side : Limit::kNone;
      }
      return settle(newton_.from_best_guess());
    });
  }
  return outcome;
}

}  // namespace gridlane
