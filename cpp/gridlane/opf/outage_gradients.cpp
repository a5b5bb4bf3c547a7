#include "gridlane/opf/outage_gradients.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/opf/branch_end.hpp"
#include "gridlane/powerflow/dc.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane::opf {
namespace {

constexpr double kOffSetPoint = 1e-7;  // a source this far from its set-point is at a reactive limit

// Makes the model's Jacobian at a flat start that of the DC power flow.
void keep_susceptances(Model& model) {
  for (auto* part : {&model.off_diagonal, &model.row_sum, &model.diagonal}) std::ranges::fill(*part, 0);
  for (int k = 0; k < std::ssize(model.branch_on); ++k) {
    const Branch& branch = model.grid->branches[k];
    if (!model.branch_on[k] || branch.from_entry < 0) continue;
    const Complex mutual(0, dc_susceptance(branch));
    for (const int entry : {branch.from_entry, branch.to_entry}) model.off_diagonal[entry] += mutual;
    for (const int bus : {branch.from, branch.to}) model.diagonal[bus] -= mutual;
  }
  model.groups.clear();
  for (Held& held : model.held) held |= kMagnitudeHeld;
}

// The network after one outage, linearised at its solution. Taps, shifts and shunts count as fixed where they
// ended, and units at a limit stay there.
class AfterOutage {
 public:
  AfterOutage(const Model& intact, const Outage& outage, const OutageQuery& query, std::size_t row)
      : model_(intact, outage),
        grid_(*intact.grid),
        voltage_(read_voltages(grid_, query.voltages.data() + row * grid_.bus_count)),
        dc_(query.dc),
        equations_(model_) {
    for (int bus = 0; bus < model_.size(); ++bus) {
      if (!model_.live(bus)) voltage_[bus] = 1;
    }
    if (dc_) keep_susceptances(model_);
    if (!query.settings.empty()) {
      const auto settings = query.settings.subspan(row * grid_.devices.size(), grid_.devices.size());
      equations_.state.controls.settings.assign(settings.begin(), settings.end());
    }
    equations_.injections.assign(model_, {});
    equations_.p_limits = query.p_limits;
    equations_.state.voltage = dc_ ? std::vector<Complex>(voltage_.size(), 1) : voltage_;
    evaluate();
    if (!dc_) find_reactive_limits();
    find_imbalances();
    evaluate();
    outputs_ = active_outputs(equations_);
    regular_ = equations_.factorize();
  }

  [[nodiscard]] bool regular() const { return regular_; }

  // Returns the quantity. The gradients below are then those of its F.
  Complex differentiate(const Watched& watched, bool& at_to_end) {
    adjoint_.assign(equations_.residual.size(), Pair{});
    unit_ = balancing_bus_ = -1;
    const auto element = static_cast<int>(watched.element);
    Complex value = 0;
    at_to_end = false;
    if (watched.quantity == Quantity::kUnitOutput) {
      value = add_unit_slope(element, watched.weight.real()) ? outputs_[element] : kNaN;
    } else if (watched.quantity == Quantity::kMagnitude) {
      const int bus = grid_.pattern.position[element];
      value = model_.live(bus) ? magnitude(bus) : kNaN;
      adjoint_[bus][1] = watched.weight.real() * magnitude(bus);
    } else if (model_.branch_on[element]) {
      value = add_flow_slope(watched, at_to_end);
    }
    equations_.solve_transposed(adjoint_);
    return value;
  }

  [[nodiscard]] Complex by_injection(int bus) const {
    if (!model_.live(bus)) return 0;
    const int group = model_.slack_group_of[model_.island[bus]];
    double active = equations_.held[bus] & kAngleHeld ? 0 : adjoint_[bus][0];
    if (group >= 0 && model_.slack_groups[group].reference == bus)
      active = adjoint_[model_.size() + group][0];
    if (bus == balancing_bus_) active -= unit_weight_;
    return {active, equations_.held[bus] & kMagnitudeHeld ? 0 : adjoint_[bus][1]};
  }

  [[nodiscard]] double by_set_point(int bus) const {
    if (dc_ || !model_.live(bus)) return 0;
    if (equations_.held[bus] & kMagnitudeHeld) return adjoint_[bus][1] / magnitude(bus);
    const int group = model_.group_holding(bus);
    return group >= 0 && group_row_[group] >= 0 ? adjoint_[group_row_[group]][0] / magnitude(bus) : 0;
  }

  [[nodiscard]] double by_active(int generator) const {
    if (!model_.generator_on[generator] || stopped_[generator]) return 0;
    return by_injection(grid_.generators[generator].bus).real() + (generator == unit_ ? unit_weight_ : 0);
  }

  [[nodiscard]] double by_reactive(int generator) const {
    const Generator& unit = grid_.generators[generator];
    return model_.generator_on[generator] && model_.has_fixed_q(unit) ? by_injection(unit.bus).imag() : 0;
  }

 private:
  [[nodiscard]] double magnitude(int bus) const { return std::sqrt(squared(voltage_[bus])); }

  void evaluate() {
    equations_.prepare();
    equations_.evaluate();
    group_row_.clear();
    auto row = static_cast<int>(model_.size() + model_.slack_groups.size());
    for (int group = 0; group < std::ssize(model_.groups); ++group)
      group_row_.push_back(equations_.group_regulates(group) ? row++ : -1);
    stopped_.assign(grid_.generators.size(), false);
    for (const SlackSharing& sharing : equations_.sharing) {
      for (const SlackSharing::Unit& unit : sharing.units())
        stopped_[unit.generator] = unit.share > 0 && sharing.slope(unit) == 0;
    }
    if (!dc_) return;
    for (int bus = 0; bus < model_.size(); ++bus) equations_.supplied[bus] = model_.shunt[bus].real();
    for (int k = 0; k < std::ssize(grid_.branches); ++k) {
      const Branch& branch = grid_.branches[k];
      const Complex flow = model_.branch_on[k] ? end_of(branch, false).power : 0;
      equations_.supplied[branch.from] += flow;
      equations_.supplied[branch.to] -= flow;
    }
  }

  // The voltages show which sources have left their set-points.
  void find_reactive_limits() {
    for (std::size_t s = 0; s < model_.sources.size(); ++s) {
      const Source& source = model_.sources[s];
      const double gap = model_.set_point[source.held_bus] - magnitude(source.held_bus);
      if (std::abs(gap) > kOffSetPoint)
        equations_.state.controls.limits[s] = gap > 0 ? Limit::kUpper : Limit::kLower;
    }
  }

  // What each slack group adds to its units' schedules.
  void find_imbalances() {
    for (int bus = 0; bus < model_.size() && !model_.slack_groups.empty(); ++bus) {
      if (const int group = model_.live(bus) ? model_.slack_group_of[model_.island[bus]] : -1; group >= 0)
        equations_.state.shared[group] +=
            (equations_.generated(bus) - equations_.injections.generation[bus]).real();
    }
  }

  [[nodiscard]] BranchEnd end_of(const Branch& branch, bool at_to_end) const {
    const Complex from = voltage_[branch.from], to = voltage_[branch.to];
    if (dc_) {
      const double angle = std::arg(from * std::conj(to) * std::polar(1.0, -branch.shift));
      return BranchEnd::linear(dc_susceptance(branch), at_to_end ? -angle : angle);
    }
    const BranchFlow flow = branch_flow(branch, from, to);
    const double v = magnitude(branch.from), w = magnitude(branch.to);
    return at_to_end ? BranchEnd::at(flow.to, branch.tt, branch.tf, to, from, w, 1 / w, 1 / v)
                     : BranchEnd::at(flow.from, branch.ff, branch.ft, from, to, v, 1 / v, 1 / w);
  }

  [[nodiscard]] BranchEnd rated_end(const Branch& branch, bool at_to_end) const {
    const BranchEnd end = end_of(branch, at_to_end);
    if (dc_ || !branch.rates_current) return end;
    return at_to_end ? end.per_magnitude(magnitude(branch.to), branch.to_rating_ratio)
                     : end.per_magnitude(magnitude(branch.from), 1);
  }

  Complex add_flow_slope(const Watched& watched, bool& at_to_end) {
    const Branch branch = equations_.branch(static_cast<int>(watched.element));
    const bool rated = watched.quantity == Quantity::kHeavierEnd || watched.quantity == Quantity::kLighterEnd;
    at_to_end = watched.quantity == Quantity::kToPower;
    if (rated) {
      const bool to_is_heavier =
          squared(rated_end(branch, true).power) > squared(rated_end(branch, false).power);
      at_to_end = to_is_heavier == (watched.quantity == Quantity::kHeavierEnd);
    }
    const BranchEnd end = rated ? rated_end(branch, at_to_end) : end_of(branch, at_to_end);
    const Slope slope = end.slope(watched.weight);
    const int near = at_to_end ? branch.to : branch.from, far = at_to_end ? branch.from : branch.to;
    adjoint_[near] += Pair{slope.angle, slope.near * magnitude(near)};
    adjoint_[far] += Pair{-slope.angle, slope.far * magnitude(far)};
    return end.power;
  }

  // A unit gives its schedule, plus its share of its slack group's imbalance or all of its reference bus's.
  // False if it takes up no imbalance, as when the outage has made another unit the slack.
  bool add_unit_slope(int generator, double weight) {
    if (!model_.generator_on[generator]) return false;
    unit_ = generator;
    unit_weight_ = weight;
    const int bus = grid_.generators[generator].bus, group = model_.slack_group_of[model_.island[bus]];
    const bool is_slack =
        model_.is_reference(bus) && model_.sources[model_.source_at[bus]].slack_unit == generator;
    if (group >= 0) {
      const SlackSharing& sharing = equations_.sharing[group];
      adjoint_[model_.size() + group][0] =
          weight * (sharing.all_stopped() ? is_slack : sharing.slope_of(generator));
    } else if (is_slack) {
      balancing_bus_ = bus;
      for (const auto& [at, slope] : equations_.power_row(bus, 0)) adjoint_[at] += weight * slope;
    }
    return is_slack || (group >= 0 && model_.slack_groups[group].find(bus, generator));
  }

  Model model_;
  const Grid& grid_;
  std::vector<Complex> voltage_;
  const bool dc_;
  Equations equations_;
  bool regular_ = false;
  std::vector<double> outputs_;
  std::vector<int> group_row_;  // of each regulation group's equation, or -1 if it is at its limit
  std::vector<bool> stopped_;   // per generator: at PMIN or PMAX, so that its schedule plays no part

  // Of the quantity last differentiated.
  std::vector<Pair> adjoint_;
  int unit_ = -1, balancing_bus_ = -1;
  double unit_weight_ = 0;
};

}  // namespace

void outage_gradients(const Model& intact, const OutageQuery& query, const Execution& execution,
                      const OutageGradients& result) {
  const Grid& grid = *intact.grid;
  std::ranges::fill(result.values, kNaN);
  std::ranges::fill(result.at_to_end, false);
  std::ranges::fill(result.by_control, kNaN);
  std::ranges::fill(result.by_injection, 0);
  parallel_for(query.outages.size(), 1, execution, [&](std::size_t row, std::size_t, int) {
    const auto mine =
        std::ranges::equal_range(query.watched, static_cast<std::int64_t>(row), {}, &Watched::outage);
    const auto solved = [](Complex voltage) { return std::isfinite(voltage.real()); };
    if (mine.empty() ||
        std::ranges::none_of(query.voltages.subspan(row * grid.bus_count, grid.bus_count), solved))
      return;
    Outage outage;
    query.outages.read(row, intact, outage);
    AfterOutage after(intact, outage, query, row);
    if (!after.regular()) return;
    for (const Watched& watched : mine) {
      const std::size_t index = &watched - query.watched.data();
      result.values[index] = after.differentiate(watched, result.at_to_end[index]);
      double* out = result.by_control.data() + index * query.controls();
      for (const std::int64_t bus : query.set_points) *out++ = after.by_set_point(grid.pattern.position[bus]);
      for (const std::int64_t unit : query.active) *out++ = after.by_active(static_cast<int>(unit));
      for (const std::int64_t unit : query.reactive) *out++ = after.by_reactive(static_cast<int>(unit));
      for (int bus = 0; bus < grid.bus_count && !result.by_injection.empty(); ++bus)
        result.by_injection[row * grid.bus_count + bus] += after.by_injection(grid.pattern.position[bus]);
      checkpoint();
    }
  });
}

}  // namespace gridlane::opf
