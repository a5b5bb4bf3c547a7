// The loops of a single power flow.
#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>

#include "gridlane/linalg/block_vector.hpp"
#include "gridlane/powerflow/equations.hpp"

GRIDLANE_BEGIN_TARGET

GRIDLANE_INLINE Pair pair(const Complex& z) { return Pair{z.real(), z.imag()}; }
GRIDLANE_INLINE Pair larger(Pair a, Pair b) { return a > b ? a : b; }

GRIDLANE_INLINE Quad two(const Complex* z, std::ptrdiff_t first, std::ptrdiff_t second) {
  return joined(pair(z[first]), pair(z[second]));
}

Mismatch power_mismatch(Equations& equations, const Complex* wanted) {
  const Model& model = *equations.model;
  const Complex* const admittance = equations.admittances().off_diagonal.data();
  const Complex* const row_sum = equations.admittances().row_sum.data();
  const Complex* const voltage = equations.state.voltage.data();
  const Held* const held = equations.held.data();
  Complex* const supplied = equations.supplied.data();
  Pair* const residual = equations.residual.data();

  Pair* const current = residual;  // through the series admittances; the residual then takes its place
  std::fill_n(current, model.size(), Pair{});
  for (const Pattern::Coupling& link : model.grid->pattern.couplings) {
    const std::ptrdiff_t i = link.row, j = link.column, above = link.above, below = link.below;
    const Quad flows = product(two(admittance, above, below), twice(voltage + j) - twice(voltage + i));
    current[i] += left_of(flows);
    current[j] -= right_of(flows);
  }

  static constexpr PairBits kFree[]{{-1, -1}, {0, -1}, {-1, 0}, {0, 0}};  // NOLINT(modernize-avoid-c-arrays)
  Quad largest_of_two{};
  Quad squares_of_two{};
  std::ptrdiff_t i = 0;
  for (const std::ptrdiff_t size = model.size(); i + 1 < size; i += 2) {
    const Quad own = load_two(voltage + i);
    const Quad power = times_conjugate(own, load_two(current + i) + product(load_two(row_sum + i), own));
    const Quad gap =
        masked(load_two(wanted + i) - power, joined(Pair(kFree[held[i]]), Pair(kFree[held[i + 1]])));
    store_two(supplied + i, power);
    store_two(residual + i, gap);
    largest_of_two = larger(largest_of_two, gap * gap);
    squares_of_two = squares_of_two + gap * gap;
  }
  Pair largest = larger(left_of(largest_of_two), right_of(largest_of_two));
  Pair squares = left_of(squares_of_two) + right_of(squares_of_two);
  if (i < model.size()) {
    supplied[i] = voltage[i] * std::conj(Complex(current[i][0], current[i][1]) + row_sum[i] * voltage[i]);
    const auto gap = residual[i] = Pair(PairBits(pair(wanted[i] - supplied[i])) & kFree[held[i]]);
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
  for (i = 0; i < model.size(); ++i) {
    const double size = std::max(std::abs(residual[i][0]), std::abs(residual[i][1]));
    if (size > model.rounding_floor[i]) above_floor = std::max(above_floor, size);
  }
  return {most, above_floor, sum};
}

// A held unknown's equation becomes a row of the identity. The blocks are `coupling_block` and `own_block`.
void assemble_jacobian(const Admittances& network, const Complex* voltage, const Held* held,
                       BlockMatrix& jacobian) {
  static constexpr std::array<Block, 4> kKept{{{1, -1, 1, 1}, {0, -1, 0, 1}, {1, 0, 1, 0}, {0, 0, 0, 0}}};
  static constexpr std::array<Block, 4> kHeld{{{0, 0, 0, 0}, {1, 0, 0, 0}, {0, 0, 0, 1}, {1, 0, 0, 1}}};
  const Complex* const admittance = network.off_diagonal.data();
  const Complex* const self = network.diagonal.data();
  Block* const diagonal = jacobian.diagonal.data();
  Block* const off_diagonal = jacobian.off_diagonal.data();

  for (int i = 0, size = jacobian.pattern->size; i < size; ++i) {
    const Held equations = held ? held[i] : 0;
    const Quad own = joined(Pair{}, 2 * squared(voltage[i]) * Pair{1, -1} * pair(self[i]));
    store(diagonal[i], load(kHeld[equations]) + load(kKept[equations]) * own);
  }
  const Quad by_angle_negated = joined(Pair{-1, -1}, Pair{1, 1});
  for (const Pattern::Coupling& link : jacobian.pattern->couplings) {
    const std::ptrdiff_t i = link.row, j = link.column, above = link.above, below = link.below;
    const Quad ends = two(voltage, i, j);
    const Quad a = times_conjugate(ends, product(two(admittance, above, below), two(voltage, j, i)));
    const Quad first = load(kKept[held ? held[i] : 0]) * picked<1, 0, 0, 1>(a);
    const Quad second = load(kKept[held ? held[j] : 0]) * picked<3, 2, 2, 3>(a);
    store(off_diagonal[above], first);
    store(off_diagonal[below], second);
    store(diagonal[i], load(diagonal[i]) + by_angle_negated * first);
    store(diagonal[j], load(diagonal[j]) + by_angle_negated * second);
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

// tan(angle / 2) by Pade's fraction, which gives the angle to 3e-5 at worst, and unlike the library's becomes
// vector code.
GRIDLANE_INLINE double tangent_of_half(double angle) {
  constexpr double kTurn = 2 * std::numbers::pi;
  constexpr double kRounder = 0x1.8p52;  // a sum with this has no fraction
  const double half = (angle - kTurn * ((angle * (1 / kTurn) + kRounder) - kRounder)) / 2;
  const double square = half * half;
  return half * (945 + square * (square - 105)) / (945 + square * (15 * square - 420));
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
    if (large > 0) {
      for (std::size_t i = 0; i < count; ++i) tangents[i] = tangent_of_half(length * steps[2 * i]);
    }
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
