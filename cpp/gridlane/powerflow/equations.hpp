// The power-flow equations of one scenario: mismatch, Jacobian and step.
//
// Every bus has two unknowns, its angle and the relative change of its magnitude, and two equations. A held
// unknown's equation says that it keeps its value, so the pattern is the same for any mix of bus types.
// Distributed slack and remote regulation each add a border: one unknown and one equation per group.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/linalg/block_lu.hpp"
#include "gridlane/powerflow/injections.hpp"

namespace gridlane {

enum class Limit : std::int8_t { kLower = -1, kNone = 0, kUpper = 1 };

struct State {
  std::vector<Complex> voltage;
  std::vector<double> shared;  // each slack group's extra P, then each regulation group's Q
  std::vector<Limit> limits;   // per source
};

struct Mismatch {
  double largest = 0;
  double above_floor = 0;  // the largest that rounding does not explain
  double sum_of_squares = 0;
};

class Equations {
 public:
  explicit Equations(const Model& network) : model(&network), jacobian_(network.grid->pattern) {}

  // Takes up changes to `model`, `injections` or `state.limits`.
  void prepare();

  // At `state`: fills `supplied` and `residual`.
  Mismatch evaluate();

  // The Jacobian at the point last evaluated. False if it is singular.
  bool factorize();

  // Moves `state` by `length` times a solution of the linear system.
  void advance(std::span<const Pair> step, double length = 1);

  // The change of `residual` per unit of `direction`.
  void differentiate(const Injections& direction, std::vector<Pair>& change) const;

  // The derivative of a bus's P (equation 0) or Q (1), whether or not it is among the equations.
  [[nodiscard]] SparseVector power_row(int bus, int equation) const;

  // The Jacobian of every bus's P and Q, at the point last evaluated.
  const BlockMatrix& full_jacobian();

  // The load that a bus draws at its present voltage, given its load at 1 p.u.
  [[nodiscard]] Complex drawn(int bus, Complex nominal) const;

  [[nodiscard]] Complex generated(int bus) const { return supplied[bus] + injections.load[bus]; }
  [[nodiscard]] double group_output(int group) const {
    return state.shared[model->slack_groups.size() + group];
  }
  [[nodiscard]] bool group_regulates(int group) const;

  const Model* model;
  Injections injections;
  State state;

  std::vector<Held> held;
  std::vector<Complex> specified;  // generation less load at 1 p.u., with limited sources but no shared part
  std::vector<Complex> supplied;   // into the branches and shunts, plus the load's change with voltage
  std::vector<Pair> residual;      // one per bus, then one per border
  BlockLU lu;

 private:
  void assemble(const Held* given);  // null: with every bus's P and Q
  [[nodiscard]] Complex load_slope(int bus) const;
  [[nodiscard]] std::vector<Border> borders() const;

  BlockMatrix jacobian_;
  std::vector<Complex> wanted_;  // `specified` with the shared part and the load's change with voltage
  std::vector<int> active_groups_;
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
GRIDLANE_KERNEL(void assemble_jacobian(const Model& model, const Complex* voltage, const Held* held,
                                       BlockMatrix& jacobian))
GRIDLANE_KERNEL(void rescale_residual(const Equations& equations, const Complex* earlier, Pair* result))
GRIDLANE_KERNEL(void rotate_and_scale(std::span<Complex> voltage, const Pair* step, double length))

}  // namespace gridlane
