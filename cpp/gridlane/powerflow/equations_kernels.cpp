// The loops of a single power flow.
#include <algorithm>
#include <array>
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

  const Complex* const voltage = equations.state.voltage.data();
  const Held* const held = equations.held.data();
  Complex* const supplied = equations.supplied.data();
  Pair* const residual = equations.residual.data();

  Pair largest{};

  Pair squares{};
  for (int i = 0, size = model.size(); i < size; ++i) {
    const Pair own = pair(voltage[i]);
    Pair by_real = row_sum[i].real() * own;
    Pair by_imaginary = row_sum[i].imag() * own;
    for (std::ptrdiff_t k = start[i], end = start[i + 1]; k < end; ++k) {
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
    largest = larger(largest, gap * gap);
    squares += gap * gap;
  }
  const double sum = squares[0] + squares[1];
  if (!std::isfinite(sum)) return {kInfinity, kInfinity, kInfinity};
  const double most = std::sqrt(std::max(largest[0], largest[1]));
  if (most > model.highest_floor) return {most, most, sum};
  double above_floor = 0;
  for (int i = 0; i < model.size(); ++i) {
    const double size = std::max(std::abs(residual[i][0]), std::abs(residual[i][1]));
    if (size > model.rounding_floor[i]) above_floor = std::max(above_floor, size);
  }
  return {most, above_floor, sum};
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
    for (std::ptrdiff_t k = start[i], end = start[i + 1]; k < end; ++k) {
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
  constexpr std::size_t kRun = 64;
  std::array<double, kRun> tangents{};
  for (std::size_t first = 0; first < voltage.size(); first += kRun) {
    // Loops without branches, which the compiler turns into vector code.
    const std::size_t count = std::min(kRun, voltage.size() - first);
    const auto* __restrict steps = reinterpret_cast<const double*>(step + first);
    auto* __restrict parts = reinterpret_cast<double*>(&voltage[first]);
    std::int64_t large = 0;
    for (std::size_t i = 0; i < count; ++i) {
      const double angle = length * steps[2 * i];
      const double square = angle * angle;
      tangents[i] = angle * (0.5 + square * (1.0 / 24 + square * (1.0 / 240)));
      large += square > kLargestForSeries * kLargestForSeries;
    }
    for (std::size_t i = 0; large > 0 && i < count; ++i) tangents[i] = std::tan(length * steps[2 * i] / 2);
    for (std::size_t i = 0; i < count; ++i) {
      const double t = tangents[i];
      const double growth = length * steps[2 * i + 1];
      const double across = 2 * (1 + growth) * t / (1 + t * t);
      const double along = growth - t * across;
      const double real = parts[2 * i];
      const double imaginary = parts[2 * i + 1];
      parts[2 * i] = real + (along * real - across * imaginary);
      parts[2 * i + 1] = imaginary + (along * imaginary + across * real);
    }
  }
}

GRIDLANE_END_TARGET
