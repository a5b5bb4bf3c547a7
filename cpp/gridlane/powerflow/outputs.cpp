#include "gridlane/powerflow/outputs.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {
namespace {

// Within the units' joint range, each stands at the same fraction of its own, as in MATPOWER. Where a range
// is infinite there is no such fraction, and they take equal shares as far as their limits allow.
void share_reactive_power(const Grid& grid, const std::vector<int>& units, double total,
                          std::vector<Complex>& out) {
  double low = 0;
  double range = 0;
  for (const int g : units) {
    low += grid.generators[g].q_min;
    range += grid.generators[g].q_max - grid.generators[g].q_min;
  }
  const auto count = static_cast<double>(units.size());
  if (std::isfinite(range)) {
    for (const int g : units) {
      const Generator& unit = grid.generators[g];
      out[g].imag(unit.q_min + (total - low) * (range > 0 ? (unit.q_max - unit.q_min) / range : 1 / count));
    }
    return;
  }
  const auto within = [&](int g, double level) {
    return std::clamp(level, grid.generators[g].q_min, grid.generators[g].q_max);
  };
  const auto sum_at = [&](double level) {
    double sum = 0;
    for (const int g : units) sum += within(g, level);
    return sum;
  };
  double above = std::abs(total) + 1;
  for (const int g : units) above += std::abs(within(g, 0));
  double below = -above;
  for (int halving = 0; halving < 64; ++halving) {
    const double middle = (below + above) / 2;
    (sum_at(middle) < total ? below : above) = middle;
  }
  const double beyond_limits = total - sum_at(above);
  for (const int g : units) out[g].imag(within(g, above) + beyond_limits / count);
}

}  // namespace

void write_voltages(const Model& model, std::span<const Complex> voltage, Complex* in_file_order) {
  const std::vector<int>& file_row = model.grid->pattern.file_row;
  for (int bus = 0; bus < model.size(); ++bus) {
    in_file_order[file_row[bus]] = model.live(bus) ? voltage[bus] : Complex(kNaN, kNaN);
  }
}

std::vector<Complex> read_voltages(const Grid& grid, const Complex* in_file_order) {
  std::vector<Complex> voltage(grid.size());
  for (int bus = 0; bus < grid.size(); ++bus) voltage[bus] = in_file_order[grid.pattern.file_row[bus]];
  return voltage;
}

void write_branch_flows(const Grid& grid, const Complex* in_file_order, Complex* from, Complex* to) {
  const auto voltage = [&](int bus) { return in_file_order[grid.pattern.file_row[bus]]; };
  for (const Branch& branch : grid.branches) {
    const BranchFlow flow =
        branch.in_service ? branch_flow(branch, voltage(branch.from), voltage(branch.to)) : BranchFlow{};
    *from++ = flow.from * grid.base_mva;
    *to++ = flow.to * grid.base_mva;
  }
}

std::vector<double> scheduled_outputs(const Model& model) {
  std::vector<double> out(model.generator_on.size());
  for (std::size_t g = 0; g < out.size(); ++g)
    out[g] = model.generator_on[g] ? model.grid->generators[g].output.real() : 0;
  return out;
}

std::vector<Complex> generator_outputs(const Equations& equations) {
  const Model& model = *equations.model;
  const Grid& grid = *model.grid;
  std::vector<double> per_weight(model.islands, kNaN);
  for (std::size_t k = 0; k < model.slack_groups.size(); ++k) {
    const SlackGroup& group = model.slack_groups[k];
    per_weight[model.island[group.reference]] = equations.state.shared[k] / group.total_weight;
  }
  std::vector<Complex> out(grid.generators.size(), 0);
  std::vector<std::vector<int>> units(model.sources.size());
  for (int g = 0; g < std::ssize(out); ++g) {
    if (!model.generator_on[g]) continue;
    const Generator& unit = grid.generators[g];
    out[g] = unit.output;
    if (const double extra = per_weight[model.island[unit.bus]]; !std::isnan(extra))
      out[g] += extra * unit.slack_weight;
    if (!has_fixed_q(model, unit)) units[model.source_at[unit.bus]].push_back(g);
  }
  for (std::size_t s = 0; s < units.size(); ++s) {
    const int bus = model.sources[s].bus;
    const Complex total = equations.generated(bus);
    if (units[s].size() == 1) {
      out[units[s][0]].imag(total.imag());
    } else {
      share_reactive_power(grid, units[s], total.imag(), out);
    }
    // The first unit of a reference bus is the slack.
    if ((model.held[bus] & kAngleHeld) && std::isnan(per_weight[model.island[bus]])) {
      out[units[s][0]] += total.real() - equations.injections.generation[bus].real();
    }
  }
  return out;
}

}  // namespace gridlane
