// The power-flow equations of one scenario: mismatch, Jacobian and step.
//
// Every bus has two unknowns, its angle and the relative change of its magnitude, and two equations. A held
// unknown's equation says that it keeps its value, so the pattern is the same for any mix of bus types.
// Distributed slack and remote regulation each add one unknown and one equation per group, after the buses'.
// In the matrix, the first is a border and the second a node of the pattern.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/linalg/block_lu.hpp"
#include "gridlane/powerflow/injections.hpp"
#include "gridlane/powerflow/slack_sharing.hpp"
#include "gridlane/powerflow/state.hpp"

namespace gridlane {

// The unknown of a regulation node is its group's reactive power over this, which makes it as large as a
// change of voltage.
constexpr double kGroupUnit = 64;

struct Mismatch {
  double largest = 0;
  double above_floor = 0;  // the largest that rounding does not explain
  double sum_of_squares = 0;
};

class Equations {
 public:
  explicit Equations(const Model& network) : model(&network), jacobian_(network.grid->pattern) {}

  // Another model with the same pattern, or the same one changed.
  void use(const Model& network) {
    model = &network;
    applied_.clear();
  }

  // Takes up changes to `injections`, `p_limits` or `state.controls`.
  void prepare();

  // At `state`: fills `supplied` and `residual`.
  Mismatch evaluate();

  // The Jacobian at the point last evaluated, without its borders.
  BlockMatrix& linearize();

  // False if that, with its borders, is singular.
  bool factorize(Precision precision = Precision::kExact) {
    return lu.factorize(linearize(), borders(), precision);
  }

  // In place, with the last factors, on vectors in the layout of `residual`.
  void solve(std::span<Pair> x) const;
  void solve_transposed(std::span<Pair> x) const;

  // Moves `state` by `length` times a solution of the linear system.
  void advance(std::span<const Pair> step, double length = 1);

  // The change of `residual` per unit of `direction`.
  void differentiate(const Injections& direction, std::vector<Pair>& change) const;

  // The derivative of a bus's P (equation 0) or Q (1), whether or not it is among the equations.
  [[nodiscard]] SparseVector power_row(int bus, int equation) const;

  // What a bus draws beyond its load, less its fixed generation, at 1 p.u.; and that per relative change of
  // its magnitude.
  [[nodiscard]] Complex load_change(int bus) const;
  [[nodiscard]] Complex load_slope(int bus) const;

  // The slack groups' columns and rows, at the point last evaluated.
  [[nodiscard]] std::vector<Border> borders() const;

  // The Jacobian of every bus's P and Q, at the point last evaluated.
  const BlockMatrix& full_jacobian();

  // The load that a bus draws at its present voltage, given its load at 1 p.u.
  [[nodiscard]] Complex drawn(int bus, Complex nominal) const;

  [[nodiscard]] Complex generated(int bus) const { return supplied[bus] + injections.load[bus]; }
  [[nodiscard]] double source_output(int bus) const {
    return (generated(bus) - injections.generation[bus]).imag();
  }

  // With the devices where they stand.
  [[nodiscard]] const Admittances& admittances() const { return applied_.empty() ? *model : moved_; }
  [[nodiscard]] Branch branch(int row) const {
    return branch_with(*model->grid, row, state.controls.settings);
  }

  [[nodiscard]] double group_output(int group) const {
    return state.shared[model->slack_groups.size() + group];
  }
  [[nodiscard]] bool group_regulates(int group) const;

  const Model* model;
  Injections injections;
  bool p_limits = false;  // whether the units of slack groups stop at PMIN and PMAX
  State state;

  std::vector<Held> held;
  std::vector<Complex> specified;  // generation less load at 1 p.u., with limited sources but no shared part
  std::vector<Complex> supplied;   // into the branches and shunts, plus the load's change with voltage
  std::vector<Pair> residual;      // one per bus, slack group and regulation group that regulates
  std::vector<SlackSharing> sharing;  // per slack group
  BlockLU lu;

 private:
  void assemble(const Held* given);  // null: with every bus's P and Q
  void apply_settings();
  void add_regulation_nodes();
  template <class Solve>
  void through_nodes(std::span<Pair> x, double scale_in, double scale_out, const Solve& solve) const;

  BlockMatrix jacobian_;
  std::vector<Complex> wanted_;  // `specified` with the shared part and the load's change with voltage
  std::vector<int> active_groups_;
  std::vector<std::pair<int, VoltageDependence>>
      moving_limits_;  // by bus: those that depend on voltage, and hold now
  Admittances moved_;
  std::vector<double> applied_;  // the settings of `moved_`; empty while no device has moved
};

// With a = V_i conj(Y_ij V_j), the power at i changes by -j a per radian and by a per relative magnitude at
// j.
inline Block coupling_block(Complex a) { return {a.imag(), -a.real(), a.real(), a.imag()}; }

// The same at i itself, where `own` = |V_i|^2 conj(Y_ii) and `power` is the sum of all the a.
inline Block own_block(Complex power, Complex own) {
  return {own.imag() - power.imag(), power.real() - own.real(), power.real() + own.real(),
          power.imag() + own.imag()};
}

// The step in relative magnitude that brings a bus to its set-point.
inline double magnitude_gap(Complex voltage, double set_point) {
  return (set_point * set_point - squared(voltage)) / (set_point * set_point + squared(voltage));
}

GRIDLANE_KERNEL(Mismatch power_mismatch(Equations& equations, const Complex* wanted))
GRIDLANE_KERNEL(void assemble_jacobian(const Admittances& network, const Complex* voltage, const Held* held,
                                       BlockMatrix& jacobian))
GRIDLANE_KERNEL(void rescale_residual(const Equations& equations, const Complex* earlier, Pair* result))
GRIDLANE_KERNEL(void rotate_and_scale(std::span<Complex> voltage, const Pair* step, double length))

}  // namespace gridlane
