// The passes of the proof that a band of voltages holds a solution for every error in the injections.
//
// Write V = V0 exp(rho + j theta) about the solved forecast, and e_ik = (rho_k - rho_i) - j (theta_k -
// theta_i). With A_ik = V0_i conj(Y_ik V0_k), bus i's power divided by exp(2 rho_i) is
//
//     sum_k A_ik exp(e_ik) = (C_i + w_i) exp(-2 rho_i) + I_i exp(-rho_i) + Z_i,
//
// where C, I and Z are the parts of its injection that are constant power, current and admittance, and w is
// the error. The terms of first order in x = (theta, rho) are the Jacobian J, so that J x = w + R(x) with
//
//     R_i = (C_i + w_i) (exp(-2 rho_i) - 1) + 2 C_i rho_i + I_i (exp(-rho_i) - 1 + rho_i)
//           - sum_k A_ik (exp(e_ik) - 1 - e_ik).
//
// R depends on a few linear quantities c x: each bus's rho, both parts of each branch's e, and the power of
// the generators that share the slack or regulate from afar. Given a radius for each, a pass bounds each
// c inv(J) (w + R) = y (w + R), with y from one transposed solve. If every bound is within its radius, the
// map x -> inv(J) (w + R(x)) takes a compact convex set into itself, and has a fixed point there (Brouwer).
#pragma once

#include <array>
#include <memory>
#include <span>
#include <vector>

#include "gridlane/parallel/threads.hpp"
#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

// A linear function of the unknowns.
struct Quantity {
  SparseVector row;
  int bus;
  int equation = -1;  // 0 or 1 if it is the P or Q that the generators at `bus` add
  // Beyond these changes, a generator switches at a reactive limit.
  double lowest = -kInfinity, highest = kInfinity;
};

// w = B u, with u in the unit box or the unit ball.
struct ErrorSet {
  std::vector<SparseVector> columns;
  std::vector<Pair> largest;  // per bus
  bool ball;
};

struct Interval {
  double low = 0, high = 0;
};

// A bus's own part of R: P and Q each lie within middle +- radius.
struct BusRemainder {
  Pair middle{}, radius{};
};

// cosh e - 1 enters both ends with one sign, and sinh e - e with opposite signs.
struct BranchRemainder {
  int from, to;
  Complex forward, backward;  // A at each end
  double even_middle = 0;     // of the real part of cosh e - 1
  Pair even_radius{}, odd_radius{};
};

struct Remainders {
  std::vector<BusRemainder> buses;
  std::vector<BranchRemainder> branches;
};

// R as its terms of second order, each with its radius, and bounds on the rest.
struct SecondOrder {
  std::vector<Pair> curvature;  // per bus, the factor 2 C + I / 2 of rho^2
  std::vector<double> bus_radii;
  std::span<const double> branch_radii;
  Remainders rest;
};

// What the passes share.
struct ProofFrame {
  const Equations& forecast;
  ErrorSet errors;
  std::vector<std::array<int, 2>> rows;  // of each bus's P and Q in the residual, or -1
  std::vector<Pair> step;                // that removes the forecast's own mismatch
  std::vector<Quantity> quantities;      // each bus's rho in the file's order, the branches' e, then powers
};

class Enclosure {
 public:
  // `forecast` must be evaluated and factorised, and outlive this. `limited` tells, for each source, whether
  // its reactive limits act. The proof allows every power equation a mismatch of `tolerance`.
  Enclosure(const Equations& forecast, ErrorSet errors, const std::vector<bool>& limited, double tolerance);

  [[nodiscard]] const std::vector<Quantity>& quantities() const { return frame_.quantities; }

  // The relative error of a solve, against the first-order terms as they are written above.
  [[nodiscard]] double solve_error() const;

  // For each quantity, the range of y w.
  [[nodiscard]] std::vector<Interval> linear(const Execution& execution) const;

  // y R and the step for the chosen quantities, with `share` times the errors.
  [[nodiscard]] std::vector<Interval> remainder(std::span<const double> radii, double share,
                                                std::span<const int> chosen,
                                                const Execution& execution) const;

  // The chosen quantities, for a solution that is known to keep the radii. Each term of second order is
  // bounded by a plane, not a constant, which tells how it goes with the errors that are worst for each.
  [[nodiscard]] std::vector<Interval> sharpen(std::span<const double> radii, std::span<const int> chosen,
                                              const Execution& execution) const;

 private:
  struct Site {
    Pair constant_power{}, constant_current{}, mismatch{};
    int magnitude = -1;                 // among the quantities
    std::array<int, 2> output{-1, -1};  // likewise
    std::array<bool, 2> shared{};       // whether that power is an unknown of a border
  };

  void add_buses(double tolerance);
  void split_injection(int bus);
  void add_branches();
  Interval limit_range(const Source& source, Limit side);
  void add_generators(const std::vector<bool>& limited);
  void keep_at_limit(int source);
  Quantity& output(int bus, int equation);
  [[nodiscard]] bool moves(const Quantity& quantity) const;
  [[nodiscard]] static Pair unlisted_power(const Site& site, std::span<const double> radii);
  void add_step(std::span<const int> chosen, std::span<Interval> found) const;
  [[nodiscard]] Remainders remainders(std::span<const double> radii, double share) const;
  [[nodiscard]] SecondOrder second_order(std::span<const double> radii) const;
  template <class Bound>
  std::vector<Interval> in_lanes(std::span<const int> chosen, const Execution& execution, Bound bound) const;

  ProofFrame frame_;
  std::vector<Site> sites_;
  std::vector<BranchRemainder> branches_;  // without their sizes
};

// One thread's workspace, which bounds a quantity per lane. The step's part is left out.
class LaneEncloser {
 public:
  using Group = std::span<const int>;  // of quantities, at most one per lane
  virtual ~LaneEncloser() = default;
  [[nodiscard]] virtual std::size_t lanes() const = 0;
  virtual void linear(Group group, Interval* found) = 0;
  virtual void remainder(Group group, const Remainders& all, Interval* found) = 0;
  virtual void sharpen(Group group, const Remainders& all, const SecondOrder& split, Interval* found) = 0;
};

GRIDLANE_KERNEL(std::unique_ptr<LaneEncloser> make_lane_encloser(const ProofFrame& frame))

}  // namespace gridlane
