#include "gridlane/powerflow/start.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace gridlane {
namespace {

constexpr double kMostLossShare = 0.1;
constexpr double kWildCurrent = 1e4;
constexpr double kMostTurn = 0.1;  // radians

// Sources that regulate from afar start as if they held their own bus.
Held held_at_start(const Model& model, int bus) {
  return model.held[bus] | (model.source_at[bus] >= 0 ? kMagnitudeHeld : 0);
}

// Phase shifts around a loop may add up to whole turns (330 degrees for -30), which drive no flow. Returns
// angles that take up every shift on a spanning forest, so that what is left on a branch can be wrapped.
std::vector<double> shift_potential(const Model& model) {
  std::vector<double> potential(model.size(), 0);
  const auto& branches = model.grid->branches;
  if (std::ranges::none_of(branches,
                           [](const Branch& b) { return std::abs(b.shift) > std::numbers::pi / 2; })) {
    return potential;
  }
  const SparseRows& neighbours = model.grid->pattern.neighbours;
  std::vector<double> rise(neighbours.entries(), kNaN);
  for (std::size_t k = 0; k < branches.size(); ++k) {
    if (!model.branch_on[k] || branches[k].from == branches[k].to) continue;
    rise[branches[k].from_entry] = -branches[k].shift;
    rise[branches[k].to_entry] = branches[k].shift;
  }
  std::vector<int> queue = model.references;
  std::vector<bool> reached(model.size(), false);
  for (const int bus : queue) {
    reached[bus] = true;
    potential[bus] = model.grid->buses[bus].stored_angle;
  }
  for (std::size_t next = 0; next < queue.size(); ++next) {
    const int bus = queue[next];
    for (int k = neighbours.start[bus]; k < neighbours.start[bus + 1]; ++k) {
      const int other = neighbours.column[k];
      if (reached[other] || std::isnan(rise[k])) continue;
      reached[other] = true;
      potential[other] = potential[bus] + rise[k];
      queue.push_back(other);
    }
  }
  return potential;
}

std::vector<double> reference_angles(const Model& model) {
  std::vector<double> angles(model.islands, kNaN);
  for (const int bus : model.references) {
    if (std::isnan(angles[model.island[bus]]))
      angles[model.island[bus]] = model.grid->buses[bus].stored_angle;
  }
  return angles;
}

// Buses of one island mostly follow each other, so their sum can stay in a register.
template <class Term>
std::vector<Pair> sums_by_island(const Model& model, const Term& term) {
  std::vector<Pair> sums(model.islands, Pair{});
  for (int bus = 0, size = model.size(); bus < size;) {
    const int island = model.island[bus];
    Pair sum{};
    for (; bus < size && model.island[bus] == island; ++bus) sum += term(bus);
    if (island != kDead) sums[island] += sum;
  }
  return sums;
}

void hold_reference_angles(const Model& model, std::vector<Complex>& voltage) {
  for (const int bus : model.references)
    voltage[bus] = std::polar(std::abs(voltage[bus]), model.grid->buses[bus].stored_angle);
}

}  // namespace

LinearStart::LinearStart(const Model& model) : model_(&model), idle_power_(model.size()) {
  const Grid& grid = *model.grid;
  const std::vector<double> potential = shift_potential(model);
  BlockMatrix matrix(grid.pattern);
  const auto add = [](Block& block, Complex y) {
    const Block part = coupling_block(std::conj(y));
    block = {block.a + part.a, block.c + part.c, block.b + part.b, block.d + part.d};
  };
  for (int bus = 0; bus < model.size(); ++bus) idle_power_[bus] = std::conj(model.shunt[bus]);
  for (std::size_t k = 0; k < grid.branches.size(); ++k) {
    const Branch& branch = grid.branches[k];
    if (!model.branch_on[k] || branch.from == branch.to) continue;
    add(matrix.diagonal[branch.from], branch.series);
    add(matrix.diagonal[branch.to], branch.series);
    add(matrix.off_diagonal[branch.from_entry], -branch.series);
    add(matrix.off_diagonal[branch.to_entry], -branch.series);
    const double across = potential[branch.from] - potential[branch.to];
    const double turns = std::round((branch.shift - across) / (2 * std::numbers::pi));
    const Complex log_ratio(branch.tap == 1 ? 0 : std::log(branch.tap),
                            branch.shift - 2 * std::numbers::pi * turns);
    const Complex through = -std::conj(branch.series * log_ratio);
    idle_power_[branch.from] += std::conj(branch.ff - branch.series / (branch.tap * branch.tap)) + through;
    idle_power_[branch.to] += std::conj(branch.tt - branch.series) - through;
  }
  for (int bus = 0; bus < model.size(); ++bus) {
    if (held_at_start(model, bus) & kAngleHeld) matrix.hold(bus, 0);
    if (held_at_start(model, bus) & kMagnitudeHeld) matrix.hold(bus, 1);
  }
  regular_ = lu_.factorize(matrix, {}, Precision::kRough);
}

void LinearStart::estimate(const Injections& injections, std::vector<Pair>& work, State& state) const {
  const Model& model = *model_;
  std::vector<Complex>& voltage = state.voltage;
  // This model has no losses. A dispatch that covers them would push them all into the reference, which on
  // a large grid turns the angles there by whole radians. So a surplus is drawn off at the loads.
  const std::vector<Pair> surplus_and_load = sums_by_island(model, [&](int bus) {
    const double net = (injections.generation[bus] - injections.load[bus] - idle_power_[bus]).real();
    return Pair{net, std::abs(injections.load[bus].real())};
  });
  std::vector<double> loss_share;
  loss_share.reserve(model.islands);
  for (const Pair total : surplus_and_load) {
    loss_share.push_back(total[1] > 0 ? std::clamp(total[0] / total[1], 0.0, kMostLossShare) : 0);
  }

  work.resize(model.size());
  for (int bus = 0; bus < model.size(); ++bus) {
    const Complex power = injections.generation[bus] - injections.load[bus] - idle_power_[bus];
    const double loss =
        model.live(bus) ? loss_share[model.island[bus]] * std::abs(injections.load[bus].real()) : 0;
    work[bus] = model.live(bus) ? Pair{power.real() - loss, power.imag()} : Pair{};
  }
  for (std::size_t k = 0; k < model.slack_groups.size(); ++k) {
    const int island = model.island[model.slack_groups[k].reference];
    state.shared[k] = loss_share[island] * surplus_and_load[island][1] - surplus_and_load[island][0];
    for (const auto& [bus, share] : model.slack_groups[k].shares) work[bus] += state.shared[k] * share;
  }
  // Each island is solved about its reference's angle.
  const std::vector<double> angles = reference_angles(model);
  for (const int bus : model.references)
    work[bus][0] = model.grid->buses[bus].stored_angle - angles[model.island[bus]];
  for (const Source& source : model.sources) work[source.bus][1] = std::log(model.set_point[source.bus]);
  lu_.solve(work);
  std::vector<Complex> turn;
  turn.reserve(model.islands);
  for (const double angle : angles) turn.push_back(std::polar(1.0, angle));
  voltage.resize(model.size());
  for (int bus = 0; bus < model.size(); ++bus) {
    voltage[bus] = model.live(bus) ? turn[model.island[bus]] : 1;
    const double u = std::clamp(work[bus][1], -0.7, 0.7);
    work[bus][1] = u * (1 + u * (1.0 / 2 + u * (1.0 / 6 + u * (1.0 / 24))));
  }
  GRIDLANE_DISPATCH(rotate_and_scale)(voltage, work.data(), 1);
  hold_reference_angles(model, voltage);  // no later step would correct their rounding
}

// A weak tie to the reference can turn the whole grid over its crest on an error in the losses that is small
// beside the load. So the part of the imbalance that would turn it far is drawn off at the loads, for now.
bool LinearStart::correct(const Equations& equations, std::vector<Pair>& step) const {
  const Model& model = *model_;
  step.assign(equations.residual.begin(), equations.residual.begin() + model.size());
  std::vector<Pair> excess_and_load = sums_by_island(
      model, [&](int bus) { return Pair{step[bus][0], std::abs(equations.injections.load[bus].real())}; });
  for (const int bus : model.references) {
    const double most = kMostTurn * std::sqrt(squared(model.diagonal[bus]));
    Pair& total = excess_and_load[model.island[bus]];
    total[0] -= std::clamp(total[0], -most, most);
  }
  const bool held_back =
      std::ranges::any_of(excess_and_load, [](Pair total) { return total[0] * total[1] != 0; });
  for (int bus = 0; held_back && bus < model.size(); ++bus) {
    const double load = std::abs(equations.injections.load[bus].real());
    if (model.held[bus] & kAngleHeld) continue;
    const Pair total = excess_and_load[model.island[bus]];
    if (total[1] > 0) step[bus][0] -= total[0] * load / total[1];
  }
  lu_.solve(step);
  return held_back;
}

bool has_stored_solution(const Model& model) {
  const std::vector<double> angles = reference_angles(model);
  for (int bus = 0; bus < model.size(); ++bus) {
    const double angle = model.grid->buses[bus].stored_angle;
    if (model.live(bus) && angle != 0 && angle != angles[model.island[bus]]) return true;
  }
  return false;
}

std::vector<Complex> stored_voltages(const Model& model) {
  std::vector<Complex> voltage(model.size(), 1);
  for (int bus = 0; bus < model.size(); ++bus) {
    const Bus& data = model.grid->buses[bus];
    if (model.live(bus)) voltage[bus] = std::polar(data.stored_vm, data.stored_angle);
  }
  hold_given_values(model, {}, voltage);
  return voltage;
}

std::vector<Complex> flat_voltages(const Model& model) {
  std::vector<Complex> voltage(model.size(), 1);
  turn_to_references(model, voltage);
  hold_given_values(model, {}, voltage);
  return voltage;
}

void turn_to_references(const Model& model, std::vector<Complex>& voltage) {
  for (Complex& v : voltage) {
    if (!std::isnormal(squared(v))) v = 1;
  }
  std::vector<Complex> turn(model.islands, 0);
  for (const int bus : model.references) {
    if (turn[model.island[bus]] != 0.0) continue;
    turn[model.island[bus]] = std::polar(1.0, model.grid->buses[bus].stored_angle - std::arg(voltage[bus]));
  }
  for (int bus = 0; bus < model.size(); ++bus) {
    voltage[bus] = model.live(bus) ? voltage[bus] * turn[model.island[bus]] : 1;
  }
}

void hold_given_values(const Model& model, std::span<const Limit> limits, std::vector<Complex>& voltage) {
  hold_reference_angles(model, voltage);
  for (std::size_t s = 0; s < model.sources.size(); ++s) {
    const Source& source = model.sources[s];
    if (source.group >= 0 || (!limits.empty() && limits[s] != Limit::kNone)) continue;
    voltage[source.bus] *= model.set_point[source.bus] / std::sqrt(squared(voltage[source.bus]));
  }
}

const LinearStart& PreparedModel::linear_start() const {
  std::call_once(linear_start_made_, [this] { linear_start_.emplace(*this); });
  return *linear_start_;  // NOLINT(bugprone-unchecked-optional-access)
}

const std::vector<Complex>& PreparedModel::stored() const {
  std::call_once(stored_made_, [this] { stored_ = stored_voltages(*this); });
  return stored_;
}

// Not if the file has no angles, or if its voltages disagree wildly across some small impedance.
bool PreparedModel::stored_is_promising() const {
  std::call_once(stored_judged_, [this] {
    const std::vector<Complex>& voltage = stored();
    stored_is_promising_ =
        has_stored_solution(*this) && std::ranges::none_of(grid->branches, [&](const Branch& b) {
          return b.in_service &&
                 squared(b.ft * voltage[b.to] + b.ff * voltage[b.from]) > kWildCurrent * kWildCurrent;
        });
  });
  return stored_is_promising_;
}

}  // namespace gridlane
