// The branch model, which is MATPOWER's: an ideal transformer of ratio t = tap exp(j shift) at the from bus,
// then a series admittance y with half the charging b at each of its ends.
//
//     I_from = ((y + jb/2) / |t|^2 + y_from) V_from - y / conj(t) V_to
//     I_to   = -y / t V_from + (y + jb/2 + y_to) V_to
#pragma once

#include <complex>

namespace gridlane {

using Complex = std::complex<double>;

// std::norm takes a square root in some libraries.
inline double squared(Complex z) { return z.real() * z.real() + z.imag() * z.imag(); }
inline Complex each_times(Complex a, Complex b) { return {a.real() * b.real(), a.imag() * b.imag()}; }
inline Complex reciprocal(Complex z) { return std::conj(z) * (1 / squared(z)); }

// A smaller impedance, zero included, is a closed switch and gets this reactance. Its drop is far below
// any tolerance, and its flow still has seven digits.
constexpr double kSmallestImpedance = 1e-10;
constexpr double kSwitchReactance = 1e-9;

inline Complex at_least_a_switch(Complex impedance) {
  return squared(impedance) < kSmallestImpedance * kSmallestImpedance ? Complex(0, kSwitchReactance)
                                                                      : impedance;
}

struct BranchCircuit {
  Complex series;
  double charging;
  Complex from_shunt, to_shunt;  // at the buses themselves, outside the transformer
};

struct BranchAdmittance {
  Complex ff, ft, tf, tt;    // currents into the branch: I_from = ff V_from + ft V_to, and so on
  Complex from_sum, to_sum;  // ff + ft and tf + tt, free of the rounding of a huge admittance
};

inline BranchAdmittance branch_admittance(const BranchCircuit& branch, double tap, double shift) {
  const Complex inverse_ratio = shift == 0 ? 1 / tap : std::polar(1 / tap, -shift);
  const double inverse_square = squared(inverse_ratio);
  const Complex from_shunt = Complex(0, branch.charging / 2 * inverse_square) + branch.from_shunt;
  const Complex to_shunt = Complex(0, branch.charging / 2) + branch.to_shunt;
  return {.ff = branch.series * inverse_square + from_shunt,
          .ft = -branch.series * std::conj(inverse_ratio),
          .tf = -branch.series * inverse_ratio,
          .tt = branch.series + to_shunt,
          .from_sum = branch.series * (inverse_square - std::conj(inverse_ratio)) + from_shunt,
          .to_sum = branch.series * (1.0 - inverse_ratio) + to_shunt};
}

struct BranchFlow {
  Complex from, to;  // power into the branch at each end
};

inline BranchFlow branch_flow(const BranchAdmittance& branch, Complex from, Complex to) {
  return {from * std::conj(branch.from_sum * from + branch.ft * (to - from)),
          to * std::conj(branch.to_sum * to + branch.tf * (from - to))};
}

}  // namespace gridlane
