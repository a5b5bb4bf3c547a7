// The loops of a single power flow.
#include <algorithm>
#include <array>
#include <cmath>

#include "gridlane/linalg/block_vector.hpp"
#include "gridlane/powerflow/equations.hpp"

GRIDLANE_BEGIN_TARGET

GRIDLANE_INLINE Pair pair(const Complex& z) { return Pair{z.real(), z.imag()}; }
GRIDLANE_INLINE Pair swapped(Pair x) { return Pair{x[1], x[0]}; }
GRIDLANE_INLINE Pair times_j(Pair x) { return swapped(x) * Pair{-1, 1}; }
GRIDLANE_INLINE Pair product(Pair a, Pair b) { return a[0] * b + a[1] * times_j(b); }
GRIDLANE_INLINE Pair conjugate(Pair x) { return x * Pair{1, -1}; }
GRIDLANE_INLINE Pair larger(Pair a, Pair b) { return a > b ? a : b; }

Mismatch power_mismatch(Equations& equations, const Complex* wanted) {
  const Model& model = *equations.model;
  const int* const start = model.grid->pattern.neighbours.start.data();
  const int* const column = model.grid->pattern.neighbours.column.data();
  const Complex* const admittance = equations.admittances().off_diagonal.data();
  const Complex* const row_sum = equations.admittances().row_sum.data();

  const Complex* const voltage = equations.state.voltage.data();
  const Held* const held = equations.held.data();
  Complex* const supplied = equations.supplied.data();
  Pair* const residual = equations.residual.data();

  using Bits = std::int64_t __attribute__((vector_size(sizeof(Pair))));
  static constexpr Bits kFree[]{{-1, -1}, {0, -1}, {-1, 0}, {0, 0}};  // NOLINT(modernize-avoid-c-arrays)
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
    const auto gap = Pair(Bits(pair(wanted[i]) - power) & kFree[held[i]]);
    residual[i] = gap;
    largest = larger(largest, gap * gap);
    squares += gap * gap;
  }
  // Apart, as the processor cannot foresee which buses these are.
  for (const Source& source : model.sources) {
    if (!(held[source.bus] & kMagnitudeHeld)) continue;
    const Pair gap{0, magnitude_gap(voltage[source.bus], model.set_point[source.bus])};
    residual[source.bus] += gap;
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

// Gives the `coupling_block`s of one bus, which are linear in the current Y_ij V_j, times a mask of rows.
class JacobianRow {
 public:
  GRIDLANE_INLINE JacobianRow(Pair v, const Quad& kept)
      : straight_(kept * joined(Pair{v[1], -v[1]}, Pair{v[0], -v[0]})),
        crossed_(kept * joined(Pair{-v[0], -v[0]}, Pair{v[1], v[1]})) {}

  [[nodiscard]] GRIDLANE_INLINE Quad block(const Complex& y, const Complex& there) const {
    const Quad turned = joined(Pair{-1, 1}, Pair{-1, 1}) * swapped(twice(&there));
    const Quad current = y.real() * twice(&there) + y.imag() * turned;
    return straight_ * current + crossed_ * swapped(current);
  }

 private:
  Quad straight_, crossed_;
};

// A held unknown's equation becomes a row of the identity. The diagonal is that of `own_block`.
void assemble_jacobian(const Admittances& network, const Complex* voltage, const Held* held,
                       BlockMatrix& jacobian) {
  static constexpr std::array<Block, 4> kKept{{{1, 1, 1, 1}, {0, 1, 0, 1}, {1, 0, 1, 0}, {0, 0, 0, 0}}};
  static constexpr std::array<Block, 4> kHeld{{{0, 0, 0, 0}, {1, 0, 0, 0}, {0, 0, 0, 1}, {1, 0, 0, 1}}};
  const int* const start = jacobian.pattern->neighbours.start.data();
  const int* const column = jacobian.pattern->neighbours.column.data();
  const Complex* const admittance = network.off_diagonal.data();
  const Complex* const self = network.diagonal.data();
  Block* const diagonal = jacobian.diagonal.data();
  Block* const off_diagonal = jacobian.off_diagonal.data();

  const Quad by_angle_negated = joined(Pair{-1, -1}, Pair{1, 1});
  for (int i = 0, size = jacobian.pattern->size; i < size; ++i) {
    const Held equations = held ? held[i] : 0;
    const JacobianRow row(pair(voltage[i]), load(kKept[equations]));

    Quad sum{};
    for (std::ptrdiff_t k = start[i], end = start[i + 1]; k < end; ++k) {
      const Quad coupling = row.block(admittance[k], voltage[column[k]]);
      store(off_diagonal[k], coupling);
      sum = sum + coupling;
    }
    const Quad own = row.block(self[i], voltage[i]);
    store(diagonal[i], load(kHeld[equations]) + own + by_angle_negated * (own + sum));
  }
}

// Each bus's residual times |V_earlier / V|^2.
void rescale_residual(const Equations& equations, const Complex* earlier, Pair* result) {
  const auto* __restrict now = reinterpret_cast<const double*>(equations.state.voltage.data());
  const auto* __restrict then = reinterpret_cast<const double*>(earlier);
  const auto* __restrict residual = reinterpret_cast<const double*>(equations.residual.data());
  auto* __restrict scaled = reinterpret_cast<double*>(result);
  for (std::size_t k = 0, end = 2 * equations.state.voltage.size(); k < end; k += 2) {
    const double ratio =
        (then[k] * then[k] + then[k + 1] * then[k + 1]) / (now[k] * now[k] + now[k + 1] * now[k + 1]);
    scaled[k] = ratio * residual[k];
    scaled[k + 1] = ratio * residual[k + 1];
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
