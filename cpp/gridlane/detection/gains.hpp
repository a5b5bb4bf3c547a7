// By how much one local change raises the log-likelihood of a fit K (x, lambda) = b. All arrays are
// row-major.
#pragma once

#include <Eigen/Core>

namespace gridlane::detection {

template <int kSide>
using Square = Eigen::Matrix<double, kSide, kSide, Eigen::RowMajor>;

// A step s raises it by s' gradient - s' information s / 2. Returns that, integrated over a normal prior of
// s.
double step_gain(const Eigen::Vector2d& gradient, const Square<2>& information, const Eigen::Vector2d& mean,
                 const Square<2>& covariance);

// A branch leaves the equations, which had it draw `power + jacobian x` at its ends; with both negated, it
// enters them. `power_covariance` is the covariance of `power`.
struct Switching {
  Eigen::Vector4d power;
  Square<4> jacobian;
  Square<4> power_covariance;
};

// The fall of the misfit, and the rise of ln |det K|.
struct SwitchingGain {
  double fall;
  double volume;
};

// `solution` and `inverse` are those of K among the ends' four states and four multipliers.
SwitchingGain switching_gain(const Switching& switching, const Eigen::Matrix<double, 8, 1>& solution,
                             const Square<8>& inverse);

}  // namespace gridlane::detection
