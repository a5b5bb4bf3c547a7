#include "gridlane/opf/problem.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane::opf {
namespace {

constexpr double kRigid = 1e30;  // on W's diagonal, it keeps an unknown where it is

// The two ends of a stiff branch have all but the same flow, and the method need not tell their ratings
// apart.
constexpr double kStiffAllowance = 3e-7;
constexpr double kStiffCompliance = 1e-6;
constexpr double kMostCompliance = 1e6;  // across a circle; the rounding of more would swamp that along it

Complex pair_at(const Vector& values, int bus) { return {values[2 * bus], values[2 * bus + 1]}; }

void add_pair(Vector& values, int bus, Complex added) {
  values[2 * bus] += added.real();
  values[2 * bus + 1] += added.imag();
}

struct Cost {
  double value = 0, slope = 0, curvature = 0;
};

Cost voltage_cost(const Case& data, const CaseBus& bus, double v) {
  const double deviation = v * v - data.target * data.target;
  const double by_square = bus.level_cost + 2 * data.deviation_cost * deviation;
  return {bus.level_cost * v * v + data.deviation_cost * deviation * deviation, 2 * v * by_square,
          2 * by_square + 8 * data.deviation_cost * v * v};
}

// By Horner's rule.
Cost output_cost(const Case& data, int output, double u) {
  Cost cost;
  for (Eigen::Index power = data.costs.rows(); power >= 0; --power) {
    cost.curvature = cost.curvature * u + 2 * cost.slope;
    cost.slope = cost.slope * u + cost.value;
    cost.value = cost.value * u + (power > 0 ? data.costs(power - 1, output) : 0);
  }
  return cost;
}

}  // namespace

Problem::Problem(const Case& data, const BreachCosts& costs)
    : g(data.equations()),
      admittance(Vector::Zero(std::ssize(data.buses))),
      data_(&data),
      voltage_(data.buses.size()),
      ends_(2 * data.branches.size()),
      cost_slope_(data.outputs.size()),
      cost_curvature_(data.outputs.size()) {
  std::vector<double> cost_of_each;
  const auto limit = [&](std::vector<Bound>& list, int index, Range range, double cost) {
    for (const Bound bound : {Bound{index, -1, range.low}, Bound{index, 1, range.high}}) {
      if (std::isinf(bound.limit)) continue;
      list.push_back(bound);
      cost_of_each.push_back(cost);
    }
  };
  const auto bound = [&](int index, Range range, double cost) {
    if (range.low == range.high && std::isinf(cost)) {
      fixed.push_back(index);
    } else {
      limit(bounds_, index, range, cost);
    }
  };
  for (int i = 0; i < std::ssize(data.buses); ++i) {
    const CaseBus& bus = data.buses[i];
    const bool reference = bus.angle.low == bus.angle.high;
    bound(2 * i, bus.angle, kInfinity);
    bound(2 * i + 1, bus.magnitude, reference ? kInfinity : costs.voltage);
  }
  for (int j = 0; j < std::ssize(data.outputs); ++j)
    bound(data.first_output() + j, data.outputs[j].range, costs.outputs * data.outputs[j].breach_cost);
  for (int k = 0; k < std::ssize(data.branches); ++k)
    limit(angle_limits_, k, data.branches[k].angle, costs.angle);

  sides_.reserve(ends_.size());
  for (const CaseBranch& branch : data.branches) {
    for (const auto& [near, far] : {std::pair(branch.from, branch.to), std::pair(branch.to, branch.from)}) {
      const bool rated = std::isfinite(branch.rating);
      const double rating = branch.rating_at(static_cast<int>(sides_.size()));
      sides_.push_back({near, far, rated ? static_cast<int>(cost_of_each.size()) : -1,
                        rated && branch.rates_current, rating, 1 / rating});
      if (rated) cost_of_each.push_back(costs.flow);
      admittance[near] += std::sqrt(squared(branch.admittance.ft));
    }
  }
  first_dense_ = static_cast<int>(cost_of_each.size());
  for (const DenseLimits::Limit& dense : data.dense.limits) cost_of_each.push_back(dense.breach_cost);
  breach_cost = Vector::Map(cost_of_each.data(), std::ssize(cost_of_each));
  h.resize(inequalities());
  rounding.setZero(inequalities());
  compliance.setZero(inequalities());
  for (int end = 0; end < std::ssize(sides_); ++end) {
    const CaseBranch& branch = data.branches[end / 2];
    if (sides_[end].limit < 0) continue;
    const double steepness = std::sqrt(squared(branch.admittance.ft));
    rounding[sides_[end].limit] =
        kRounding * steepness + (branch.stiff() ? kStiffAllowance * std::min(branch.rating, 1.0) : 0);
    compliance[sides_[end].limit] = branch.stiff() ? kStiffCompliance : kRounding * steepness * steepness;
  }
}

inline void Problem::evaluate_flows(int k) {
  const auto& [from, to, y, tap, shift, rating, angle, rates_current, ratio] = data_->branches[k];
  if (data_->dc) {
    ends_[2 * k] = BranchEnd::linear(y.ft.imag(), across(x_, k) - shift);
    ends_[2 * k + 1] = BranchEnd::linear(y.ft.imag(), shift - across(x_, k));
    return;
  }
  const BranchFlow flow = branch_flow(y, voltage_[from], voltage_[to]);
  const double per_from = per_magnitude_[from], per_to = per_magnitude_[to];
  ends_[2 * k] =
      BranchEnd::at(flow.from, y.ff, y.ft, voltage_[from], voltage_[to], magnitude(from), per_from, per_to);
  ends_[2 * k + 1] =
      BranchEnd::at(flow.to, y.tt, y.tf, voltage_[to], voltage_[from], magnitude(to), per_to, per_from);
}

void Problem::evaluate(const Vector& x) {
  const Case& data = *data_;
  x_ = x;
  per_magnitude_ = 1 / x(Eigen::seqN(1, std::ssize(data.buses), Eigen::fix<2>));
  f = (data.damping * (x.head(data.anchor.size()) - data.anchor).square()).sum();
  g.setZero();

  for (int i = 0; i < std::ssize(data.buses); ++i) {
    const CaseBus& bus = data.buses[i];
    const double v = magnitude(i);
    voltage_[i] = v * Complex(std::cos(x[2 * i]), std::sin(x[2 * i]));
    f += voltage_cost(data, bus, v).value;
    add_pair(g, i, bus.load.at(v));
  }

  for (int j = 0; j < std::ssize(data.outputs); ++j) {
    const Output& output = data.outputs[j];
    const double u = x[data.first_output() + j];
    const auto [value, slope, curvature] = output_cost(data, j, u);
    f += value;
    cost_slope_[j] = slope;
    cost_curvature_[j] = curvature;
    if (output.bus >= 0) add_pair(g, output.bus, -u * output.injection);
  }

  for (int k = 0; k < std::ssize(data.branches); ++k) {
    evaluate_flows(k);
    f += data.loss_cost * (ends_[2 * k].power + ends_[2 * k + 1].power).real();
    for (const int end : {2 * k, 2 * k + 1}) {
      const Side& side = sides_[end];
      add_pair(g, side.near, ends_[end].power);
      if (side.limit < 0) continue;
      const double allowed = side.rates_current ? side.rating * magnitude(side.near) : side.rating;
      h[side.limit] = (squared(ends_[end].power) - allowed * allowed) * side.per_rating / 2;
    }
  }

  g.tail(data.rows.rows()) = (data.rows * x.matrix()).array() - data.row_values;
  int i = 0;
  for (const auto& [index, sign, limit] : bounds_) h[i++] = sign * (x[index] - limit);
  for (const auto& [branch, sign, limit] : angle_limits_) h[i++] = sign * (across(x, branch) - limit);
  evaluate_dense();
}

void Problem::evaluate_dense() {
  const DenseLimits& dense = data_->dense;
  if (dense.rows() == 0) return;
  const Eigen::VectorXd held = x_(dense.unknowns);
  dense_values_ = dense.slopes.transpose() * held + dense.constants;
  dense_slope_.setOnes(dense.rows());
  int i = first_dense_;
  for (const auto& [row, circle, bound, cost] : dense.limits) {
    // The small term rounds off the tip of the cone.
    const double value =
        circle ? std::sqrt(dense_values_.segment<2>(row).squaredNorm() + 1e-12) : dense_values_[row];
    if (circle) dense_slope_.segment<2>(row) = dense_values_.segment<2>(row) / value;
    h[i++] = value - bound;
  }
}

// A circle's Hessian is z / length across its radius.
void Problem::assemble_dense(const Vector& z, const Vector& stiffness, KktSystem& system) const {
  const DenseLimits& dense = data_->dense;
  system.dense_compliance.setZero(dense.rows(), dense.rows());
  int i = first_dense_;
  for (const auto& [row, circle, bound, cost] : dense.limits) {
    if (circle) {
      const Eigen::Vector2d along = dense_slope_.segment<2>(row);
      const Eigen::Matrix2d radial = along * along.transpose();
      system.dense_compliance.block<2, 2>(row, row) =
          radial / stiffness[i] +
          (Eigen::Matrix2d::Identity() - radial) * std::min((h[i] + bound) / z[i], kMostCompliance);
    } else {
      system.dense_compliance(row, row) = 1 / stiffness[i];
    }
    ++i;
  }
}

// dL/dS at a branch end: the prices at its bus, the cost of losses, and the pull of its rating.
inline Complex Problem::power_weight(int end, const Vector& y, const Vector& z) const {
  const Side& side = sides_[end];
  const Complex weight = pair_at(y, side.near) + data_->loss_cost;
  return side.limit < 0 ? weight : weight + z[side.limit] * side.per_rating * ends_[end].power;
}

inline Slope Problem::rating_slope(int end) const {
  Slope slope = ends_[end].slope(ends_[end].power * sides_[end].per_rating);
  if (sides_[end].rates_current) slope.near -= sides_[end].rating * magnitude(sides_[end].near);
  return slope;
}

void Problem::gradient(const Vector& y, const Vector& z, Vector& result) const {
  const Case& data = *data_;
  result.resize(data.unknowns());
  for (int i = 0; i < std::ssize(data.buses); ++i) {
    const CaseBus& bus = data.buses[i];
    const double v = magnitude(i);
    result[2 * i] = 0;
    result[2 * i + 1] = voltage_cost(data, bus, v).slope + inner(pair_at(y, i), bus.load.slope(v));
  }
  for (int j = 0; j < std::ssize(data.outputs); ++j) {
    const Output& output = data.outputs[j];
    const double earned = output.bus < 0 ? 0 : inner(pair_at(y, output.bus), output.injection);
    result[data.first_output() + j] = cost_slope_[j] - earned;
  }
  for (int end = 0; end < std::ssize(ends_); ++end) {
    const Side& side = sides_[end];
    Slope slope = ends_[end].slope(power_weight(end, y, z));
    if (side.rates_current) slope.near -= z[side.limit] * side.rating * magnitude(side.near);
    add_pair(result, side.near, {slope.angle, slope.near});
    add_pair(result, side.far, {-slope.angle, slope.far});
  }
  result.matrix().noalias() += data.rows.transpose() * y.tail(data.rows.rows()).matrix();
  int i = 0;
  for (const Bound& bound : bounds_) result[bound.index] += bound.sign * z[i++];
  for (const Bound& bound : angle_limits_) {
    const double pull = bound.sign * z[i++];
    result[2 * sides_[2 * bound.index].near] += pull;
    result[2 * sides_[2 * bound.index].far] -= pull;
  }
  result.head(data.anchor.size()) += 2 * data.damping * (x_.head(data.anchor.size()) - data.anchor);
  if (data.dense.rows() == 0) return;
  Eigen::VectorXd pulls = dense_slope_;
  i = first_dense_;
  for (const DenseLimits::Limit& limit : data.dense.limits) pulls.segment(limit.row, limit.rows()) *= z[i++];
  result(data.dense.unknowns) += (data.dense.slopes * pulls).array();
}

void Problem::inequality_change(const Vector& dx, const Vector& stiffness, const KktSystem& system,
                                Vector& result) const {
  result.resize(inequalities());
  int i = 0;
  for (const Bound& bound : bounds_) result[i++] = bound.sign * dx[bound.index];
  for (const Bound& bound : angle_limits_) result[i++] = bound.sign * across(dx, bound.index);
  for (int end = 0; end < std::ssize(ends_); ++end) {
    const auto& [near, far, limit, rates_current, rating, per_rating] = sides_[end];
    if (limit < 0) continue;
    const BranchEnd& flow = ends_[end];
    const Complex change = system.has_flow_node(end)
                               ? system.flow_step(end)
                               : flow.by_angle * (dx[2 * near] - dx[2 * far]) +
                                     flow.by_near * dx[2 * near + 1] + flow.by_far * dx[2 * far + 1];
    result[limit] = inner(flow.power, change) * per_rating;
    if (rates_current) result[limit] -= rating * magnitude(near) * dx[2 * near + 1];
  }
  i = first_dense_;
  for (const DenseLimits::Limit& limit : data_->dense.limits) {
    const auto forces = system.dense_forces().segment(limit.row, limit.rows());
    result[i] = dense_slope_.segment(limit.row, limit.rows()).dot(forces) / stiffness[i];
    ++i;
  }
}

// The rating's Hessian is (P P'' + Q Q'' + P' P'^T + Q' Q'^T) / rating; the first two are in the weight.
inline Curvature Problem::end_curvature(int end, const Vector& y, const Vector& z, const Vector& stiffness,
                                        KktSystem& system) const {
  const auto& [near, far, limit, rates_current, rating, per_rating] = sides_[end];
  const CaseBranch& branch = data_->branches[end / 2];
  const Complex own = end % 2 == 0 ? branch.admittance.ff : branch.admittance.tt;
  const BranchEnd& flow = ends_[end];
  Curvature result{};
  if (!data_->dc)
    result = flow.curvature(power_weight(end, y, z), own, per_magnitude_[near], per_magnitude_[far]);
  if (limit < 0) return result;
  if (rates_current) result.near_near -= z[limit] * rating;
  if (system.has_flow_node(end)) [[unlikely]] {
    const Eigen::Vector3d slope(flow.power.real() * per_rating, flow.power.imag() * per_rating,
                                rates_current ? -rating * magnitude(near) : 0);
    Eigen::Matrix3d form = stiffness[limit] * slope * slope.transpose();
    form.diagonal().head<2>().array() += z[limit] * per_rating;
    system.add_through_flow(end, flow, form);
    return result;
  }
  result.add_outer(z[limit] * per_rating, {flow.by_angle.real(), flow.by_near.real(), flow.by_far.real()});
  result.add_outer(z[limit] * per_rating, {flow.by_angle.imag(), flow.by_near.imag(), flow.by_far.imag()});
  result.add_outer(stiffness[limit], rating_slope(end));
  return result;
}

void Problem::assemble(const Vector& y, const Vector& z, const Vector& stiffness, KktSystem& system) const {
  const Case& data = *data_;
  system.clear();
  system.diagonal.tail(cost_curvature_.size()) = cost_curvature_;
  system.diagonal.head(data.damping.size()) += 2 * data.damping;
  assemble_dense(z, stiffness, system);
  int i = 0;
  for (const Bound& bound : bounds_) system.diagonal[bound.index] += stiffness[i++];
  for (const int index : fixed) system.diagonal[index] = kRigid;

  for (int b = 0; b < std::ssize(data.buses); ++b) {
    const CaseBus& bus = data.buses[b];
    const double v = magnitude(b);
    const Complex load_slope = bus.load.slope(v);
    Block4& block = system.bus_block(b);
    block(1, 1) += voltage_cost(data, bus, v).curvature + 2 * inner(pair_at(y, b), bus.load.admittance);
    block(2, 1) += load_slope.real();
    block(3, 1) += load_slope.imag();
  }

  // The rows and columns of a block are (angle, magnitude, P, Q). In a bus's own, only the first two columns
  // reach the lower triangle.
  const auto add_own = [&](int bus, const BranchEnd& end, double angle, double mixed, double magnitude) {
    Block4& block = system.bus_block(bus);
    block.col(0) += Vector4(angle, mixed, end.by_angle.real(), end.by_angle.imag());
    block.col(1) += Vector4(mixed, magnitude, end.by_near.real(), end.by_near.imag());
  };
  auto angle_limit = angle_limits_.begin();
  for (int k = 0; k < std::ssize(data.branches); ++k) {
    const BranchEnd& from = ends_[2 * k];
    const BranchEnd& to = ends_[2 * k + 1];
    const Curvature a = end_curvature(2 * k, y, z, stiffness, system);
    const Curvature b = end_curvature(2 * k + 1, y, z, stiffness, system);
    // By the angle across the branch, which the to end sees with the other sign, and the two magnitudes.
    double angle = a.angle_angle + b.angle_angle;
    for (; angle_limit != angle_limits_.end() && angle_limit->index == k; ++angle_limit)
      angle += stiffness[i++];
    const double angle_from = a.angle_near - b.angle_far;
    const double angle_to = a.angle_far - b.angle_near;
    add_own(data.branches[k].from, from, angle, angle_from, a.near_near + b.far_far);
    add_own(data.branches[k].to, to, angle, -angle_to, a.far_far + b.near_near);
    Block4 block;
    block.row(0) << -angle, angle_to, -to.by_angle.real(), -to.by_angle.imag();
    block.row(1) << -angle_from, a.near_far + b.near_far, to.by_far.real(), to.by_far.imag();
    block.row(2) << -from.by_angle.real(), from.by_far.real(), 0, 0;
    block.row(3) << -from.by_angle.imag(), from.by_far.imag(), 0, 0;
    system.add_across(k, block);
  }
}

double Problem::trusted_share(const Vector& dx) const {
  constexpr double kMostFall = 0.5;  // of a magnitude, as a share
  constexpr double kMostTurn = 1;    // of the angle across a branch
  if (data_->dc) return 1;
  double excess = 1;
  for (int i = 0; i < per_magnitude_.size(); ++i)
    excess = std::max(excess, -dx[2 * i + 1] * per_magnitude_[i] * (1 / kMostFall));
  for (int k = 0; k < std::ssize(data_->branches); ++k)
    excess = std::max(excess, std::abs(across(dx, k)) * (1 / kMostTurn));
  return 1 / excess;
}

ShadowPrices Problem::shadow_prices(const Vector& y, const Vector& multipliers) const {
  const auto branches = std::ssize(data_->branches);
  ShadowPrices prices{Vector::Zero(data_->unknowns()), Vector::Zero(branches), Vector::Zero(branches), {}};
  Vector unbalanced;
  gradient(y, multipliers, unbalanced);
  for (const int index : fixed)
    prices.bounds[index] = std::abs(unbalanced[index]) > 1e-6 ? -unbalanced[index] : 0;
  // Of each multiplier and its slack, one tends to zero.
  const Vector z = (multipliers > -h && multipliers > 1e-6).select(multipliers, 0);
  int i = 0;
  for (const Bound& bound : bounds_) prices.bounds[bound.index] += bound.sign * z[i++];
  for (const Bound& bound : angle_limits_) prices.angles[bound.index] += bound.sign * z[i++];
  for (int end = 0; end < std::ssize(sides_); ++end) {
    // On the limit, -dh/d(rating) is 1, or |V|^2 for a current.
    const double scale = sides_[end].rates_current ? std::pow(magnitude(sides_[end].near), 2) : 1;
    if (sides_[end].limit >= 0)
      prices.ratings[end / 2] +=
          scale * z[sides_[end].limit] * sides_[end].rating / data_->branches[end / 2].rating;
  }
  prices.dense = z.tail(z.size() - first_dense_);
  return prices;
}

}  // namespace gridlane::opf
