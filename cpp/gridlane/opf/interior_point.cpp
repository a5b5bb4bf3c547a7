#include "gridlane/opf/interior_point.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "gridlane/opf/tune.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane::opf {
namespace {

TUNE(kLog, 0);
TUNE(kFeasible, 1e-8);
TUNE(kStationary, 1e-6);
TUNE(kGap, 1e-8);
TUNE(kDual, 1e-10);
TUNE(kPrimal, 1e-9);
TUNE(kCompliance, 1e-10);
TUNE(kFork, 0.01);TUNE(kFloor, 1e-3);TUNE(kFloorAll, 0);TUNE(kKeep, 0);TUNE(kGrow, 8);TUNE(kLoose, 1e-2);
TUNE(kLeastSlack, 0.3);
TUNE(kTau, 0.995);
TUNE(kSigmaPower, 3);
TUNE(kSigmaMin, 0.0);
TUNE(kFirstShift, 1e-4);
TUNE(kMuShift, 0);
TUNE(kFirstPrice, 1);
TUNE(kGive, 1e-15);
TUNE(kShiftSigma, 0);
TUNE(kStall, 0.1);
TUNE(kHuge, 1e6);
TUNE(kDamp, 3);
TUNE(kSameStep, 0);
TUNE(kReset, 0);
TUNE(kYDual, 0);
TUNE(kCorrectors, 1);
TUNE(kRounding, 4);

double largest(const auto& values) { return values.size() > 0 ? values.abs().maxCoeff() : 0; }

// The share of `change` at which the first of the positive `values` would reach zero; at most `most`.
double share_to_boundary(const Vector& values, const Vector& change, double most) {
  return values.size() > 0 ? 1 / std::max(1 / most, (-change / values).maxCoeff()) : most;
}

class InteriorPoint {
 public:
  InteriorPoint(Problem& problem, KktSystem& system, Vector start, const Settings& settings);
  Iterate run(int& total);

 private:
  // The complementary pairs are stacked: s = (slacks, breaches), z = (multipliers, cost - multiplier).
  struct Step {
    Vector x, y, s, z;
  };

  [[nodiscard]] double mean_product() const { return s_.size() > 0 ? (s_ * z_).mean() : 0; }
  [[nodiscard]] double infeasibility() const;
  bool stationary();
  bool factorize();
  void newton_step(const Vector& product_change, Step& step);
  void find_step();
  void advance();

  Problem& problem_;
  KktSystem& system_;
  const Settings settings_;
  const int limits_;
  std::vector<int> soft_;  // the inequalities that have a breach
  Vector x_, y_, s_, z_;
  Vector slack_error_;  // h + s - e
  Vector per_z_, stiffness_, pull_, work_, wanted_;
  Step step_, other_;
  double shift_ = 0, used_shift_ = 0, least_mu_ = 0, primal_length_ = 0, dual_length_ = 0, dual_error_ = 0, target_ = 0;
  int factorizations_ = 0;
  bool forked_ = false;
  bool failed_ = false;
  double pace_ = 1;
  double damping_ = kPrimal;
};

InteriorPoint::InteriorPoint(Problem& problem, KktSystem& system, Vector start, const Settings& settings)
    : problem_(problem), system_(system), settings_(settings), limits_(problem.inequalities()), x_(std::move(start)) {
  for (int i = 0; i < limits_; ++i) {
    if (std::isfinite(problem.breach_cost[i])) soft_.push_back(i);
  }
  problem.evaluate(x_);
  y_.setZero(problem.g.size());
  y_(Eigen::seqN(0, problem.data().buses.size(), 2)) = kFirstPrice;
  s_.resize(limits_ + std::ssize(soft_));
  z_.resize(s_.size());
  s_.head(limits_) = problem.h.abs().max(kLeastSlack);
  z_.head(limits_) = (settings.first_mu / s_.head(limits_)).min(problem.breach_cost / 2);
  z_.tail(soft_.size()) = problem.breach_cost(soft_) - z_(soft_);
  s_.tail(soft_.size()) = settings.first_mu / z_.tail(soft_.size()) + problem.h(soft_).max(0.0);
}

// The largest error in a constraint that rounding does not explain.
double InteriorPoint::infeasibility() const {
  const double rounding = kRounding * std::numeric_limits<double>::epsilon();
  const auto buses = problem_.admittance.size();
  const auto balances = problem_.g.head(2 * buses).reshaped(2, buses).abs().colwise().maxCoeff().transpose();
  return std::max({(balances - rounding * problem_.admittance).maxCoeff(),
                   largest(problem_.g.tail(problem_.g.size() - 2 * buses)),
                   limits_ > 0 ? (slack_error_.abs() - 0.5 * s_.head(limits_) - rounding * problem_.steepness).maxCoeff() : 0.0});
}

bool InteriorPoint::stationary() {
  problem_.gradient(y_, z_, work_);
  work_(problem_.fixed) = 0;
  const auto buses = problem_.admittance.size();
  work_.head(2 * buses).reshaped(2, buses).rowwise() /= 1 + problem_.admittance.transpose();
  dual_error_ = largest(work_) / std::max(1.0, y_.abs().mean());
  return dual_error_ <= (settings_.rough ? 1e-4 : kStationary);
}

// Where W has a direction of negative curvature along the constraints, a step could head for a saddle or a
// maximum. A multiple of the identity is then added, starting from a third of the last that was needed.
bool InteriorPoint::factorize() {
  per_z_ = 1 / z_;
  stiffness_ = s_.head(limits_) * per_z_.head(limits_) + kCompliance + kGive * problem_.steepness.square();
  stiffness_(soft_) += s_.tail(soft_.size()) * per_z_.tail(soft_.size());
  stiffness_ = 1 / stiffness_;
  const double first = kKeep && failed_ ? shift_ / 3 : 0;
  failed_ = false;
  for (double shift = first; shift < 1e12;) {
    problem_.assemble(y_, z_, stiffness_, system_);
    ++factorizations_;
    used_shift_ = shift;
    if (system_.factorize(damping_ + shift, kDual)) {
      if (shift > 0) shift_ = shift;
      forked_ |= shift > 0 && mean_product() > kFork * settings_.first_mu;
      return true;
    }
    checkpoint();
    failed_ = true;
    shift = shift > 0 ? kGrow * shift : std::max(shift_ > 0 ? shift_ / 3 : kFirstShift, kMuShift * mean_product());
  }
  return false;
}

// For the wanted change t of each product, z ds + s dz = t. With that and the linearised h + s - e = 0,
//
//     dz = stiffness (dh/dx dx + slack_error + t_s / z - t_e / (c - z)),
//
// which leaves a system in dx and dy alone.
void InteriorPoint::newton_step(const Vector& product_change, Step& step) {
  const auto breaches = std::ssize(soft_);
  pull_ = slack_error_ + product_change.head(limits_) * per_z_.head(limits_);
  pull_(soft_) -= product_change.tail(breaches) * per_z_.tail(breaches);
  pull_ *= stiffness_;
  work_ = z_.head(limits_) + pull_;
  problem_.gradient(y_, work_, step.x);
  step.x = -step.x;
  step.y = -problem_.g;
  system_.solve(step.x, step.y);
  step.x(problem_.fixed) = 0;
  problem_.inequality_change(step.x, work_);
  step.z.resize(z_.size());
  step.z.head(limits_) = stiffness_ * work_ + pull_;
  step.z.tail(breaches) = -step.z(soft_);
  step.s = (product_change - s_ * step.z) * per_z_;
}

// Mehrotra's predictor and corrector.
void InteriorPoint::find_step() {
  const double mu = mean_product();
  wanted_ = -s_ * z_;
  newton_step(wanted_, step_);
  if (s_.size() == 0) return;
  const double primal = share_to_boundary(s_, step_.s, 1);
  const double dual = share_to_boundary(z_, step_.z, 1);
  const double reached = ((s_ + primal * step_.s) * (z_ + dual * step_.z)).mean();
  if (kFloor > 0 && (used_shift_ > 0 || kFloorAll)) { stationary(); least_mu_ = std::max(least_mu_, std::min(mu, kFloor * dual_error_)); }
  const double target = std::max(mu * std::clamp(std::pow(reached / mu, kSigmaPower), settings_.cautious ? 0.2 : used_shift_ > 0 ? kShiftSigma : kSigmaMin, 1.0), least_mu_);
  target_ = target;
  const double damp = settings_.second ? primal * dual : kDamp == 0 ? 1 : kDamp == 1 ? primal * dual : kDamp == 2 ? std::min(primal, dual) : kDamp == 3 ? std::sqrt(primal * dual): kDamp == 4 ? std::max(primal, dual) : 0;
  wanted_ += target - damp * step_.s * step_.z;
  newton_step(wanted_, step_);
  for (int k = 0; k < kCorrectors && !settings_.second; ++k) {
    const double p = share_to_boundary(s_, step_.s, 1), d = share_to_boundary(z_, step_.z, 1);
    if (std::min(p, d) > 0.7) break;
    const double pp = std::min(1.0, 1.5 * p + 0.2), dd = std::min(1.0, 1.5 * d + 0.2);
    work_ = (s_ + pp * step_.s) * (z_ + dd * step_.z);
    wanted_ += (work_.max(0.1 * target).min(10 * target) - work_).max(-10 * target);
    newton_step(wanted_, other_);
    const double p2 = share_to_boundary(s_, other_.s, 1), d2 = share_to_boundary(z_, other_.z, 1);
    if (p2 + d2 < 1.01 * (p + d)) break;
    std::swap(step_, other_);
  }
}

void InteriorPoint::advance() {
  const double tau = std::max(kTau, 1 - mean_product());
  primal_length_ = std::min(tau * share_to_boundary(s_, step_.s, 1 / tau), problem_.trusted_share(step_.x));
  dual_length_ = tau * share_to_boundary(z_, step_.z, 1 / tau);
  if (kSameStep == 1) primal_length_ = dual_length_ = std::min(primal_length_, dual_length_);
  x_ += primal_length_ * step_.x;
  s_ += primal_length_ * step_.s;
  y_ += (kYDual ? dual_length_ : primal_length_) * step_.y;
  z_ += dual_length_ * step_.z;
  pace_ += (primal_length_ - pace_) / 4;
  problem_.evaluate(x_);
  if (kReset == 1) s_.head(limits_) = s_.head(limits_).max(-problem_.h);
  if (kReset == 2) s_.head(limits_) = (-problem_.h > 0.5 * s_.head(limits_)).select(-problem_.h, s_.head(limits_));
}

Iterate InteriorPoint::run(int& total) {
  int iteration = 0;
  const auto end = [&](Ending ending) { return Iterate{x_, y_, z_.head(limits_), ending, forked_}; };
  for (;; ++iteration, ++total) {
    checkpoint();
    slack_error_ = problem_.h + s_.head(limits_);
    slack_error_(soft_) -= s_.tail(soft_.size());
    const double gap = (s_ * z_).sum();
    const double value = problem_.f + (problem_.breach_cost(soft_) * problem_.h(soft_).max(0.0)).sum();
    if (settings_.rough && used_shift_ > 0 && value > 1e-2 && gap < kLoose * value && infeasibility() < std::min(1e-2, 1e-3 * value)) return end(Ending::kConverged);
    const double allowed_gap = (settings_.rough ? 1e-6 : kGap) * std::max(std::abs(value), (settings_.rough ? 1.0 : 0.01 * problem_.admittance.size()));
    least_mu_ = 0.1 * allowed_gap / std::max<double>(s_.size(), 1);
    if (kLog) {
      stationary();
      std::printf("%3d f %.9g inf %.1e g %.1e dual %.1e mu %.1e tgt %.1e ap %.3f ad %.3f shift %.0e y %.1e nf %d\n", iteration, value,
                  infeasibility(), largest(problem_.g), dual_error_, mean_product(), target_, primal_length_, dual_length_, used_shift_, largest(y_), factorizations_);
    }
    if (!std::isfinite(gap + problem_.f + problem_.g.sum() + y_.sum())) return end(Ending::kStalled);
    if (gap <= allowed_gap && stationary()) {
      if (infeasibility() <= kFeasible) return end(Ending::kConverged);
      damping_ = std::min(damping_ * 30, 1e-2);
    } else {
      damping_ = std::max(damping_ / 10, kPrimal);
    }
    if (problem_.f < -1e6 && largest(x_) > 1e8) return end(Ending::kUnbounded);
    if (soft_.empty() && infeasibility() > 1e-6 && (pace_ < kStall / 5 || largest(y_) > kHuge)) return end(Ending::kStalled);
    if (iteration >= settings_.max_iterations) return end(Ending::kIterationLimit);
    if (!factorize()) return end(Ending::kStalled);
    find_step();
    advance();
  }
}

}  // namespace

Iterate minimise(Problem& problem, KktSystem& system, Vector start, const Settings& settings, int& iterations) {
  return InteriorPoint(problem, system, std::move(start), settings).run(iterations);
}

}  // namespace gridlane::opf
