#include "gridlane/detection/gains.hpp"

#include <Eigen/LU>
#include <algorithm>
#include <cmath>

namespace gridlane::detection {

double step_gain(const Eigen::Vector2d& gradient, const Square<2>& information, const Eigen::Vector2d& mean,
                 const Square<2>& covariance) {
  const Eigen::Vector2d along = information * mean;
  const Eigen::Vector2d left = gradient - along;
  const Square<2> widened = Square<2>::Identity() + (information * covariance);
  const double relief = left.dot(covariance * (widened.inverse() * left));
  return mean.dot(gradient - (along / 2)) + ((relief - std::log(std::max(widened.determinant(), 1.0))) / 2);
}

// The Woodbury identity. K changes by D = -[0, A'; A, power_covariance] and b by c = (0, power). With z the
// solution and G the inverse, the misfit falls by 2 c'z + c'G c - (z + G c)' D (I + G D)^-1 (z + G c).
SwitchingGain switching_gain(const Switching& switching, const Eigen::Matrix<double, 8, 1>& solution,
                             const Square<8>& inverse) {
  Square<8> change;
  change << Square<4>::Zero(), -switching.jacobian.transpose(), -switching.jacobian,
      -switching.power_covariance;
  const Eigen::Matrix<double, 8, 1> moved = solution + (inverse.rightCols<4>() * switching.power);
  const Eigen::PartialPivLU<Square<8>> capacitance(Square<8>::Identity() + inverse.lazyProduct(change));
  return {switching.power.dot((solution + moved).tail<4>()) - moved.dot(change * capacitance.solve(moved)),
          std::log(std::abs(capacitance.determinant()))};
}

}  // namespace gridlane::detection
