#include "gridlane/outage/contingency.hpp"

#include <algorithm>
#include <tuple>
#include <utility>

namespace gridlane {
namespace {

std::vector<double> with_outputs(const Grid& grid, const Criteria& criteria, BaseCase& base) {
  for (int g = 0; base.outcome.converged() && g < grid.unit_count; ++g)
    base.values[criteria.first_unit + g] = base.outputs[g] * grid.base_mva;
  return std::move(base.values);
}

}  // namespace

void Contingencies::copy_row(std::size_t row, const Contingencies& other, std::size_t other_row) {
  outcomes[row] = other.outcomes[other_row];
  summaries[row] = other.summaries[other_row];
  effects[row] = other.effects[other_row];
}

OutageResults::OutageResults(const Cuts& cuts, const ContingencyRequest& request, BaseCase base, int threads)
    : result(request.outages.size()),
      model_(cuts.model()),
      cuts_(cuts),
      request_(request),
      base_(std::move(base)),
      judge_(*model_.grid, *request.criteria, with_outputs(*model_.grid, *request.criteria, base_)),
      threads_(threads),
      by_group_(request.outages.size() / (lane_count() / 2) + 1) {
  result.base = base_.outcome;
  result.extremes = judge_.no_extremes(request.extremes);
}

void OutageResults::open(std::size_t row, Case& into) {
  const LostPower shed = request_.outages.read(row, model_, base_.scenario, into);
  into.separation.find(model_, cuts_, into.outage);
  const LostPower cut_off =
      lost_power(model_, into, base_.scenario, base_.outputs, request_.outages.netted_mw);
  result.effects[row] = {.split = into.separation.split,
                         .lost = {shed.load + cut_off.load, shed.generation + cut_off.generation}};
}

Readings& OutageResults::readings(int thread) {
  if (!threads_[thread])
    threads_[thread] =
        std::make_unique<OfThread>(OfThread{result.extremes, judge_.readings(result.extremes)});
  return threads_[thread]->readings;
}

// A unit that the outage itself turns up or down must keep its limits too. Those that share the slack are
// read.
void OutageResults::read_changed_units(int lane, const Case& given, Readings& readings) const {
  const Grid& grid = *model_.grid;
  for (int g = 0; given.scenario.gen_p && g < grid.unit_count; ++g) {
    const Generator& unit = grid.generators[g];
    const double before = base_.scenario.gen_p ? base_.scenario.gen_p[g] : unit.output.real() * grid.base_mva;
    if (given.scenario.gen_p[g] != before && unit.slack_weight == 0 &&
        std::ranges::count(given.separation.dead_buses, unit.bus) == 0)
      readings.offer(lane, request_.criteria->first_unit + g, given.scenario.gen_p[g]);
  }
}

// A plant that is cut off with nothing to supply has tripped, and so is not below its PMIN.
void OutageResults::drop_idle_units(int lane, const Case& given, Readings& readings) const {
  if (!given.separation.split || !given.separation.after) return;
  const Model& after = *given.separation.after;
  const std::vector<std::uint8_t> loaded =
      islands_with_load(after, filled_from(given.scenario, base_.scenario));
  const auto is_idle = [&](int g) {
    const int island = after.island[after.grid->generators[g].bus];
    return island != kDead && !loaded[island];
  };
  const Criteria& criteria = *request_.criteria;
  std::erase_if(readings.found, [&](const Readings::Reading& reading) {
    return reading.lane == lane && reading.quantity >= criteria.first_unit &&
           reading.quantity < criteria.first_interface && is_idle(reading.quantity - criteria.first_unit);
  });
}

void OutageResults::judge(int thread, std::size_t group, std::span<const std::size_t> rows,
                          std::span<const Case> cases) {
  auto& [extremes, readings] = *threads_[thread];
  for (int lane = 0; lane < std::ssize(rows); ++lane) {
    read_changed_units(lane, cases[lane], readings);
    drop_idle_units(lane, cases[lane], readings);
  }
  std::vector<Violation>& violations = by_group_[group];
  for (const Readings::Reading& reading : readings.found) {
    const std::size_t row = rows[reading.lane];
    if (result.outcomes[row].converged())
      judge_.judge(reading, static_cast<std::int64_t>(row), violations, extremes, readings);
  }
  readings.found.clear();
  for (const Violation& violation : violations) {
    Effect& effect = result.effects[violation.scenario];
    effect.new_violations += violation.is_new;
    effect.past_p_limit |= violation.kind == ViolationKind::kUnit;
    effect.severity = std::max(effect.severity, added_severity(violation));
  }
  for (std::size_t lane = 0; lane < rows.size(); ++lane) {
    const auto is_past_pmax = [&](const Violation& v) {
      return v.kind == ViolationKind::kUnit && v.value > v.limit && std::cmp_equal(v.scenario, rows[lane]);
    };
    if (!result.outcomes[rows[lane]].converged() || std::ranges::any_of(violations, is_past_pmax))
      result.effects[rows[lane]].shortfall = generation_shortfall(model_, cases[lane], base_.scenario);
  }
  keep_worst(violations);
}

void OutageResults::keep_worst(std::vector<Violation>& violations) const {
  const std::size_t most = request_.most_violations;
  if (violations.size() <= most) return;
  std::ranges::sort(violations, {}, [](const Violation& v) {
    return std::tuple(v.scenario, -added_severity(v), v.element, v.kind);
  });
  std::vector<Violation> kept;
  for (std::size_t k = 0; k < violations.size(); ++k) {
    if (k < most || violations[k - most].scenario != violations[k].scenario) kept.push_back(violations[k]);
  }
  violations = std::move(kept);
}

Contingencies OutageResults::close() {
  // Of the generators, only those that take up the imbalance are judged.
  result.violations = judge_.of_base_case();
  std::erase_if(result.violations, [&](const Violation& v) {
    return v.kind == ViolationKind::kUnit &&
           std::ranges::count(base_.slack_units, v.element, &SlackOutputs::value_type::first) == 0;
  });
  for (const auto& group : by_group_)
    result.violations.insert(result.violations.end(), group.begin(), group.end());
  if (result.extremes.empty()) return std::move(result);
  result.base_values = judge_.base();
  for (const auto& thread : threads_) {
    for (std::size_t quantity = 0; thread && quantity < result.extremes.size(); ++quantity)
      result.extremes[quantity].include(thread->extremes[quantity]);
  }
  return std::move(result);
}

}  // namespace gridlane
