#include "gridlane/sensitivity/enclosure.hpp"

#include <algorithm>
#include <cmath>
#include <iterator>
#include <numeric>
#include <utility>

#include "gridlane/sensitivity/linear_bound.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kQuantitiesPerTask = 64;
constexpr double kNearForLimits = 0.1;  // in rho

Pair parts_of(Complex z) { return Pair{z.real(), z.imag()}; }
Pair sizes_of(Pair x) { return Pair{std::abs(x[0]), std::abs(x[1])}; }

// exp(-x) - 1 + x lies between 0 and this for |x| <= radius.
double beyond_linear(double radius) { return std::expm1(radius) - radius; }

// The same without x^2 / 2, in size.
double beyond_square(double radius) { return radius * radius * radius * std::exp(radius) / 6; }

double largest_size(std::span<const Pair> x) {
  double largest = 0;
  for (const Pair value : x) largest = std::max({largest, std::abs(value[0]), std::abs(value[1])});
  return largest;
}

}  // namespace

Enclosure::Enclosure(const Equations& forecast, ErrorSet errors, const std::vector<bool>& limited,
                     double tolerance)
    : frame_{forecast, std::move(errors), {}, forecast.residual, {}}, sites_(forecast.model->size()) {
  add_buses(tolerance);
  add_branches();
  add_generators(limited);
  forecast.solve(frame_.step);
}

void Enclosure::add_buses(double tolerance) {
  const Model& model = *frame_.forecast.model;
  const Grid& grid = *model.grid;
  for (int row = 0; row < grid.bus_count; ++row) {
    const int bus = grid.pattern.position[row];
    sites_[bus].magnitude = row;
    frame_.quantities.push_back({.row = {}, .bus = bus});
    if (model.live(bus)) frame_.quantities.back().row.push_back({bus, Pair{0, 1}});
  }
  frame_.rows.assign(model.size(), {-1, -1});
  for (int bus = 0; bus < model.size(); ++bus) {
    if (!model.live(bus)) continue;
    Site& site = sites_[bus];
    split_injection(bus);
    for (const int equation : {0, 1}) {
      const int row = frame_.rows[bus][equation] = residual_row(frame_.forecast, bus, equation);
      const double left = row < 0 ? 0 : std::abs(frame_.forecast.residual[row][equation]);
      site.mismatch[equation] = left + tolerance + model.rounding_floor[bus];
    }
  }
}

// The parts that go with |V| and |V|^2 come from loads, fixed injections, and a limit that holds.
void Enclosure::split_injection(int bus) {
  const Equations& forecast = frame_.forecast;
  const Model& model = *forecast.model;
  Pair current{};
  Pair admittance{};
  const auto add_reactive = [&](const VoltageDependence& dependence) {
    current[1] += dependence.current;
    admittance[1] += dependence.admittance;
  };
  if (!model.grid->load_shares.empty()) {
    const Pair load = parts_of(forecast.injections.load[bus]);
    current = -load * parts_of(model.grid->load_shares[bus].current);
    admittance = -load * parts_of(model.grid->load_shares[bus].admittance);
    add_reactive(model.fixed_q_dependence[bus]);
  }
  if (const int s = model.source_at[bus]; s >= 0 && forecast.state.controls.limits[s] != Limit::kNone) {
    const Source& source = model.sources[s];
    add_reactive(forecast.state.controls.limits[s] == Limit::kUpper ? source.of_q_max : source.of_q_min);
  }
  const double square = squared(forecast.state.voltage[bus]);
  sites_[bus].constant_current = current * std::sqrt(square);
  sites_[bus].constant_power = parts_of(forecast.supplied[bus] - forecast.load_change(bus)) -
                               sites_[bus].constant_current - admittance * square;
}

void Enclosure::add_branches() {
  const Model& model = *frame_.forecast.model;
  const SparseRows& neighbours = model.grid->pattern.neighbours;
  const std::vector<Complex>& mutual = frame_.forecast.admittances().off_diagonal;
  const std::vector<Complex>& voltage = frame_.forecast.state.voltage;
  for (int from = 0; from < model.size(); ++from) {
    for (int k = neighbours.start[from]; k < neighbours.start[from + 1]; ++k) {
      const int to = neighbours.column[k];
      if (to < from || !model.live(from) || !model.live(to)) continue;
      const Complex forward = voltage[from] * std::conj(mutual[k] * voltage[to]);
      const Complex backward = voltage[to] * std::conj(mutual[neighbours.find(to, from)] * voltage[from]);
      if (forward == 0.0 && backward == 0.0) continue;
      branches_.push_back({from, to, forward, backward});
      for (const Pair part : {Pair{0, 1}, Pair{1, 0}}) {
        frame_.quantities.push_back({.row = {{from, -part}, {to, part}}, .bus = from});
      }
    }
  }
}

Quantity& Enclosure::output(int bus, int equation) {
  int& index = sites_[bus].output[equation];
  if (index < 0) {
    index = static_cast<int>(frame_.quantities.size());
    frame_.quantities.push_back(
        {.row = frame_.forecast.power_row(bus, equation), .bus = bus, .equation = equation});
  }
  return frame_.quantities[index];
}

void Enclosure::add_generators(const std::vector<bool>& limited) {
  const Model& model = *frame_.forecast.model;
  const auto share = [&](int bus, int equation) {
    output(bus, equation);
    sites_[bus].shared[equation] = true;
  };
  for (const SlackGroup& group : model.slack_groups) {
    for (const SparseEntry& member : group.shares) share(member.bus, 0);
  }
  for (int s = 0; s < std::ssize(model.sources); ++s) {
    const Source& source = model.sources[s];
    if (frame_.forecast.state.controls.limits[s] != Limit::kNone) {
      keep_at_limit(s);
      continue;
    }
    if (source.group >= 0) share(source.bus, 1);
    if (!limited[s]) continue;
    const double now = frame_.forecast.source_output(source.bus);
    const double lowest = limit_range(source, Limit::kLower).high - now;
    const double highest = limit_range(source, Limit::kUpper).low - now;
    Quantity& reactive = output(source.bus, 1);
    reactive.lowest = std::max(reactive.lowest, lowest);
    reactive.highest = std::min(reactive.highest, highest);
  }
}

// A limit may go with the voltage of the source's bus. If that can move, the proof must keep it near.
Interval Enclosure::limit_range(const Source& source, Limit side) {
  const VoltageDependence& dependence = side == Limit::kUpper ? source.of_q_max : source.of_q_min;
  const double square = squared(frame_.forecast.state.voltage[source.bus]);
  const double now = (side == Limit::kUpper ? source.q_max : source.q_min) + dependence.at(square);
  if (!dependence.any() || (frame_.forecast.held[source.bus] & kMagnitudeHeld)) return {now, now};
  Quantity& rho = frame_.quantities[sites_[source.bus].magnitude];
  rho.lowest = std::max(rho.lowest, -kNearForLimits);
  rho.highest = std::min(rho.highest, kNearForLimits);
  const double reach = std::abs(dependence.current) * std::sqrt(square) * std::expm1(kNearForLimits) +
                       std::abs(dependence.admittance) * square * std::expm1(2 * kNearForLimits);
  return {now - reach, now + reach};
}

// A source stays at its upper limit while its group asks for more of it, or, if no member regulates, while
// the voltage is under the set-point. The lower limit is the mirror image.
void Enclosure::keep_at_limit(int index) {
  const Model& model = *frame_.forecast.model;
  const Source& source = model.sources[index];
  if (source.q_min == source.q_max && source.of_q_min == source.of_q_max) return;
  const bool upper = frame_.forecast.state.controls.limits[index] == Limit::kUpper;
  const auto keep = [](Quantity& quantity, double edge, bool below) {
    if (below) quantity.highest = std::min(quantity.highest, edge);
    if (!below) quantity.lowest = std::max(quantity.lowest, edge);
  };
  int bus = source.bus;
  if (source.group >= 0) {
    for (const int s : model.groups[source.group].sources) {
      if (frame_.forecast.state.controls.limits[s] != Limit::kNone) continue;
      const Source& member = model.sources[s];
      const Interval limit = limit_range(source, upper ? Limit::kUpper : Limit::kLower);
      const double at_release = member.output_at(source.level_at(upper ? limit.high : limit.low));
      keep(output(member.bus, 1), at_release - frame_.forecast.source_output(member.bus), !upper);
      return;
    }
    bus = model.groups[source.group].bus;
  }
  const double to_set_point = std::log(model.set_point[bus] / std::abs(frame_.forecast.state.voltage[bus]));
  keep(frame_.quantities[sites_[bus].magnitude], to_set_point, upper);
}

bool Enclosure::moves(const Quantity& quantity) const {
  return quantity.equation >= 0 || std::ranges::any_of(quantity.row, [&](const SparseEntry& entry) {
           return !(frame_.forecast.held[entry.bus] & (entry.value[0] != 0 ? kAngleHeld : kMagnitudeHeld));
         });
}

// One step of iterative refinement, for a unit of power in every equation.
double Enclosure::solve_error() const {
  const auto each_equation = [&](const auto& visit) {
    for (std::size_t bus = 0; bus < sites_.size(); ++bus) {
      for (const int equation : {0, 1}) {
        const int row = frame_.rows[bus][equation];
        if (row >= 0 && !sites_[bus].shared[equation]) visit(bus, equation, row);
      }
    }
  };
  std::vector<Pair> x(frame_.forecast.residual.size(), Pair{});
  std::vector<Pair> correction = x;
  each_equation([&](std::size_t, int equation, int row) { x[row][equation] = 1; });
  frame_.forecast.solve(x);

  std::vector<Pair> power(sites_.size());
  for (std::size_t bus = 0; bus < sites_.size(); ++bus) {
    power[bus] = (2 * sites_[bus].constant_power + sites_[bus].constant_current) * x[bus][1];
  }
  for (const BranchRemainder& branch : branches_) {
    const Pair across = x[branch.to] - x[branch.from];
    power[branch.from] += parts_of(branch.forward * Complex(across[1], -across[0]));
    power[branch.to] -= parts_of(branch.backward * Complex(across[1], -across[0]));
  }
  each_equation(
      [&](std::size_t bus, int equation, int row) { correction[row][equation] = 1 - power[bus][equation]; });
  frame_.forecast.solve(correction);
  const double size = largest_size(std::span(x).first(sites_.size()));
  return size > 0 ? largest_size(std::span(correction).first(sites_.size())) / size : 0;
}

// What a bus may get besides its error: the mismatch, and its generators' part.
Pair Enclosure::unlisted_power(const Site& site, std::span<const double> radii) {
  Pair power = site.mismatch;
  for (const int equation : {0, 1}) {
    if (site.output[equation] >= 0) power[equation] += radii[site.output[equation]];
  }
  return power;
}

// With e = a + j b:  cosh e - 1 = (cosh a cos b - 1) + j sinh a sin b,  and
// sinh e - e = (sinh a - a) - sinh a (1 - cos b) + j ((cosh a - 1) sin b - (b - sin b)).
// For |b| < pi, the two terms of each difference have one sign, so the larger bounds it.
Remainders Enclosure::remainders(std::span<const double> radii, double share) const {
  Remainders result{std::vector<BusRemainder>(sites_.size()), branches_};
  for (std::size_t bus = 0; bus < sites_.size(); ++bus) {
    const Site& site = sites_[bus];
    if (site.magnitude < 0) continue;
    const double rho = radii[site.magnitude];
    const Pair added = share * frame_.errors.largest[bus] + unlisted_power(site, radii);
    const Pair power = site.constant_power * beyond_linear(2 * rho) / 2;
    const Pair current = site.constant_current * beyond_linear(rho) / 2;
    result.buses[bus] = {power + current,
                         sizes_of(power) + sizes_of(current) + added * std::expm1(2 * rho) + site.mismatch};
  }
  const double* across = radii.data() + frame_.forecast.model->grid->bus_count;
  for (BranchRemainder& branch : result.branches) {
    const double a = *across++;
    const double b = *across++;
    const double sinh = std::sinh(a);
    const double rise = 2 * std::pow(std::sinh(a / 2), 2);  // cosh a - 1
    const double fall = b * b / 2;                          // at least 1 - cos b
    branch.even_middle = (rise - fall) / 2;
    branch.even_radius = Pair{(rise + fall) / 2, sinh * b};
    branch.odd_radius = Pair{std::max(a * rise / 3, sinh * fall), std::max(rise * b, b * fall / 3)};
  }
  return result;
}

// |cosh e - 1 - e^2 / 2| <= |e|^4 cosh |e| / 24.
SecondOrder Enclosure::second_order(std::span<const double> radii) const {
  SecondOrder split{std::vector<Pair>(sites_.size(), Pair{}), std::vector<double>(sites_.size(), 0),
                    radii.subspan(frame_.forecast.model->grid->bus_count), remainders(radii, 1)};
  for (std::size_t bus = 0; bus < sites_.size(); ++bus) {
    const Site& site = sites_[bus];
    if (site.magnitude < 0) continue;
    const double rho = split.bus_radii[bus] = radii[site.magnitude];
    split.curvature[bus] = 2 * site.constant_power + site.constant_current / 2;
    split.rest.buses[bus] = {Pair{}, sizes_of(site.constant_power) * beyond_square(2 * rho) +
                                         sizes_of(site.constant_current) * beyond_square(rho) +
                                         frame_.errors.largest[bus] * beyond_linear(2 * rho) +
                                         unlisted_power(site, radii) * std::expm1(2 * rho) + site.mismatch};
  }
  for (std::size_t k = 0; k < branches_.size(); ++k) {
    const double size = std::hypot(split.branch_radii[2 * k], split.branch_radii[2 * k + 1]);
    split.rest.branches[k].even_middle = 0;
    split.rest.branches[k].even_radius = Pair{1, 1} * (std::pow(size, 4) * std::cosh(size) / 24);
  }
  return split;
}

// A quantity that cannot move is left at zero.
template <class Bound>
std::vector<Interval> Enclosure::in_lanes(std::span<const int> chosen, const Execution& execution,
                                          Bound bound) const {
  std::vector<int> moving;
  std::ranges::copy_if(chosen, std::back_inserter(moving),
                       [&](int k) { return moves(frame_.quantities[k]); });
  std::vector<Interval> found(moving.size());
  std::vector<std::unique_ptr<LaneEncloser>> workers(execution.threads);
  parallel_for(
      moving.size(), kQuantitiesPerTask, execution, [&](std::size_t begin, std::size_t end, int worker) {
        if (!workers[worker]) workers[worker] = GRIDLANE_DISPATCH(make_lane_encloser)(frame_);
        LaneEncloser& lanes = *workers[worker];
        for (; begin < end; begin += lanes.lanes()) {
          bound(lanes, std::span<const int>(moving).subspan(begin, std::min(lanes.lanes(), end - begin)),
                &found[begin]);
        }
      });
  std::vector<Interval> all;
  all.reserve(chosen.size());
  auto next = found.begin();
  for (const int k : chosen) all.push_back(moves(frame_.quantities[k]) ? *next++ : Interval{});
  return all;
}

void Enclosure::add_step(std::span<const int> chosen, std::span<Interval> found) const {
  for (std::size_t k = 0; k < chosen.size(); ++k) {
    const double offset = dot(frame_.quantities[chosen[k]].row, frame_.step.data());
    found[k] = {found[k].low + offset, found[k].high + offset};
  }
}

std::vector<Interval> Enclosure::linear(const Execution& execution) const {
  std::vector<int> all(frame_.quantities.size());
  std::iota(all.begin(), all.end(), 0);
  return in_lanes(all, execution, [](LaneEncloser& lanes, LaneEncloser::Group group, Interval* found) {
    lanes.linear(group, found);
  });
}

std::vector<Interval> Enclosure::remainder(std::span<const double> radii, double share,
                                           std::span<const int> chosen, const Execution& execution) const {
  const Remainders all = remainders(radii, share);
  std::vector<Interval> result =
      in_lanes(chosen, execution, [&](LaneEncloser& lanes, LaneEncloser::Group group, Interval* found) {
        lanes.remainder(group, all, found);
      });
  add_step(chosen, result);
  return result;
}

std::vector<Interval> Enclosure::sharpen(std::span<const double> radii, std::span<const int> chosen,
                                         const Execution& execution) const {
  const Remainders all = remainders(radii, 1);
  const SecondOrder split = second_order(radii);
  std::vector<Interval> result =
      in_lanes(chosen, execution, [&](LaneEncloser& lanes, LaneEncloser::Group group, Interval* found) {
        lanes.sharpen(group, all, split, found);
      });
  add_step(chosen, result);
  return result;
}

}  // namespace gridlane
