// Complex numbers in the lanes. Only for *_kernels.cpp files.
#pragma once

#include <complex>

#include "gridlane/parallel/lanes.hpp"

GRIDLANE_BEGIN_TARGET

GRIDLANE_INLINE Two<Wide> product(const std::complex<double>& y, const Two<Wide>& x) {
  return {y.real() * x.first - y.imag() * x.second, y.real() * x.second + y.imag() * x.first};
}

// sum + y x
GRIDLANE_INLINE Two<Wide> plus_product(const Two<Wide>& sum, const std::complex<double>& y,
                                       const Two<Wide>& x) {
  return {sum.first + y.real() * x.first - y.imag() * x.second,
          sum.second + y.real() * x.second + y.imag() * x.first};
}
template <class Real>
GRIDLANE_INLINE Two<Real> plus_product(const Two<Real>& sum, const Two<Real>& y, const Two<Real>& x) {
  return {sum.first + y.first * x.first - y.second * x.second,
          sum.second + y.first * x.second + y.second * x.first};
}

// power - v conj(current)
template <class Real>
GRIDLANE_INLINE Two<Real> less_power(const Two<Real>& power, const Two<Real>& v, const Two<Real>& current) {
  return {power.first - v.first * current.first - v.second * current.second,
          power.second - v.second * current.first + v.first * current.second};
}

// Re(a conj(b))
template <class Real>
GRIDLANE_INLINE Real inner(const Two<Real>& a, const Two<Real>& b) {
  return a.first * b.first + a.second * b.second;
}

GRIDLANE_END_TARGET
