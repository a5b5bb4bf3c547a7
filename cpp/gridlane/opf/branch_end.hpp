// The power into one end of a branch, and its derivatives. With the admittances `own` and `mutual` of that
// end, magnitudes v (near) and w (far), and the angle d = near - far,
//
//     S = conj(own) v^2 + T,    T = conj(mutual) v w exp(j d).
//
// Gradients and Hessians are by (d, v, w).
#pragma once

#include <Eigen/Core>

#include "gridlane/network/branch.hpp"

namespace gridlane::opf {

// Re(conj(a) b): a and b as vectors (P, Q).
inline double inner(Complex a, Complex b) { return a.real() * b.real() + a.imag() * b.imag(); }

struct Slope {
  double angle, near, far;
};

struct Curvature {
  // this += weight a a'.
  void add_outer(double weight, const Slope& a) {
    angle_angle += weight * a.angle * a.angle;
    angle_near += weight * a.angle * a.near;
    angle_far += weight * a.angle * a.far;
    near_near += weight * a.near * a.near;
    near_far += weight * a.near * a.far;
    far_far += weight * a.far * a.far;
  }

  double angle_angle, angle_near, angle_far, near_near, near_far, far_far;
};

struct BranchEnd {
  // dS = j T dd + (2 conj(own) v + T / v) dv + T / w dw.
  static BranchEnd at(Complex power, Complex own, Complex mutual, Complex near, Complex far, double v,
                      double per_v, double per_w) {
    const Complex t = std::conj(mutual * far) * near;
    return {power, {-t.imag(), t.real()}, 2 * v * std::conj(own) + t * per_v, t * per_w};
  }

  // The DC model's, S = susceptance d.
  static BranchEnd linear(double susceptance, double angle) {
    return {susceptance * angle, susceptance, 0, 0};
  }

  // S / (v ratio) in place of S. It has no `curvature`.
  [[nodiscard]] BranchEnd per_magnitude(double v, double ratio) const {
    const double factor = 1 / (v * ratio);
    return {power * factor, by_angle * factor, (by_near - power / v) * factor, by_far * factor};
  }

  // Of weight . S.
  [[nodiscard]] Slope slope(Complex weight) const {
    return {inner(weight, by_angle), inner(weight, by_near), inner(weight, by_far)};
  }

  // Of weight . S, which with t = conj(weight) T is Re(conj(weight own)) v^2 + Re(t).
  [[nodiscard]] Curvature curvature(Complex weight, Complex own, double per_v, double per_w) const {
    const double real = (std::conj(weight) * by_angle).imag();
    const double turned = inner(weight, by_angle);  // -Im(t)
    return {.angle_angle = -real,
            .angle_near = turned * per_v,
            .angle_far = turned * per_w,
            .near_near = 2 * (weight * own).real(),
            .near_far = real * per_v * per_w,
            .far_far = 0};
  }

  Complex power, by_angle, by_near, by_far;
};

}  // namespace gridlane::opf
