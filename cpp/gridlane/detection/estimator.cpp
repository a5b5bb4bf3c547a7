#include "gridlane/detection/estimator.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

#include "gridlane/detection/angles.hpp"
#include "gridlane/network/grid.hpp"

namespace gridlane::detection {
namespace {

LineTest make_test(const Line& line, const EndBlocks& blocks) {
  constexpr double kRoundOff = 1e-9;
  LineTest test;
  const Vector4 by_u = blocks.multiplier * line.u;
  const double information = -line.u.dot(by_u);
  const Vector4 sizes = line.u.cwiseAbs();
  if (information > kRoundOff * (sizes.squaredNorm() + sizes.dot(blocks.multiplier.cwiseAbs() * sizes))) {
    test.inverse_deviation = 1 / std::sqrt(information);
  }
  test.mean_lambda = line.power;
  test.energy = -line.power.dot(blocks.multiplier * line.power);
  if (line.bridge) return test;

  // The 2x2 capacitance matrix of K - (w u' + u w') has the inverse [-M, 1 - G; 1 - G, V] / D.
  const double variance = line.w.dot(blocks.state * line.w);
  const double kept = 1 - line.w.dot(blocks.cross * line.u);
  const double determinant = (kept * kept) + (variance * information);
  test.constant = std::log(std::abs(line.detour)) - (std::log(determinant) / 2);
  test.tt = -information / (2 * determinant);
  test.ta = kept / determinant;
  test.aa = variance / (2 * determinant);

  const double t = line.w.dot(blocks.cross * line.power);
  const double a = by_u.dot(line.power);
  const double mean_a = (test.ta * t) + (2 * test.aa * a);
  test.mean_t = (2 * test.tt * t) + (test.ta * a);
  test.mean_lambda += mean_a * line.u;
  test.energy -= (test.mean_t * t) + (mean_a * a);
  return test;
}

}  // namespace

Estimator::Estimator(std::shared_ptr<const LinearGrid> grid, Channels channels)
    : grid_(std::move(grid)),
      channels_(std::move(channels)),
      live_(channels_.buses.size()),
      rotation_(grid_->pattern.size),
      aligned_(live_.size()),
      state_(rotation_.size(), Vector4::Zero()) {
  for (const int bus : channels_.buses) {
    if (bus < 0 || bus >= grid_->pattern.size) throw std::invalid_argument("a PMU's bus does not exist");
    places_.push_back(grid_->pattern.position[bus]);
  }
}

double Estimator::observe(std::span<const double> residual, std::span<const char> trusted) {
  for (std::size_t c = 0; c < live_.size(); ++c) {
    const auto live = static_cast<char>(std::isfinite(residual[c]) && (trusted.empty() || trusted[c] != 0));
    factorized_ = factorized_ && live == live_[c];
    live_[c] = live;
  }
  if (!factorized_) refactorize();
  align(residual);

  std::ranges::fill(state_, Vector4::Zero());
  for (std::size_t c = 0; c < live_.size(); ++c) {
    if (live(c)) state_[places_[c]][0] += channels_.weights[c] * aligned_[c];
  }
  solve(grid_->pattern, factors_, state_);
  // The minimised sum itself: r' R^-1 (r - H x) is equal, but loses digits when the noise is small.
  double misfit = 0.0;
  for (std::size_t c = 0; c < live_.size(); ++c) {
    if (live(c)) misfit += whitened(c) * (aligned_[c] - fitted(c));
  }
  for (std::size_t k = 0; k < state_.size(); ++k) {
    misfit -= grid_->matrix.diagonal[k].diagonal().tail<2>().dot(state_[k].tail<2>().cwiseAbs2());
  }
  return misfit;
}

void Estimator::align(std::span<const double> residual) {
  std::ranges::fill(rotation_, kNaN);
  for (const bool live_only : {true, false}) {
    for (std::size_t c = 0; c < live_.size(); ++c) {
      if (live(c) != live_only) continue;
      double& rotation = rotation_[grid_->reference[places_[c]]];
      if (!std::isfinite(rotation)) rotation = residual[c];
      aligned_[c] = wrapped(residual[c] - rotation);
    }
  }
}

void Estimator::refactorize() {
  factors_ = grid_->matrix;
  std::vector<bool> seen(state_.size());
  double log_weights = 0.0;
  freedom_ = 0;
  for (std::size_t c = 0; c < live_.size(); ++c) {
    if (!live(c)) continue;
    factors_.diagonal[places_[c]](0, 0) += channels_.weights[c];
    seen[grid_->reference[places_[c]]] = true;
    log_weights += std::log(channels_.weights[c]);
    ++freedom_;
  }
  const auto islands = static_cast<int>(std::ranges::count(seen, true));
  freedom_ -= islands;
  for (const int place : grid_->reference) {
    if (!seen[place]) factors_.diagonal[place](0, 0) = 1.0;
  }
  // Each island's rotation is uniform on the circle.
  log_normalizer_ = grid_->log_jacobian + ((log_weights - factorize(grid_->pattern, factors_)) / 2) -
                    (((freedom_ / 2.0) + islands) * std::log(kTurn));
  factorized_ = true;
  inverted_ = false;
}

void Estimator::invert() {
  if (!factorized_) refactorize();
  if (inverted_) return;
  invert_on_pattern(grid_->pattern, factors_, inverse_);
  tests_.clear();
  for (const Line& line : grid_->lines) tests_.push_back(make_test(line, EndBlocks(inverse_, line)));
  inverted_ = true;
}

const std::vector<LineTest>& Estimator::tests() {
  invert();
  return tests_;
}

double Estimator::injection_information(int place) {
  invert();
  return grid_->reference[place] == place ? 0.0 : -inverse_.diagonal[place](2, 2);
}

double Estimator::channel_information(std::size_t channel) {
  invert();
  const double weight = live(channel) ? channels_.weights[channel] : 0.0;
  return weight * (1 - (weight * inverse_.diagonal[places_[channel]](0, 0)));
}

}  // namespace gridlane::detection
