// The curve of solutions as the injections move along a direction: tangents, and steps with a corrector.
//
// Each step fixes the unknown that changes fastest (Rheinboldt's local parameterisation), so it stays well
// posed at the nose. That makes the Jacobian a bordered matrix, which is solved by block elimination on the
// plain factors: with J z = d(mismatch)/d(lambda) and J y = mismatch, a step is y + z d(lambda).
#pragma once

#include <cmath>
#include <vector>

#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

// One component of the state: a bus's angle (0) or magnitude (1), or lambda if `bus` is negative.
struct Parameter {
  int bus = -1;
  int part = 0;
};

struct PathPoint {
  State state;
  double lambda = 0;

  // The tangent, per unit of step. A step of 0.01 moves the fastest magnitude by 1 %, or angle by 0.1
  // radians.
  std::vector<Pair> tangent;  // in the form of a Newton step
  double lambda_rate = 0;
  Parameter fastest;

  [[nodiscard]] double rate(Parameter parameter) const {
    return parameter.bus < 0 ? lambda_rate : tangent[parameter.bus][parameter.part];
  }
  [[nodiscard]] double magnitude_rate(int bus) const {
    return tangent[bus][1] * std::sqrt(squared(state.voltage[bus]));
  }
  void reverse();
};

class Path {
 public:
  // `equations` holds the injections at lambda = 0.
  Path(Equations& equations, const Injections& direction, double tolerance);

  // Puts the equations at this state, moved by `length` along the tangent, and evaluates them.
  Mismatch visit(const PathPoint& point, double length = 0);

  // The tangent at `point`, in the direction of rising lambda. False if the Jacobian is singular.
  bool find_tangent(PathPoint& point);

  // Predicts, corrects with `fixed` held, and finds the new tangent. Returns how far the corrector moved, per
  // unit of step; infinity if it failed.
  double step(const PathPoint& from, double length, Parameter fixed, PathPoint& to);

  [[nodiscard]] double direction_size() const { return direction_size_; }

 private:
  Mismatch evaluate_at(double lambda);
  bool linearize();
  [[nodiscard]] double size(const std::vector<Pair>& step, double lambda_step,
                            Parameter* largest = nullptr) const;

  Equations& equations_;
  const Injections base_;
  const Injections& direction_;
  double tolerance_;
  double direction_size_ = 0;
  std::vector<Pair> slope_, step_, corrected_;
};

}  // namespace gridlane
