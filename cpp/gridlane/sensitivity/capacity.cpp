#include "gridlane/sensitivity/capacity.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace gridlane {
namespace {

constexpr double kBracket = 1.0009;        // the search ends once unsafe / safe is no more than this
constexpr double kAimShort = 0.9996;       // so that the next trial can close the bracket from above
constexpr double kNoPower = 1e-7;          // ten times the mismatch of a solution
constexpr double kLargestGrowth = 1000;    // of the power, in one step
constexpr double kLargestMove = 0.35;      // of any complex voltage in one step, in p.u.
constexpr double kHumpAllowance = 1.5;     // for the error of a parabola's curvature
constexpr int kRoundsBeforeBisection = 8;  // a control that moves in steps defeats the parabolas

}  // namespace

CapacityBase::CapacityBase(const Grid& grid, const SolvedCase& solution, std::span<const double> vm_min,
                           std::span<const double> vm_max, std::span<const double> ratings)
    : voltage(solution.voltage.begin(), solution.voltage.end()), grid_(&grid) {
  for (const double vm : vm_min) lowest.push_back(vm > 0 ? vm * vm : -kInfinity);
  for (const double vm : vm_max) highest.push_back(vm * vm);
  for (int row = 0; row < std::ssize(ratings); ++row) {
    const Branch& branch = grid.branches[row];
    if (!branch.in_service || !std::isfinite(ratings[row])) continue;
    rated.push_back(row);
    ends_.push_back({static_cast<const BranchAdmittance&>(branch), grid.pattern.file_row[branch.from],
                     grid.pattern.file_row[branch.to], branch.rates_current, branch.device >= 0});
    lowest.insert(lowest.end(), 2, -kInfinity);
    for (const double rating : {ratings[row], ratings[row] * branch.to_rating_ratio})
      highest.push_back(rating * rating);
  }
  measure(solution, values);
}

// What is dead is NaN, and so passes no comparison with a limit.
void CapacityBase::measure(const SolvedCase& solution, std::vector<double>& squares) const {
  const std::span<const Complex> v = solution.voltage;
  squares.resize(lowest.size());
  auto next = std::ranges::transform(v, squares.begin(), [](Complex z) { return squared(z); }).out;
  for (std::size_t k = 0; k < ends_.size(); ++k) {
    const auto& [admittance, from, to, rates_current, has_device] = ends_[k];
    const BranchFlow flow =
        has_device ? branch_flow(branch_with(*grid_, rated[k], solution.settings), v[from], v[to])
                   : branch_flow(admittance, v[from], v[to]);
    *next++ = rates_current ? squared(flow.from) / squares[from] : squared(flow.from);
    *next++ = rates_current ? squared(flow.to) / squares[to] : squared(flow.to);
  }
}

// Newton's divided differences, about the first of three points.
class CapacitySearch::Fit {
 public:
  Fit(const Point& origin, const Point& second, const Point& third)
      : origin_(origin.values.data()),
        second_(second.values.data()),
        third_(third.values.data()),
        to_second_(second.power - origin.power),
        per_second_(1 / to_second_),
        per_third_(1 / (third.power - origin.power)),
        per_gap_(1 / (third.power - second.power)) {}

  Parabola operator[](std::size_t k) const {
    const double chord = (second_[k] - origin_[k]) * per_second_;
    const double curvature = ((third_[k] - origin_[k]) * per_third_ - chord) * per_gap_;
    return {chord - curvature * to_second_, curvature};
  }

 private:
  const double *origin_, *second_, *third_;
  double to_second_, per_second_, per_third_, per_gap_;
};

CapacitySearch::CapacitySearch(const CapacityBase& base, double probe, double ceiling)
    : trial(std::min(probe, ceiling)), base_(&base), ceiling_(ceiling), safe_{0, base.values} {}

void CapacitySearch::observe(const SolvedCase& solution) {
  const std::span<const Complex> voltage = solution.voltage;
  newest_.power = trial;
  base_->measure(solution, newest_.values);
  if (other_.values.empty()) mirror(solution);
  double moved = 0;
  for (std::size_t bus = 0; bus < voltage.size(); ++bus) {
    moved = std::max(moved, squared(voltage[bus] - base_->voltage[bus]));
  }
  longest_step_ = trial * std::min(kLargestMove / std::sqrt(moved), kLargestGrowth);

  double guess = kNaN;
  if (!note_broken_limit()) {
    guess = hump();
    if (std::isnan(guess)) std::swap(safe_, newest_);
    safe = safe_.power;
  }
  const bool at_hump = !std::isnan(guess);
  if (!at_hump) guess = first_crossing(std::min(safe + longest_step_, unsafe_));
  if (std::abs(newest_.power - guess) < std::abs(other_.power - guess)) std::swap(newest_, other_);
  aim(guess, at_hump);
}

void CapacitySearch::collapse(double nose) {
  unsafe_ = std::min(nose, trial);
  // Solutions past the nose lie on another branch, which growing power does not reach.
  if (unsafe_ <= safe) safe = unsafe_ * kAimShort;
  limit = CapacityLimit::kCollapse;
  element = -1;
  aim(nose < trial ? nose : (safe + trial) / 2);
}

// The first parabola takes its third point from the opposite change of each angle and logarithm.
void CapacitySearch::mirror(const SolvedCase& solution) {
  const std::span<const Complex> voltage = solution.voltage;
  std::vector<Complex> opposite(voltage.size());
  for (std::size_t bus = 0; bus < voltage.size(); ++bus) {
    opposite[bus] = base_->voltage[bus] * base_->voltage[bus] * reciprocal(voltage[bus]);
  }
  other_.power = -trial;
  base_->measure({opposite, solution.settings}, other_.values);
}

// Of the limits that the newest point breaks, the first on a straight line from the safe one.
bool CapacitySearch::note_broken_limit() {
  const int buses = static_cast<int>(base_->voltage.size());
  double earliest = kInfinity;
  for (int k = 0; k < std::ssize(newest_.values); ++k) {
    const double value = newest_.values[k];
    const bool high = value > base_->highest[k];
    if (!(high || value < base_->lowest[k])) continue;
    const double edge = high ? base_->highest[k] : base_->lowest[k];
    const double share = (edge - safe_.values[k]) / (value - safe_.values[k]);
    if (share >= earliest) continue;
    earliest = share;
    unsafe_ = newest_.power;
    const CapacityLimit voltage_limit = high ? CapacityLimit::kHighVoltage : CapacityLimit::kLowVoltage;
    limit = k < buses ? voltage_limit : CapacityLimit::kRating;
    element = k < buses ? k : base_->rated[(k - buses) / 2];
  }
  return earliest < kInfinity;
}

// Between two safe points, a voltage may have risen past its limit and come back. Where first, or NaN.
double CapacitySearch::hump() const {
  if (newest_.power < safe_.power * kBracket * kBracket) return kNaN;
  const Fit fit(safe_, newest_, other_);
  const double length = newest_.power - safe_.power;
  double first = kInfinity;
  for (std::size_t k = 0; k < base_->voltage.size(); ++k) {
    const Parabola parabola = fit[k];
    const double curvature = kHumpAllowance * parabola.curvature;
    const double slope = parabola.slope + (parabola.curvature - curvature) * length;
    if (!(std::abs(slope + curvature * length) < std::abs(curvature * length))) continue;
    const double vertex = -slope / (2 * curvature);
    const double extreme = safe_.values[k] + slope * vertex / 2;
    if (extreme > base_->highest[k] || extreme < base_->lowest[k]) first = std::min(first, vertex);
  }
  return first < kInfinity ? safe_.power + std::clamp(first, 0.1 * length, 0.9 * length) : kNaN;
}

double CapacitySearch::first_crossing(double farthest) const {
  const Fit fit(safe_, newest_, other_);
  double step = farthest - safe_.power;
  // The least positive root of curvature t^2 + slope t = room, in the form that does not cancel.
  const auto shorten = [&step](double curvature, double slope, double room) {
    if (!((std::max(slope, 0.0) + std::max(curvature, 0.0) * step) * step > room)) return;
    const double divisor = slope + std::sqrt(slope * slope + 4 * curvature * room);
    if (divisor > 0) step = std::min(step, 2 * room / divisor);
  };
  for (std::size_t k = 0; k < safe_.values.size(); ++k) {
    const auto [slope, curvature] = fit[k];
    shorten(curvature, slope, base_->highest[k] - safe_.values[k]);
    shorten(-curvature, -slope, safe_.values[k] - base_->lowest[k]);
  }
  return safe_.power + step;
}

void CapacitySearch::aim(double guess, bool at_hump) {
  if (safe >= ceiling_ || unsafe_ <= std::max(safe * kBracket * (1 + 1e-12), kNoPower)) {
    trial = kNaN;
    safe_ = newest_ = other_ = {};
    return;
  }
  ++rounds_;
  // A hump must be tried, or the safe point would never pass it.
  if (!at_hump && rounds_ > kRoundsBeforeBisection && rounds_ % 2 == 0) {
    guess =
        unsafe_ < kInfinity ? (safe + unsafe_) / 2 : std::max(guess, safe + std::min(safe, longest_step_));
  }
  const double least = std::max(safe * kBracket, kNoPower / 2);
  trial = std::min(std::max(std::min(guess * kAimShort, unsafe_ / kBracket), least), ceiling_);
}

}  // namespace gridlane
