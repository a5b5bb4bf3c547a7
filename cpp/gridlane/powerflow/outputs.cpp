#include "gridlane/powerflow/outputs.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {
namespace {

constexpr double kIdleWeight = 1e-9;  // a unit at 0 MW gives only what the others cannot

struct UnitRange {
  int generator;
  double q_min, q_max, weight;

  [[nodiscard]] double at(double level) const { return std::clamp(weight * level, q_min, q_max); }
};

// Each unit gives clamp(weight level, q_min, q_max). Their sum is piecewise linear in the level, with a
// corner wherever a unit reaches a limit. What lies beyond all their limits is shared by weight too.
void share_by_weight(std::span<const UnitRange> units, double total, std::vector<Complex>& out) {
  const auto sum_at = [&](double level) {
    double sum = 0;
    for (const UnitRange& unit : units) sum += unit.at(level);
    return sum;
  };
  // From zero towards the total, as far as the last corner that does not pass it.
  const double side = total < sum_at(0) ? -1 : 1;
  double level = 0;
  for (const UnitRange& unit : units) {
    for (const double corner : {unit.q_min / unit.weight, unit.q_max / unit.weight}) {
      if (std::isfinite(corner) && side * corner > side * level && side * sum_at(corner) <= side * total)
        level = corner;
    }
  }
  const auto is_free = [&](const UnitRange& unit) {
    const double low = unit.q_min / unit.weight;
    const double high = unit.q_max / unit.weight;
    return side > 0 ? low <= level && level < high : low < level && level <= high;
  };
  const bool any_free = std::ranges::any_of(units, is_free);
  const auto slope = [&](const UnitRange& unit) { return !any_free || is_free(unit) ? unit.weight : 0; };
  double slopes = 0;
  for (const UnitRange& unit : units) slopes += slope(unit);
  const double rest = total - sum_at(level);
  for (const UnitRange& unit : units) out[unit.generator].imag(unit.at(level) + rest * slope(unit) / slopes);
}

// MATPOWER puts each unit at the same fraction of its own range. Where a range is infinite there is no such
// fraction, and they go by their weights.
void share_by_range(std::span<const UnitRange> units, double total, std::vector<Complex>& out) {
  double low = 0;
  double range = 0;
  for (const UnitRange& unit : units) {
    low += unit.q_min;
    range += unit.q_max - unit.q_min;
  }
  if (!std::isfinite(range)) return share_by_weight(units, total, out);
  for (const UnitRange& unit : units) {
    const double share =
        range > 0 ? (unit.q_max - unit.q_min) / range : 1 / static_cast<double>(units.size());
    out[unit.generator].imag(unit.q_min + (total - low) * share);
  }
}

// Calls visit(generator, what it adds to its schedule). The slack unit of a reference bus takes what no slack
// group does.
template <class Visit>
void for_each_slack_unit(const Equations& equations, const Visit& visit) {
  const Model& model = *equations.model;
  for (const int bus : model.references) {
    const int slack = model.sources[model.source_at[bus]].slack_unit;
    const int group = model.slack_group_of[model.island[bus]];
    if (group >= 0) {
      equations.sharing[group].for_each_unit(slack, visit);
    } else {
      visit(slack, (equations.generated(bus) - equations.injections.generation[bus]).real());
    }
  }
}

double past_limit(const Equations& equations, int generator, double added) {
  const Generator& unit = equations.model->grid->generators[generator];
  return past_p_limit(unit.p_min, unit.p_max, equations.injections.schedule[generator].real(), added);
}

}  // namespace

void write_voltages(const Model& model, std::span<const Complex> voltage, Complex* in_file_order) {
  const std::vector<int>& position = model.grid->pattern.position;
  for (int row = 0; row < model.grid->bus_count; ++row) {
    in_file_order[row] = model.live(position[row]) ? voltage[position[row]] : Complex(kNaN, kNaN);
  }
}

std::vector<Complex> read_voltages(const Grid& grid, const Complex* in_file_order) {
  std::vector<Complex> voltage(grid.size(), 1);
  for (int row = 0; row < grid.bus_count; ++row) voltage[grid.pattern.position[row]] = in_file_order[row];
  return voltage;
}

void write_branch_flows(const Grid& grid, const Complex* in_file_order, std::span<const double> settings,
                        Complex* from, Complex* to) {
  const auto voltage = [&](int bus) { return in_file_order[grid.pattern.file_row[bus]]; };
  for (int row = 0; row < std::ssize(grid.branches); ++row) {
    const Branch branch = branch_with(grid, row, settings);
    const BranchFlow flow = branch.in_service || branch.spare
                                ? branch_flow(branch, voltage(branch.from), voltage(branch.to))
                                : BranchFlow{};
    *from++ = flow.from * grid.base_mva;
    *to++ = flow.to * grid.base_mva;
  }
}

std::vector<double> scheduled_outputs(const Injections& injections) {
  std::vector<double> out(injections.schedule.size());
  std::ranges::transform(injections.schedule, out.begin(), [](Complex power) { return power.real(); });
  return out;
}

std::vector<double> active_outputs(const Equations& equations) {
  std::vector<double> out = scheduled_outputs(equations.injections);
  for_each_slack_unit(equations, [&](int g, double added) { out[g] += added; });
  return out;
}

SlackOutputs slack_outputs(const Equations& equations) {
  SlackOutputs out;
  for_each_slack_unit(equations, [&](int g, double added) {
    out.emplace_back(g, equations.injections.schedule[g].real() + added);
  });
  return out;
}

Excess worst_excess(const Equations& equations) {
  Excess excess;
  for_each_slack_unit(equations,
                      [&](int g, double added) { excess.offer(g, past_limit(equations, g, added)); });
  return excess;
}

std::vector<Complex> generator_outputs(const Equations& equations) {
  const Model& model = *equations.model;
  std::vector<Complex> out = equations.injections.schedule;
  for_each_slack_unit(equations, [&](int g, double added) { out[g] += added; });
  const auto growth = [&](const Generator& unit) {
    return 1 + unit.dependence.at(squared(equations.state.voltage[unit.bus]));
  };
  for (std::size_t g = 0; g < out.size(); ++g) {
    const Generator& unit = model.grid->generators[g];
    if (model.generator_on[g] && model.has_fixed_q(unit))
      out[g] += Complex(0, unit.output.imag() * (growth(unit) - 1));
  }
  std::vector<UnitRange> units;
  for (const Source& source : model.sources) {
    units.clear();
    for (const int g : model.grid->units_at(source.bus)) {
      const Generator& unit = model.grid->generators[g];
      const double weight = model.grid->q_by_mw ? std::max(std::abs(out[g].real()), kIdleWeight) : 1;
      if (model.generator_on[g] && !model.has_fixed_q(unit))
        units.push_back({g, growth(unit) * unit.q_min, growth(unit) * unit.q_max, weight});
    }
    const double total = equations.source_output(source.bus);
    const auto share = model.grid->q_by_mw ? share_by_weight : share_by_range;
    units.size() == 1 ? out[units[0].generator].imag(total) : share(units, total, out);
  }
  out.resize(model.grid->unit_count);
  return out;
}

}  // namespace gridlane
