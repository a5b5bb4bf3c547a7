// The linear circuit that many rows iterate on.
//
// Each leg is replaced by I0 + D (V - V0), and V0 solves that circuit exactly. A row's offsets x = V - V0
// obey
//
//   (Y + D + dY) x = I0 + D x - I(V0 + x) - dY V0,
//
// where dY is what its devices differ by. An iteration evaluates the right side and substitutes once. Any D
// gives the same solution, and the legs' derivative gives it soonest. That derivative is not a complex
// number, so the matrix has real 2x2 blocks.
#pragma once

#include <memory>
#include <tuple>
#include <vector>

#include "gridlane/threephase/demand.hpp"
#include "gridlane/threephase/layout.hpp"

namespace gridlane::threephase {

struct OperatingPoint {
  std::vector<double> values;    // the demand's columns, and then P and Q of each inverter
  std::vector<double> state;     // of the devices; see controls.hpp
  std::vector<Complex> voltage;  // by position. Without it, loads count as their rated admittance.
};

// What the lanes read, in their own precision.
template <class Scalar>
struct AnchorTables {
  using Phasor = std::complex<Scalar>;
  struct Leg {
    int from, to, p_column, q_column;
    Scalar p_factor, q_factor;  // from a column's value to the rated admittance
    Scalar per_rated_squared;
    Phasor voltage, current;
    Scalar a, c, b, d;  // D
  };
  std::vector<Leg> legs;

  // On `Layout::upper`. Going forward, y[column] -= lower y; going back, x = inverse_pivot y - upper
  // x[column].
  std::vector<BlockOf<Scalar>> lower, inverse_pivot, upper;

  std::vector<Phasor> phase_voltage;  // by position; NaN where it is not judged
  std::vector<Phasor> meters;
  std::vector<BlockOf<Scalar>> stiff_meters;  // on `Anchor::stiff_meters`
};

class Anchor {
 public:
  // One step of Newton's method from `point`. If the matrix is singular, the voltages are NaN.
  Anchor(const Layout& layout, const Demand& demand, const OperatingPoint& point);

  template <class Scalar>
  [[nodiscard]] const AnchorTables<Scalar>& tables() const {
    return std::get<AnchorTables<Scalar>>(tables_);
  }
  void add_single_precision();

  // The lowest voltage of a phase; NaN if there is no solution.
  [[nodiscard]] double lowest_voltage() const;

  std::vector<Complex> voltage;  // V0
  std::vector<double> weights;
  std::vector<Complex> port_current;
  Complex supply;   // of the sources
  double loss = 0;  // MW
  std::unique_ptr<BlockMatrix> device_matrix;

  // Each stiff meter's offset as a sum over x and y, where y[k] has the column k + y_offset(layout). The
  // substitution's own rows replace the voltages across the meter, so that they cancel in double precision.
  SparseRows stiff_meters{{0}, {}};

 private:
  void linearize(const Layout& layout, const Demand& demand, const OperatingPoint& point);
  void take_factors(const Layout& layout, BlockMatrix& matrix, const Factors& factors);
  void measure(const Layout& layout);
  void relieve_stiff_meter(const Layout& layout, int row);

  std::tuple<AnchorTables<double>, AnchorTables<float>> tables_;
};

inline int y_offset(const Layout& layout) { return layout.size + 1 - layout.first_active; }

}  // namespace gridlane::threephase
