// What lets the feeder's kernels be written once for both precisions. Only for *_kernels.cpp files.
#pragma once

#include <complex>
#include <cstring>
#include <type_traits>

#include "gridlane/linalg/lane_substitution.hpp"
#include "gridlane/linalg/row_runs.hpp"
#include "gridlane/parallel/lanes.hpp"
#include "gridlane/parallel/memory.hpp"

#define GRIDLANE_BEGIN_THREEPHASE                   \
  GRIDLANE_ENABLE                                   \
  namespace gridlane::threephase::GRIDLANE_TARGET { \
  using namespace gridlane::GRIDLANE_TARGET;

GRIDLANE_BEGIN_THREEPHASE

// `Real` is Floats or Doubles. `Exact` holds the same lanes in double precision.
template <class Real>
using ScalarOf = std::conditional_t<sizeof(Real{}[0]) == sizeof(float), float, double>;
template <class Real>
using ExactOf = std::conditional_t<sizeof(Real{}[0]) == sizeof(float), Wide, Doubles>;
template <class Real>
constexpr int kLanesOf = sizeof(Real) / sizeof(ScalarOf<Real>);

GRIDLANE_INLINE Wide to_exact(Floats x) { return widen(x); }
GRIDLANE_INLINE Doubles to_exact(Doubles x) { return x; }
GRIDLANE_INLINE Floats from_exact(const Wide& x) { return narrow(x); }
GRIDLANE_INLINE Doubles from_exact(Doubles x) { return x; }

template <class Exact>
GRIDLANE_INLINE double lane_of(const Exact& x, int lane) {
  double value = 0;
  std::memcpy(&value, reinterpret_cast<const char*>(&x) + lane * sizeof value, sizeof value);
  return value;
}
template <class Exact>
GRIDLANE_INLINE void set_lane(Exact& x, int lane, double value) {
  std::memcpy(reinterpret_cast<char*>(&x) + lane * sizeof value, &value, sizeof value);
}

template <class Real>
GRIDLANE_INLINE Real all_lanes(double value) {
  if constexpr (std::is_same_v<Real, Wide>) {
    return spread(value);
  } else {
    return static_cast<ScalarOf<Real>>(value) - Real{};
  }
}

template <class Mask>
GRIDLANE_INLINE bool any_lane(Mask condition) {
  return lanes_where(Ints(condition)) != 0;
}

// Where `a` is NaN, these give `b`.
template <class Real>
GRIDLANE_INLINE Real larger_of(Real a, Real b) {
  return a > b ? a : b;
}
template <class Real>
GRIDLANE_INLINE Real smaller_of(Real a, Real b) {
  return a < b ? a : b;
}

GRIDLANE_INLINE Doubles inverse_of(Doubles x) { return 1 / x; }
GRIDLANE_INLINE Wide inverse_of(const Wide& x) { return {1 / x.low, 1 / x.high}; }

GRIDLANE_INLINE Floats root_of(Floats x) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
  return x;
}
GRIDLANE_INLINE Doubles root_of(Doubles x) {
  for (int lane = 0; lane < kHalfLanes; ++lane) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

template <class Real>
GRIDLANE_INLINE Two<Real> operator+(const Two<Real>& a, const Two<Real>& b) {
  return {a.first + b.first, a.second + b.second};
}
template <class Real>
GRIDLANE_INLINE Two<Real> operator-(const Two<Real>& a, const Two<Real>& b) {
  return {a.first - b.first, a.second - b.second};
}

template <class Real, class Scalar>
GRIDLANE_INLINE Two<Real> phasor(const std::complex<Scalar>& z) {
  return {all_lanes<Real>(z.real()), all_lanes<Real>(z.imag())};
}

// Re(a conj(b))
template <class Real>
GRIDLANE_INLINE Real real_product(const Two<Real>& a, const Two<Real>& b) {
  return a.first * b.first + a.second * b.second;
}

template <class Scalar, class Real>
GRIDLANE_INLINE void add_product(Two<Real>& sum, const std::complex<Scalar>& y, const Two<Real>& x) {
  sum.first = sum.first + y.real() * x.first - y.imag() * x.second;
  sum.second = sum.second + y.real() * x.second + y.imag() * x.first;
}

GRIDLANE_END_TARGET
