#include "gridlane/sensitivity/derivatives.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "gridlane/powerflow/outputs.hpp"
#include "gridlane/sensitivity/linear_bound.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kDerivativesPerTask = 8;
constexpr double kSharingStep = 1e-6;  // p.u.

// The change of the power into a branch, per radian and per relative magnitude at each of its ends.
struct FlowRates {
  FlowRates(const Branch& branch, Complex from, Complex to) {
    const Complex j(0, 1);
    const Complex a = from * std::conj(branch.ft * to);
    const Complex b = to * std::conj(branch.tf * from);
    from_angle = {j * a, -j * b};
    to_angle = {-j * a, j * b};
    from_magnitude = {2 * squared(from) * std::conj(branch.ff) + a, b};
    to_magnitude = {a, 2 * squared(to) * std::conj(branch.tt) + b};
  }

  BranchFlow from_angle, from_magnitude, to_angle, to_magnitude;
};

// What one unit of an input changes while the voltages stand still.
struct InputChange {
  int bus = -1;  // of `load` and `generation`
  Complex load, generation;
  int generator = -1;
  int branch = -1;
  BranchFlow flow{};
  SparseVector residual;
};

// A result's change is Re(conj(weight) dS), summed over the two ends of a branch.
double weighted(const BranchFlow& weight, const BranchFlow& change) {
  return (std::conj(weight.from) * change.from + std::conj(weight.to) * change.to).real();
}

double product(const SparseVector& sparse, std::span<const Pair> dense) {
  double sum = 0;
  for (const auto& [row, value] : sparse) sum += value[0] * dense[row][0] + value[1] * dense[row][1];
  return sum;
}

class LinearFlow {
 public:
  explicit LinearFlow(const Equations& equations)
      : equations_(equations), model_(*equations.model), grid_(*model_.grid) {}

  [[nodiscard]] InputChange change(FlowInput input, int row) const {
    InputChange change;
    if (input == FlowInput::kLoadP || input == FlowInput::kLoadQ) {
      change.bus = grid_.pattern.position[row];
      if (model_.live(change.bus)) change.load = input == FlowInput::kLoadP ? 1 : Complex(0, 1);
      inject(change, change.bus, -equations_.drawn(change.bus, change.load));
    } else if (input == FlowInput::kTap || input == FlowInput::kShift) {
      if (model_.branch_on[row]) move_ratio(change, row, input == FlowInput::kTap);
    } else if (model_.generator_on[row]) {
      input == FlowInput::kSetPoint ? move_set_point(change, row)
                                    : move_output(change, row, input == FlowInput::kGeneratorP);
    }
    return change;
  }

  // The result's derivatives by the unknowns.
  [[nodiscard]] SparseVector rates(FlowOutput output, int row) const {
    SparseVector rates;
    if (output == FlowOutput::kMagnitude || output == FlowOutput::kAngle) {
      const int bus = grid_.pattern.position[row];
      rates.push_back({bus, output == FlowOutput::kAngle ? Pair{1, 0} : Pair{0, std::abs(voltage(bus))}});
      return rates;
    }
    const int end = output == FlowOutput::kLoss ? static_cast<int>(grid_.branches.size()) : row + 1;
    for (int k = row; k < end; ++k) {
      if (!model_.branch_on[k]) continue;
      const Branch branch = equations_.branch(k);
      const FlowRates flow(branch, voltage(branch.from), voltage(branch.to));
      const BranchFlow weight = flow_weight(output, k);
      rates.push_back(
          {branch.from, Pair{weighted(weight, flow.from_angle), weighted(weight, flow.from_magnitude)}});
      rates.push_back(
          {branch.to, Pair{weighted(weight, flow.to_angle), weighted(weight, flow.to_magnitude)}});
      if (output == FlowOutput::kLoading && branch.rates_current) {  // |I| = |S| / |V|
        const double loading = loading_of(branch, voltage(branch.from), voltage(branch.to));
        rates.push_back({weight.from == 0.0 ? branch.to : branch.from, Pair{0, -loading}});
      }
    }
    return rates;
  }

  // The result's change while the voltages stand still.
  [[nodiscard]] double direct(FlowOutput output, int row, const InputChange& change) const {
    const bool on_branch = output != FlowOutput::kMagnitude && output != FlowOutput::kAngle;
    const bool affected = output == FlowOutput::kLoss ? change.branch >= 0 : change.branch == row;
    return on_branch && affected ? weighted(flow_weight(output, change.branch), change.flow) : 0;
  }

  // Each generator's reactive power. A plant's total follows from the equations. How its units share that
  // is a piecewise rule with several inputs, of which a central difference is taken, in `moved`.
  [[nodiscard]] std::vector<double> reactive_outputs(const InputChange& change, std::span<const Pair> step,
                                                     Equations& moved) const {
    std::vector<Complex> supplied;
    double largest = 1;
    for (const Source& source : model_.sources) {
      supplied.push_back(supplied_change(source.bus, change, step));
      largest = std::max(largest, std::abs(supplied.back()));
    }
    std::vector<double> rates(grid_.unit_count, 0);
    for (const double length : {kSharingStep / largest, -kSharingStep / largest}) {
      moved.state = equations_.state;
      moved.injections = equations_.injections;
      if (change.bus >= 0) {
        moved.injections.load[change.bus] += length * change.load;
        moved.injections.generation[change.bus] += length * change.generation;
      }
      if (change.generator >= 0) moved.injections.schedule[change.generator] += length * change.generation;
      moved.prepare();
      moved.advance(step, length);
      moved.evaluate();
      for (std::size_t s = 0; s < supplied.size(); ++s) {
        const int bus = model_.sources[s].bus;
        moved.supplied[bus] = equations_.supplied[bus] + length * supplied[s];
      }
      const std::vector<Complex> outputs = generator_outputs(moved);
      for (std::size_t g = 0; g < rates.size(); ++g) rates[g] += outputs[g].imag() / (2 * length);
    }
    return rates;
  }

 private:
  [[nodiscard]] Complex voltage(int bus) const { return equations_.state.voltage[bus]; }

  void inject(InputChange& change, int bus, Complex power) const {
    if (const int row = residual_row(equations_, bus, 0); row >= 0)
      change.residual.push_back({row, Pair{power.real(), 0}});
    if (const int row = residual_row(equations_, bus, 1); row >= 0)
      change.residual.push_back({row, Pair{0, power.imag()}});
  }

  // The branch sees V_from / (tap exp(j shift)), but for the shunt at its from bus.
  void move_ratio(InputChange& change, int row, bool tap) const {
    const Branch branch = equations_.branch(row);
    const FlowRates rates(branch, voltage(branch.from), voltage(branch.to));
    const Complex of_shunt = 2 * squared(voltage(branch.from)) * std::conj(branch.from_shunt);
    change.branch = row;
    change.flow = tap ? BranchFlow{(of_shunt - rates.from_magnitude.from) / branch.tap,
                                   -rates.from_magnitude.to / branch.tap}
                      : rates.to_angle;
    inject(change, branch.from, -change.flow.from);
    inject(change, branch.to, -change.flow.to);
  }

  void move_output(InputChange& change, int generator, bool active) const {
    const Generator& unit = grid_.generators[generator];
    if (active ? rests_at_p_limit(generator) : !model_.has_fixed_q(unit)) return;
    change.bus = unit.bus;
    change.generator = generator;
    change.generation = active ? 1 : Complex(0, 1 + unit.dependence.at(squared(voltage(unit.bus))));
    inject(change, unit.bus, change.generation);
  }

  // The slack has taken it to PMIN or PMAX, so its output does not depend on its schedule.
  [[nodiscard]] bool rests_at_p_limit(int generator) const {
    const int group = model_.slack_group_of[model_.island[grid_.generators[generator].bus]];
    return group >= 0 && std::ranges::any_of(equations_.sharing[group].units(), [&](const auto& unit) {
             return unit.generator == generator && unit.added != 0 &&
                    (unit.added == unit.up || unit.added == unit.down);
           });
  }

  void move_set_point(InputChange& change, int generator) const {
    const int bus = grid_.generators[generator].bus;
    if (model_.source_at[bus] < 0) return;
    const Source& source = model_.sources[model_.source_at[bus]];
    if (source.set_point_unit != generator) return;
    const double rate = 1 / model_.set_point[source.held_bus];
    if (source.group < 0) {
      if (equations_.held[bus] & kMagnitudeHeld) change.residual.push_back({bus, Pair{0, rate}});
    } else if (equations_.group_regulates(source.group)) {
      int row = model_.size() + static_cast<int>(model_.slack_groups.size());
      for (int group = 0; group < source.group; ++group) row += equations_.group_regulates(group) ? 1 : 0;
      change.residual.push_back({row, Pair{rate, 0}});
    }
  }

  [[nodiscard]] BranchFlow flow_weight(FlowOutput output, int row) const {
    if (output == FlowOutput::kLoss) return {1, 1};
    if (output != FlowOutput::kLoading) return {output == FlowOutput::kPFrom ? 1 : Complex(0, 1), 0};
    // d|S| / |S| = Re(conj(S) dS) / |S|^2, at the heavier end.
    const Branch branch = equations_.branch(row);
    const BranchFlow flow = branch_flow(branch, voltage(branch.from), voltage(branch.to));
    const double loading = loading_of(branch, voltage(branch.from), voltage(branch.to));
    if (loading == 0) return {};
    const double voltages = branch.rates_current ? std::abs(voltage(branch.from) / voltage(branch.to)) : 1;
    return std::abs(flow.from) * branch.to_rating_ratio >= std::abs(flow.to) * voltages
               ? BranchFlow{loading / std::conj(flow.from), 0}
               : BranchFlow{0, loading / std::conj(flow.to)};
  }

  // Of `Equations::supplied`.
  [[nodiscard]] Complex supplied_change(int bus, const InputChange& change,
                                        std::span<const Pair> step) const {
    Complex power(product(equations_.power_row(bus, 0), step), product(equations_.power_row(bus, 1), step));
    if (bus == change.bus) power += equations_.drawn(bus, change.load) - change.load;
    if (change.branch >= 0 && bus == grid_.branches[change.branch].from) power += change.flow.from;
    if (change.branch >= 0 && bus == grid_.branches[change.branch].to) power += change.flow.to;
    return power;
  }

  const Equations& equations_;
  const Model& model_;
  const Grid& grid_;
};

}  // namespace

void derivatives(Equations& equations, FlowOutput of, std::span<const std::int64_t> rows, FlowInput to,
                 std::span<const std::int64_t> columns, const Execution& execution, std::span<double> table) {
  if (!equations.factorize()) {
    std::ranges::fill(table, kNaN);
    return;
  }
  const LinearFlow flow(equations);
  std::vector<InputChange> changes;
  for (const std::int64_t column : columns) changes.push_back(flow.change(to, static_cast<int>(column)));
  std::vector<SparseVector> rates;
  for (std::size_t r = 0; of != FlowOutput::kGeneratorQ && r < rows.size(); ++r)
    rates.push_back(flow.rates(of, static_cast<int>(rows[r])));

  const bool by_rows = of != FlowOutput::kGeneratorQ && rows.size() < columns.size();
  const auto solve = [&](std::size_t begin, std::size_t end, int) {
    std::vector<Pair> x;
    for (std::size_t k = begin; k < end; ++k) {
      x.assign(equations.residual.size(), Pair{});
      for (const auto& [row, value] : by_rows ? rates[k] : changes[k].residual) x[row] += value;
      by_rows ? equations.solve_transposed(x) : equations.solve(x);
      if (of == FlowOutput::kGeneratorQ) {
        Equations moved(*equations.model);
        moved.p_limits = equations.p_limits;
        const std::vector<double> outputs = flow.reactive_outputs(changes[k], x, moved);
        for (std::size_t r = 0; r < rows.size(); ++r) table[r * columns.size() + k] = outputs[rows[r]];
        continue;
      }
      for (std::size_t other = 0; other < (by_rows ? columns : rows).size(); ++other) {
        const std::size_t r = by_rows ? k : other;
        const std::size_t c = by_rows ? other : k;
        table[r * columns.size() + c] = product(by_rows ? changes[c].residual : rates[r], x) +
                                        flow.direct(of, static_cast<int>(rows[r]), changes[c]);
      }
    }
  };
  parallel_for((by_rows ? rows : columns).size(), kDerivativesPerTask, execution, solve);
}

}  // namespace gridlane
