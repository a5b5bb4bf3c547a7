// The normal law of the PMU angles, whose dense covariance C is never formed.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "gridlane/detection/linear_grid.hpp"

namespace gridlane::detection {

struct Channels {
  std::vector<int> buses;
  std::vector<double> weights;  // 1 / noise variance
};

// The log-likelihood ratio of one line's outage, from the Woodbury identity on K. With t = w' x and
// a = u' lambda, and a mean `share` times that of the outage, it is
//   constant + tt t^2 + ta t a + aa a^2 + share (mean_t t + mean_lambda' lambda) - share^2 energy / 2.
struct LineTest {
  Vector4 mean_lambda = Vector4::Zero();
  double mean_t = 0.0;
  double energy = 0.0;
  double constant = 0.0;
  double tt = 0.0;
  double ta = 0.0;
  double aa = 0.0;
  double inverse_deviation = 0.0;  // of a; zero if no PMU sees it
};

struct LineEvidence {
  double covariance = 0.0;  // the ratio's part without `share`
  double jump = 0.0;        // its factor of `share`
  double transfer = 0.0;    // a, in standard deviations
};

class Estimator {
 public:
  Estimator(std::shared_ptr<const LinearGrid> grid, Channels channels);

  // Takes a frame of angles less their mean, in radians. Channels that are not finite or not `trusted`
  // are left out; each change of that set costs a factorisation. Returns r' C^-1 r.
  double observe(std::span<const double> residual, std::span<const char> trusted = {});

  // Of the last frame. Angles are relative to the first channel in use in their island.
  [[nodiscard]] double aligned(std::size_t channel) const { return aligned_[channel]; }
  [[nodiscard]] double fitted(std::size_t channel) const { return state_[places_[channel]][0]; }
  [[nodiscard]] bool live(std::size_t channel) const { return live_[channel] != 0; }
  [[nodiscard]] double whitened(std::size_t channel) const {  // C^-1 r
    return live(channel) ? channels_.weights[channel] * (aligned(channel) - fitted(channel)) : 0.0;
  }
  [[nodiscard]] const Vector4& state(int place) const { return state_[place]; }
  [[nodiscard]] Vector4 states(const Line& line) const {
    return {state_[line.from][0], state_[line.from][1], state_[line.to][0], state_[line.to][1]};
  }
  [[nodiscard]] Vector4 multipliers(const Line& line) const {
    return {state_[line.from][2], state_[line.from][3], state_[line.to][2], state_[line.to][3]};
  }
  [[nodiscard]] LineEvidence evidence(const Line& line, const LineTest& test) const {
    const Vector4 lambda = multipliers(line);
    const double t = line.w.dot(states(line));
    const double a = line.u.dot(lambda);
    return {test.constant + (t * ((test.tt * t) + (test.ta * a))) + (test.aa * a * a),
            (test.mean_t * t) + test.mean_lambda.dot(lambda), a * test.inverse_deviation};
  }

  // Of the channels in use.
  [[nodiscard]] int freedom() const { return freedom_; }
  [[nodiscard]] double log_normalizer() const { return log_normalizer_; }
  [[nodiscard]] const SymmetricBlocks& factors() const { return factors_; }
  const std::vector<LineTest>& tests();
  double injection_information(int place);          // the variance of lambda of P
  double channel_information(std::size_t channel);  // the diagonal of C^-1

  [[nodiscard]] const LinearGrid& grid() const { return *grid_; }
  [[nodiscard]] std::size_t channel_count() const { return places_.size(); }

 private:
  void refactorize();
  void invert();
  void align(std::span<const double> residual);

  std::shared_ptr<const LinearGrid> grid_;
  Channels channels_;
  std::vector<int> places_;
  std::vector<char> live_;
  SymmetricBlocks factors_;
  SymmetricBlocks inverse_;
  std::vector<LineTest> tests_;
  bool factorized_ = false;
  bool inverted_ = false;
  int freedom_ = 0;
  double log_normalizer_ = 0.0;
  std::vector<double> rotation_;  // by the reference's place
  std::vector<double> aligned_;
  std::vector<Vector4> state_;
};

}  // namespace gridlane::detection
