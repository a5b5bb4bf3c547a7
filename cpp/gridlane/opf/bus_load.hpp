// What a bus draws at a magnitude v, its shunt included: constant + current v + admittance v^2.
#pragma once

#include "gridlane/network/grid.hpp"

namespace gridlane::opf {

struct BusLoad {
  [[nodiscard]] Complex at(double v) const { return constant + v * (current + v * admittance); }
  [[nodiscard]] Complex slope(double v) const { return current + 2 * v * admittance; }

  void supply_reactive(const VoltageDependence& gain) {
    constant += Complex(0, gain.current + gain.admittance);
    current -= Complex(0, gain.current);
    admittance -= Complex(0, gain.admittance);
  }

  Complex constant, current, admittance;
};

// From the load at 1 p.u. of one of the grid's buses.
inline BusLoad split_load(const Grid& grid, int bus, Complex load) {
  const LoadShares shares = grid.load_shares.empty() ? LoadShares{} : grid.load_shares[bus];
  const auto part = [&](Complex share) {
    return Complex(load.real() * share.real(), load.imag() * share.imag());
  };
  return {load - part(shares.current) - part(shares.admittance), part(shares.current),
          part(shares.admittance) + std::conj(grid.buses[bus].shunt)};
}

}  // namespace gridlane::opf
