// The loops of a single power flow.
#include <algorithm>
#include <cmath>

#include "gridlane/parallel/target.hpp"
#include "gridlane/powerflow/equations.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

GRIDLANE_INLINE Pair pair(const Complex& z) { return Pair{z.real(), z.imag()}; }
GRIDLANE_INLINE Pair swapped(Pair x) { return Pair{x[1], x[0]}; }
GRIDLANE_INLINE Pair times_j(Pair x) { return swapped(x) * Pair{-1, 1}; }
GRIDLANE_INLINE Pair product(Pair a, Pair b) { return a[0] * b + a[1] * times_j(b); }
GRIDLANE_INLINE Pair conjugate(Pair x) { return x * Pair{1, -1}; }
GRIDLANE_INLINE Pair larger(Pair a, Pair b) { return a > b ? a : b; }

}  // namespace

Mismatch power_mismatch(Equations& equations, const Complex* wanted) {
  const Model& model = *equations.model;
  const int* const start = model.grid->pattern.neighbours.start.data();
  const int* const column = model.grid->pattern.neighbours.column.data();
  const Complex* const admittance = model.off_diagonal.data();
  const Complex* const row_sum = model.row_sum.data();
  const double* const floor = model.rounding_floor.data();
  const Complex* const voltage = equations.state.voltage.data();
  const Held* const held = equations.held.data();
  Complex* const supplied = equations.supplied.data();
  Pair* const residual = equations.residual.data();

  Pair largest{};
  Pair above_floor{};
  Pair squares{};
  for (int i = 0, size = model.size(); i < size; ++i) {
    const Pair own = pair(voltage[i]);
    Pair by_real = row_sum[i].real() * own;
    Pair by_imaginary = row_sum[i].imag() * own;
    for (int k = start[i], end = start[i + 1]; k < end; ++k) {
      const Pair drop = pair(voltage[column[k]]) - own;
      by_real += admittance[k].real() * drop;
      by_imaginary += admittance[k].imag() * drop;
    }
    const Pair power = product(own, conjugate(by_real + times_j(by_imaginary)));
    supplied[i] = {power[0], power[1]};
    Pair gap = pair(wanted[i]) - power;
    if (held[i] != 0) {
      if (held[i] & kAngleHeld) gap[0] = 0;
      if (held[i] & kMagnitudeHeld) gap[1] = magnitude_gap(voltage[i], model.set_point[i]);
    }
    residual[i] = gap;
    const Pair magnitude = larger(gap, -gap);
    largest = larger(largest, magnitude);
    above_floor = larger(above_floor, magnitude > floor[i] ? magnitude : Pair{});
    squares += gap * gap;
  }
  const double sum = squares[0] + squares[1];
  if (!std::isfinite(sum)) return {kInfinity, kInfinity, kInfinity};
  return {std::max(largest[0], largest[1]), std::max(above_floor[0], above_floor[1]), sum};
}

void assemble_jacobian(const Model& model, const Complex* voltage, BlockMatrix& jacobian) {
  const int* const start = model.grid->pattern.neighbours.start.data();
  const int* const column = model.grid->pattern.neighbours.column.data();
  const Complex* const admittance = model.off_diagonal.data();
  Block* const off_diagonal = jacobian.off_diagonal.data();
  for (int i = 0, size = model.size(); i < size; ++i) {
    const Pair v = pair(voltage[i]);
    const Complex own = squared(voltage[i]) * std::conj(model.diagonal[i]);
    Pair power = pair(own);
    for (int k = start[i], end = start[i + 1]; k < end; ++k) {
      const Pair current = product(pair(admittance[k]), pair(voltage[column[k]]));
      const Pair a = current[0] * v - current[1] * times_j(v);
      off_diagonal[k] = coupling_block({a[0], a[1]});
      power += a;
    }
    jacobian.diagonal[i] = own_block({power[0], power[1]}, own);
  }
}

// With t = tan(angle / 2), the rotation is (1 + jt) / (1 - jt): of unit size whatever the error of t.
void rotate_and_scale(std::span<Complex> voltage, const Pair* step, double length) {
  constexpr double kLargestForSeries = 0.5;
  for (std::size_t i = 0; i < voltage.size(); ++i) {
    const double angle = length * step[i][0];
    const double square = angle * angle;
    const double t = square < kLargestForSeries * kLargestForSeries
                         ? angle * (0.5 + square * (1.0 / 24 + square * (1.0 / 240)))
                         : std::tan(angle / 2);
    const double sine = 2 * t / (1 + t * t);
    const double growth = length * step[i][1];
    const Pair v = pair(voltage[i]);
    const Pair moved = v + ((growth - (1 + growth) * t * sine) * v + ((1 + growth) * sine) * times_j(v));
    voltage[i] = {moved[0], moved[1]};
  }
}

GRIDLANE_END_TARGET
