#include "gridlane/powerflow/equations.hpp"

#include <algorithm>
#include <cassert>
#include <cmath>
#include <utility>

namespace gridlane {
namespace {

Pair row_of(const Block& block, int equation) {
  return equation == 0 ? Pair{block.a, block.b} : Pair{block.c, block.d};
}

}  // namespace

void Equations::prepare() {
  const int size = model->size();
  state.shared.resize(model->slack_groups.size() + model->groups.size());
  state.controls.limits.resize(model->sources.size());
  apply_settings();
  moving_limits_.clear();
  held = model->held;
  specified.resize(size);
  supplied.resize(size);
  for (int bus = 0; bus < size; ++bus) specified[bus] = injections.generation[bus] - injections.load[bus];
  for (std::size_t s = 0; s < state.controls.limits.size(); ++s) {
    if (state.controls.limits[s] == Limit::kNone) continue;
    const Source& source = model->sources[s];
    held[source.bus] &= kAngleHeld;
    specified[source.bus] +=
        Complex(0, state.controls.limits[s] == Limit::kUpper ? source.q_max : source.q_min);
    if (source.depends_on_voltage())
      moving_limits_.emplace_back(
          source.bus, state.controls.limits[s] == Limit::kUpper ? source.of_q_max : source.of_q_min);
  }
  sharing.resize(model->slack_groups.size());
  for (std::size_t k = 0; k < sharing.size(); ++k)
    sharing[k].assign(model->slack_groups[k], p_limits, [&](int g) { return injections.schedule[g].real(); });
  active_groups_.clear();
  for (int group = 0; group < std::ssize(model->groups); ++group) {
    if (group_regulates(group)) active_groups_.push_back(group);
  }
  residual.resize(size + model->slack_groups.size() + active_groups_.size());
}

void Equations::apply_settings() {
  const Grid& grid = *model->grid;
  std::vector<double>& settings = state.controls.settings;
  for (std::size_t k = settings.size(); k < grid.devices.size(); ++k)
    settings.push_back(grid.devices[k].stored);
  if (settings == applied_) return;
  applied_.clear();
  const auto add = [&](int bus, int entry, Complex sum, Complex mutual) {
    moved_.row_sum[bus] += sum;
    moved_.diagonal[bus] += entry < 0 ? sum : sum - mutual;
    if (entry >= 0) moved_.off_diagonal[entry] += mutual;
  };
  for (std::size_t k = 0; k < settings.size(); ++k) {
    const Device& device = grid.devices[k];
    if (settings[k] == device.stored || device.generator >= 0 || !model->keeps(static_cast<int>(k))) continue;
    if (applied_.empty()) {
      moved_ = *model;
      applied_ = settings;
    }
    if (device.kind == DeviceKind::kShunt) {
      add(device.bus, -1, device.shunt_at(settings[k] - device.stored), 0);
      continue;
    }
    const Branch& stored = grid.branches[device.row];
    const Branch now = branch(device.row);
    add(now.from, now.from_entry, now.from_sum - stored.from_sum, now.ft - stored.ft);
    add(now.to, now.to_entry, now.to_sum - stored.to_sum, now.tf - stored.tf);
  }
}

bool Equations::group_regulates(int group) const {
  return std::ranges::any_of(model->groups[group].sources,
                             [&](int s) { return state.controls.limits[s] == Limit::kNone; });
}

Complex Equations::drawn(int bus, Complex nominal) const {
  if (model->grid->load_shares.empty()) return nominal;
  const auto& [current, admittance] = model->grid->load_shares[bus];
  const double square = squared(state.voltage[bus]);
  return nominal + each_times(nominal, current * (std::sqrt(square) - 1) + admittance * (square - 1));
}

Complex Equations::load_change(int bus) const {
  if (model->grid->load_shares.empty()) return 0;
  const VoltageDependence& fixed = model->fixed_q_dependence[bus];
  const Complex change = drawn(bus, injections.load[bus]) - injections.load[bus];
  return fixed.any() ? change - Complex(0, fixed.at(squared(state.voltage[bus]))) : change;
}

Complex Equations::load_slope(int bus) const {
  if (model->grid->load_shares.empty()) return 0;
  const auto& [current, admittance] = model->grid->load_shares[bus];
  const double square = squared(state.voltage[bus]);
  return each_times(injections.load[bus], current * std::sqrt(square) + admittance * (2 * square)) -
         Complex(0, model->fixed_q_dependence[bus].slope(square));
}

Mismatch Equations::evaluate() {
  const bool dependent_loads = !model->grid->load_shares.empty();
  if (!dependent_loads && !model->has_groups() && moving_limits_.empty())
    return GRIDLANE_DISPATCH(power_mismatch)(*this, specified.data());

  const int size = model->size();
  wanted_ = specified;
  for (int bus = 0; dependent_loads && bus < size; ++bus) wanted_[bus] -= load_change(bus);
  for (const auto& [bus, limit] : moving_limits_)
    wanted_[bus] += Complex(0, limit.at(squared(state.voltage[bus])));
  for (std::size_t k = 0; k < model->slack_groups.size(); ++k) {
    sharing[k].share_out(state.shared[k]);
    for (const SlackSharing::Unit& unit : sharing[k].units()) wanted_[unit.bus] += unit.added;
    wanted_[model->slack_groups[k].reference] += sharing[k].rest();
  }
  for (const int group : active_groups_) {
    for (const int s : model->groups[group].sources) {
      const Source& source = model->sources[s];
      if (state.controls.limits[s] == Limit::kNone)
        wanted_[source.bus] += Complex(0, source.output_at(group_output(group)));
    }
  }
  Mismatch mismatch = GRIDLANE_DISPATCH(power_mismatch)(*this, wanted_.data());

  int row = size;
  const auto add_row = [&](double value, double floor) {
    residual[row++] = Pair{value, 0};
    mismatch.largest = std::max(mismatch.largest, std::abs(value));
    if (std::abs(value) > floor) mismatch.above_floor = std::max(mismatch.above_floor, std::abs(value));
    mismatch.sum_of_squares += value * value;
  };
  for (const SlackGroup& group : model->slack_groups) {
    add_row((wanted_[group.reference] - supplied[group.reference]).real(),
            model->rounding_floor[group.reference]);
  }
  for (const int group : active_groups_) {
    const int bus = model->groups[group].bus;
    add_row(magnitude_gap(state.voltage[bus], model->set_point[bus]), 0);
  }
  for (int bus = 0; dependent_loads && bus < size; ++bus) supplied[bus] += load_change(bus);
  return mismatch;
}

void Equations::assemble(const Held* given) {
  GRIDLANE_DISPATCH(assemble_jacobian)(admittances(), state.voltage.data(), given, jacobian_);
  for (int bus = 0; bus < std::ssize(model->grid->load_shares); ++bus) {
    const Complex slope = load_slope(bus);
    if (!given || !(given[bus] & kAngleHeld)) jacobian_.diagonal[bus].b += slope.real();
    if (!given || !(given[bus] & kMagnitudeHeld)) jacobian_.diagonal[bus].d += slope.imag();
  }
}

const BlockMatrix& Equations::full_jacobian() {
  assemble(nullptr);
  return jacobian_;
}

SparseVector Equations::power_row(int bus, int equation) const {
  const SparseRows& neighbours = model->grid->pattern.neighbours;
  const Complex voltage = state.voltage[bus];
  const Complex own = squared(voltage) * std::conj(admittances().diagonal[bus]);
  Complex power = own;
  SparseVector row;
  row.reserve(neighbours.length(bus) + 1);
  for (int k = neighbours.start[bus]; k < neighbours.start[bus + 1]; ++k) {
    const Complex a =
        voltage * std::conj(admittances().off_diagonal[k] * state.voltage[neighbours.column[k]]);
    row.push_back({neighbours.column[k], row_of(coupling_block(a), equation)});
    power += a;
  }
  const Complex slope = load_slope(bus);
  row.push_back(
      {bus, row_of(own_block(power, own), equation) + Pair{0, equation == 0 ? slope.real() : slope.imag()}});
  return row;
}

std::vector<Border> Equations::borders() const {
  std::vector<Border> result;
  for (std::size_t k = 0; k < sharing.size(); ++k) {
    const int reference = model->slack_groups[k].reference;
    Border& border =
        result.emplace_back(Border{{}, power_row(reference, 0), sharing[k].all_stopped() ? -1.0 : 0});
    border.column.reserve(sharing[k].units().size());
    for (const SlackSharing::Unit& unit : sharing[k].units()) {
      if (unit.bus == reference) {
        border.corner -= sharing[k].slope(unit);
      } else {
        border.column.push_back({unit.bus, Pair{-sharing[k].slope(unit), 0}});
      }
    }
  }
  return result;
}

// A node's first row holds the magnitude of its bus, and its first column feeds the members that regulate.
// That of a group with every member at a limit stays the identity.
void Equations::add_regulation_nodes() {
  const SparseRows& neighbours = model->grid->pattern.neighbours;
  for (const int index : active_groups_) {
    const RegulationGroup& group = model->groups[index];
    jacobian_.diagonal[group.node].a = 0;
    jacobian_.off_diagonal[neighbours.find(group.node, group.bus)].b = 1;
    for (const int s : group.sources) {
      const Source& source = model->sources[s];
      if (state.controls.limits[s] == Limit::kNone)
        jacobian_.off_diagonal[neighbours.find(source.bus, group.node)].c = -kGroupUnit * source.share;
    }
  }
}

BlockMatrix& Equations::linearize() {
  assemble(held.data());
  for (const auto& [bus, limit] : moving_limits_)
    jacobian_.diagonal[bus].d -= limit.slope(squared(state.voltage[bus]));
  add_regulation_nodes();
  return jacobian_;
}

template <class Solve>
void Equations::through_nodes(std::span<Pair> x, double scale_in, double scale_out,
                              const Solve& solve) const {
  assert(x.size() == residual.size());
  const std::size_t in_matrix = x.size() - active_groups_.size();
  const auto at_node = [&](std::size_t k) -> Pair& { return x[model->groups[active_groups_[k]].node]; };
  for (std::size_t k = 0; k < active_groups_.size(); ++k) at_node(k) = scale_in * x[in_matrix + k];
  solve(x.first(in_matrix));
  for (std::size_t k = 0; k < active_groups_.size(); ++k)
    x[in_matrix + k] = scale_out * std::exchange(at_node(k), Pair{});
}

void Equations::solve(std::span<Pair> x) const {
  through_nodes(x, 1, kGroupUnit, [&](std::span<Pair> inner) { lu.solve(inner); });
}

void Equations::solve_transposed(std::span<Pair> x) const {
  through_nodes(x, kGroupUnit, 1, [&](std::span<Pair> inner) { lu.solve_transposed(inner); });
}

void Equations::advance(std::span<const Pair> step, double length) {
  GRIDLANE_DISPATCH(rotate_and_scale)(state.voltage, step.data(), length);
  const std::size_t slack_groups = model->slack_groups.size();
  const auto border = step.subspan(model->size());
  for (std::size_t k = 0; k < border.size(); ++k) {
    state.shared[k < slack_groups ? k : slack_groups + active_groups_[k - slack_groups]] +=
        length * border[k][0];
  }
}

void Equations::differentiate(const Injections& direction, std::vector<Pair>& change) const {
  const auto net = [&](int bus) { return direction.generation[bus] - drawn(bus, direction.load[bus]); };
  change.assign(residual.size(), Pair{});
  int row = 0;
  for (; row < model->size(); ++row) {
    const Complex power = net(row);
    change[row] =
        Pair{held[row] & kAngleHeld ? 0 : power.real(), held[row] & kMagnitudeHeld ? 0 : power.imag()};
  }
  for (const SlackGroup& group : model->slack_groups) change[row++][0] = net(group.reference).real();
}

}  // namespace gridlane
