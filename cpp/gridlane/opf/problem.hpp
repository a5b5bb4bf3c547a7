// AC optimal power flow in polar coordinates, as
//
//     minimise f(x)  subject to  g(x) = 0,  h(x) <= 0,       L = f + y'g + z'h.
//
//     f  the outputs' costs + loss_cost sum(P into every branch end) + the costs of the voltages
//     g  at each bus: load(|V|) + S into its branch ends - what its outputs inject;  then the linear rows
//     h  the bounds of x;  the limits of angle differences;  (|S|^2 - rating^2) / (2 rating) at both ends;
//        the dense limits
//
// A limit on the current has rating |V| for its rating. See Case for the order of x and g.
#pragma once

#include <limits>
#include <vector>

#include "gridlane/opf/branch_end.hpp"
#include "gridlane/opf/case.hpp"
#include "gridlane/opf/kkt.hpp"

namespace gridlane::opf {

constexpr double kRounding = 4 * std::numeric_limits<double>::epsilon();  // of a voltage

// What it costs to go beyond a limit, per unit of h. An infinite cost makes the limit hard.
struct BreachCosts {
  double voltage = kInfinity, angle = kInfinity, flow = kInfinity;
  double outputs = kInfinity;  // times each one's own `breach_cost`
};

// Per unknown and per branch, what relaxing its limit by one unit saves: positive at an upper limit, and
// negative at a lower one.
struct ShadowPrices {
  Vector bounds, angles, ratings, dense;
};

class Problem {
 public:
  explicit Problem(const Case& data, const BreachCosts& costs = {});

  [[nodiscard]] const Case& data() const { return *data_; }
  [[nodiscard]] int inequalities() const { return static_cast<int>(breach_cost.size()); }

  // Sets f, g and h. The derivatives below are those at the last point evaluated.
  void evaluate(const Vector& x);

  // dL/dx.
  void gradient(const Vector& y, const Vector& z, Vector& result) const;

  // (dh/dx) dx, for the dx that `system` found last.
  void inequality_change(const Vector& dx, const Vector& stiffness, const KktSystem& system,
                         Vector& result) const;

  // J = dg/dx, and W = d2L/dx2 + (dh/dx)' diag(stiffness) (dh/dx).
  void assemble(const Vector& y, const Vector& z, const Vector& stiffness, KktSystem& system) const;

  // The share of dx, at most 1, over which the derivatives mean something and magnitudes stay positive.
  [[nodiscard]] double trusted_share(const Vector& dx) const;

  [[nodiscard]] ShadowPrices shadow_prices(const Vector& y, const Vector& multipliers) const;

  // The largest h, less what rounding explains. The dense limits do not count, since they may be broken.
  [[nodiscard]] double worst_breach() const {
    return first_dense_ > 0 ? (h - rounding).head(first_dense_).maxCoeff() : 0;
  }
  [[nodiscard]] BranchFlow flow(int branch) const {
    return {ends_[2 * branch].power, ends_[2 * branch + 1].power};
  }

  double f = 0;
  Vector g, h;
  Vector breach_cost;      // of each inequality
  Vector rounding;         // the error of each
  Vector compliance;       // of each, the least 1 / stiffness at which its rounding does not swamp W
  std::vector<int> fixed;  // unknowns whose bounds are equal, and which must start there; they are not in h
  Vector admittance;       // at each bus, the sum of |Y|, by which the rounding of its voltage is multiplied

 private:
  // sign (value - limit) <= 0, for an unknown or for the angle across a branch.
  struct Bound {
    int index;
    double sign, limit;
  };
  // A branch as seen from one end. Those of branch k are 2 k (from) and 2 k + 1 (to).
  struct Side {
    int near, far;
    int limit;  // in h, or -1
    bool rates_current;
    double rating, per_rating;
  };

  [[nodiscard]] double magnitude(int bus) const { return x_[2 * bus + 1]; }
  [[nodiscard]] double across(const Vector& x, int branch) const {
    return x[2 * sides_[2 * branch].near] - x[2 * sides_[2 * branch].far];
  }
  void evaluate_flows(int branch);
  void evaluate_dense();
  void assemble_dense(const Vector& z, const Vector& stiffness, KktSystem& system) const;
  [[nodiscard]] Complex power_weight(int end, const Vector& y, const Vector& z) const;
  [[nodiscard]] Slope rating_slope(int end) const;
  Curvature end_curvature(int end, const Vector& y, const Vector& z, const Vector& stiffness,
                          KktSystem& system) const;

  const Case* data_;
  std::vector<Bound> bounds_, angle_limits_;
  std::vector<Side> sides_;
  int first_dense_;  // in h

  Vector x_, per_magnitude_;
  std::vector<Complex> voltage_;
  std::vector<BranchEnd> ends_;
  Vector cost_slope_, cost_curvature_;          // of each output
  Eigen::VectorXd dense_values_, dense_slope_;  // of each dense row: its value, and dh by that
};

}  // namespace gridlane::opf
