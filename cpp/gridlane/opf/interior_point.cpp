#include "gridlane/opf/interior_point.hpp"

#include <algorithm>
#include <cmath>
#include <span>

#include "gridlane/parallel/threads.hpp"

namespace gridlane::opf {
namespace {

struct Tolerances {
  double gap;           // the sum of s z, as a share of the objective
  double stationarity;  // dL/dx, as a share of the prices
};
constexpr Tolerances kForOptimum{1e-8, 1e-6};
constexpr Tolerances kForDcOptimum{1e-10, 1e-7};
constexpr Tolerances kForDiagnosis{1e-6, 1e-4};
constexpr double kCreepingStationarity = 1e-3;
constexpr double kFeasibility = 1e-8;

// These keep the pivots from zero. They change the steps, but not the point at which the steps end.
constexpr double kLeastDamping = 1e-9;  // added to W
constexpr double kDualDamping = 1e-10;  // taken from the zero block
constexpr double kCompliance = 1e-10;   // added to s / z
// Woodbury's identity needs more: of W without the dense limits, and of their own s / z.
constexpr double kLeastDenseDamping = 1e-5, kDenseCompliance = 1e-7;

constexpr double kLeastFirstSlack = 0.3;
constexpr double kToBoundary = 0.995;

double largest(const auto& values) { return values.size() > 0 ? values.abs().maxCoeff() : 0; }

// The share of `change` at which the first of the positive `values` would reach zero; at most `most`.
double share_to_boundary(const Vector& values, const Vector& change, double most = 1) {
  return values.size() > 0 ? 1 / std::max(1 / most, (-change / values).maxCoeff()) : most;
}

class InteriorPoint {
 public:
  InteriorPoint(Problem& problem, KktSystem& system, Start start, const Path& path, Purpose purpose);
  Iterate run(int most_iterations, int& iterations);

 private:
  // The complementary pairs are stacked: s = (slacks, breaches), z = (multipliers, cost - multiplier).
  struct Step {
    Vector x, y, s, z;
  };

  void measure();
  double dual_error();
  bool converged();
  [[nodiscard]] bool stalled() const;
  bool factorize();
  void newton_step(Step& step);
  void find_step();
  void recentre(double target);
  void advance();

  Problem& problem_;
  KktSystem& system_;
  const Path path_;
  const Purpose purpose_;
  const int limits_;
  std::vector<int> soft_;  // the inequalities that have a breach
  Vector x_, y_, s_, z_;

  // Of the present point.
  Vector slack_error_;  // h + s - e
  double mu_ = 0, least_mu_ = 0, infeasibility_ = 0;
  double value_ = 0, size_ = 0;  // the objective with the cost of the breaches, and its scale

  // Of the steps so far.
  std::vector<double> values_;
  double damping_ = kLeastDamping;
  double shift_ = 0, last_shift_ = 0;  // that W needed in the last step, and when it last needed one
  double pace_ = 1;                    // a running mean of their lengths
  bool forked_ = false, creeping_ = false;

  Vector per_z_, stiffness_, product_change_, pull_, work_;
  Step step_, trial_;
};

InteriorPoint::InteriorPoint(Problem& problem, KktSystem& system, Start start, const Path& path,
                             Purpose purpose)
    : problem_(problem),
      system_(system),
      path_(path),
      purpose_(purpose),
      limits_(problem.inequalities()),
      x_(std::move(start.x)) {
  for (int i = 0; i < limits_; ++i) {
    if (std::isfinite(problem.breach_cost[i])) soft_.push_back(i);
  }
  problem.evaluate(x_);
  s_.resize(limits_ + std::ssize(soft_));
  z_.resize(s_.size());
  auto slacks = s_.head(limits_), multipliers = z_.head(limits_);
  if (start.y.size() == 0) {
    y_.setZero(problem.g.size());
    y_(Eigen::seqN(0, problem.data().buses.size(), 2)) = 1;  // the usual price of P
    slacks = problem.h.abs().max(kLeastFirstSlack);
    multipliers = (path.first_mu / slacks).min(problem.breach_cost / 2);
  } else {
    // The larger of each slack and its multiplier is kept, and the other makes their product mu or more.
    y_ = std::move(start.y);
    slacks = (-problem.h).max(path.first_mu / start.z.max(std::sqrt(path.first_mu)));
    multipliers = start.z.max(path.first_mu / slacks).min(problem.breach_cost * kToBoundary);
  }
  z_.tail(soft_.size()) = problem.breach_cost(soft_) - z_(soft_);
  s_.tail(soft_.size()) = path.first_mu / z_.tail(soft_.size()) + problem.h(soft_).max(0.0);
}

void InteriorPoint::measure() {
  slack_error_ = problem_.h + s_.head(limits_);
  slack_error_(soft_) -= s_.tail(soft_.size());
  mu_ = s_.size() > 0 ? (s_ * z_).mean() : 0;

  // Errors count only beyond what rounding explains, and a slack need not be exact where it is wide.
  const auto buses = problem_.admittance.size();
  const auto balances = problem_.g.head(2 * buses).reshaped(2, buses).abs().colwise().maxCoeff().transpose();
  const auto slacks = slack_error_.abs() - s_.head(limits_) / 2 - problem_.rounding;
  infeasibility_ =
      std::max({(balances - kRounding * problem_.admittance).maxCoeff(),
                largest(problem_.g.tail(problem_.g.size() - 2 * buses)), largest(slacks.max(0.0))});

  value_ = problem_.f + (problem_.breach_cost(soft_) * problem_.h(soft_).max(0.0)).sum();
  size_ = std::max(std::abs(value_), purpose_ == Purpose::kDiagnosis ? 1 : 1e-3 * static_cast<double>(buses));
  values_.push_back(value_);

  // Near a saddle, such as that between twin generators, the shift that it needs holds back every other
  // unknown too, and in switches rounding may keep dL/dx from zero. Once ten steps gain next to nothing, the
  // point will do.
  const auto steps = std::ssize(values_);
  if (steps > 10 && infeasibility_ < 1e-2) {
    const auto [low, high] = std::ranges::minmax(std::span(values_).last(10));
    creeping_ |= high - low < (steps < 80 ? 1e-6 : 2e-5) * size_;
  }
}

double InteriorPoint::dual_error() {
  problem_.gradient(y_, z_, work_);
  work_(problem_.fixed) = 0;
  const auto buses = problem_.admittance.size();
  work_.head(2 * buses).reshaped(2, buses).rowwise() /= 1 + problem_.admittance.transpose();
  return largest(work_) / std::max(1.0, y_.abs().mean());
}

bool InteriorPoint::converged() {
  const auto pairs = static_cast<double>(s_.size());
  const Tolerances tolerances = purpose_ == Purpose::kDiagnosis ? kForDiagnosis
                                : problem_.data().dc            ? kForDcOptimum
                                                                : kForOptimum;
  least_mu_ = 0.1 * tolerances.gap * size_ / std::max(pairs, 1.0);

  // A surplus of power is least where the losses are greatest, which is slow to find and tells no more.
  const bool clearly_breached =
      value_ > 1e-2 && mu_ * pairs < 1e-2 * value_ && infeasibility_ < std::min(1e-2, 1e-3 * value_);
  if (purpose_ == Purpose::kDiagnosis && shift_ > 0 && clearly_breached) return true;

  if (mu_ * pairs > tolerances.gap * size_ ||
      dual_error() > (creeping_ ? kCreepingStationarity : tolerances.stationarity)) {
    damping_ = std::max(damping_ / 10, kLeastDamping);
    return false;
  }
  // Along a flat optimum the steps stay long, and their curvature spoils the constraints. Shorten them.
  damping_ = std::min(std::max(damping_, shift_) * 30, 1e2);
  return infeasibility_ <= kFeasibility;
}

// Hard limits that cannot be met show as ever shorter steps, or as prices without bound.
bool InteriorPoint::stalled() const {
  return soft_.empty() && infeasibility_ > 1e-6 && (pace_ < 0.02 || largest(y_) > 1e6);
}

// Where W has negative curvature along the constraints, a step could head for a saddle or a maximum. W is
// then shifted by a multiple of the identity until the inertia is right.
bool InteriorPoint::factorize() {
  per_z_ = 1 / z_;
  stiffness_ = s_.head(limits_) * per_z_.head(limits_) + kCompliance + problem_.compliance;
  stiffness_(soft_) += s_.tail(soft_.size()) * per_z_.tail(soft_.size());
  if (const auto dense = std::ssize(problem_.data().dense.limits); dense > 0) {
    stiffness_.tail(dense) += kDenseCompliance;
    damping_ = std::max(damping_, kLeastDenseDamping);
  }
  stiffness_ = 1 / stiffness_;
  const double first_shift = last_shift_ > 0 ? last_shift_ / 3 : 1e-4;
  shift_ = 0;
  while (shift_ < 1e12) {
    problem_.assemble(y_, z_, stiffness_, system_);
    if (system_.factorize(damping_ + shift_, kDualDamping)) return true;
    last_shift_ = shift_ = shift_ > 0 ? 8 * shift_ : first_shift;
    forked_ |= mu_ > 1e-2 * path_.first_mu;
    checkpoint();
  }
  return false;
}

// For the wanted change t of each product, z ds + s dz = t. With that and the linearised h + s - e = 0,
//
//     dz = stiffness (dh/dx dx + slack_error + t_s / z - t_e / (c - z)),
//
// which leaves a system in dx and dy alone.
void InteriorPoint::newton_step(Step& step) {
  const auto breaches = std::ssize(soft_);
  pull_ = slack_error_ + product_change_.head(limits_) * per_z_.head(limits_);
  pull_(soft_) -= product_change_.tail(breaches) * per_z_.tail(breaches);
  pull_ *= stiffness_;
  work_ = z_.head(limits_) + pull_;
  problem_.gradient(y_, work_, step.x);
  step.x = -step.x;
  step.y = -problem_.g;
  system_.solve(step.x, step.y);
  step.x(problem_.fixed) = 0;
  problem_.inequality_change(step.x, stiffness_, system_, work_);
  step.z.resize(z_.size());
  step.z.head(limits_) = stiffness_ * work_ + pull_;
  step.z.tail(breaches) = -step.z(soft_);
  step.s = (product_change_ - s_ * step.z) * per_z_;
}

// Mehrotra's rule: a step for mu = 0 predicts how far mu can fall, and the products ds dz that Newton's
// method leaves out. The corrector makes up for those, as far as the predictor could be taken.
void InteriorPoint::find_step() {
  product_change_ = -s_ * z_;
  newton_step(step_);
  if (s_.size() == 0) return;
  const double primal = share_to_boundary(s_, step_.s);
  const double dual = share_to_boundary(z_, step_.z);
  const double reached = ((s_ + primal * step_.s) * (z_ + dual * step_.z)).mean() / mu_;
  double target = std::max(mu_ * std::clamp(reached * reached * reached, path_.least_fall, 1.0), least_mu_);
  // A shifted step leaves the point far from stationary, and a small mu would pin it to its limits there.
  if (shift_ > 0 && !creeping_) target = std::max(target, std::min(mu_, 1e-3 * dual_error()));

  product_change_ += target - (path_.bold ? std::sqrt(primal * dual) : primal * dual) * step_.s * step_.z;
  newton_step(step_);
  if (path_.bold) recentre(target);
}

// Gondzio's corrector: if the step is short, pull the products that a longer one would give towards the
// target.
void InteriorPoint::recentre(double target) {
  const double primal = share_to_boundary(s_, step_.s);
  const double dual = share_to_boundary(z_, step_.z);
  if (std::min(primal, dual) > 0.7) return;
  const auto longer = [](double length) { return std::min(1.0, 1.5 * length + 0.2); };
  work_ = (s_ + longer(primal) * step_.s) * (z_ + longer(dual) * step_.z);
  product_change_ += (work_.max(0.1 * target).min(10 * target) - work_).max(-10 * target);
  newton_step(trial_);
  if (share_to_boundary(s_, trial_.s) + share_to_boundary(z_, trial_.z) > 1.01 * (primal + dual))
    std::swap(step_, trial_);
}

void InteriorPoint::advance() {
  const double share = std::clamp(1 - mu_, kToBoundary, 1 - 1e-10);
  const double primal =
      std::min(share * share_to_boundary(s_, step_.s, 1 / share), problem_.trusted_share(step_.x));
  const double dual = share * share_to_boundary(z_, step_.z, 1 / share);
  x_ += primal * step_.x;
  s_ += primal * step_.s;
  y_ += primal * step_.y;
  z_ += dual * step_.z;
  pace_ += (primal - pace_) / 4;
  problem_.evaluate(x_);
}

Iterate InteriorPoint::run(int most_iterations, int& iterations) {
  const auto end = [&](Ending ending) {
    return Iterate{x_, y_, z_.head(limits_), ending, std::max(mu_, infeasibility_), forked_};
  };
  for (;; ++iterations) {
    checkpoint();
    measure();
    if (!std::isfinite(mu_ + value_ + problem_.g.sum() + slack_error_.sum() + y_.sum()))
      return end(Ending::kStalled);
    if (converged()) return end(Ending::kConverged);
    if (value_ < -1e6 && largest(x_) > 1e8) return end(Ending::kUnbounded);
    if (iterations >= most_iterations) return end(Ending::kIterationLimit);
    if (stalled() || !factorize()) return end(Ending::kStalled);
    find_step();
    advance();
  }
}

}  // namespace

Iterate minimise(Problem& problem, KktSystem& system, Start start, const Path& path, Purpose purpose,
                 int most_iterations, int& iterations) {
  return InteriorPoint(problem, system, std::move(start), path, purpose).run(most_iterations, iterations);
}

}  // namespace gridlane::opf
