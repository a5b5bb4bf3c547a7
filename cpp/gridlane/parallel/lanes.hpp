// The lane types: one scenario per element. Only for *_kernels.cpp files.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#include "gridlane/parallel/target.hpp"

// What containers hold is laid out before the target begins. Their code is built for the baseline, and GCC
// fails on it if a structure was laid out for wider registers.
namespace gridlane::GRIDLANE_TARGET {

constexpr int kVectorBytes = GRIDLANE_VECTOR_BITS / 8;
constexpr int kLanes = kVectorBytes / 4;
constexpr int kHalfLanes = kLanes / 2;

using Floats = float __attribute__((vector_size(kVectorBytes)));       // kLanes of them
using Ints = std::int32_t __attribute__((vector_size(kVectorBytes)));  // kLanes; all bits set means true
using Doubles = double __attribute__((vector_size(kVectorBytes)));     // kHalfLanes
using LaneSet = std::uint32_t;                                         // bit l stands for lane l

// kLanes doubles.
struct alignas(kVectorBytes) Wide {
  Doubles low, high;

  [[nodiscard]] GRIDLANE_INLINE double get(int lane) const {
    double value = 0;
    std::memcpy(&value, reinterpret_cast<const char*>(this) + lane * sizeof value, sizeof value);
    return value;
  }
  GRIDLANE_INLINE void set(int lane, double value) {
    std::memcpy(reinterpret_cast<char*>(this) + lane * sizeof value, &value, sizeof value);
  }
};

// The two unknowns of a bus (angle, magnitude), its two equations (P, Q), or a complex number (re, im).
template <class Real>
struct alignas(kVectorBytes) Two {
  Real first, second;
};

// Lets a container hold bare vectors with their full alignment.
template <class Real>
struct alignas(kVectorBytes) One {
  Real value;
};

template struct One<Floats>;
template struct One<Ints>;
template struct One<Doubles>;
template struct Two<Floats>;
template struct Two<Doubles>;
template struct Two<Wide>;

}  // namespace gridlane::GRIDLANE_TARGET

GRIDLANE_BEGIN_TARGET

// GCC copies whole structures in narrower pieces, and a later load of a vector must then wait for them.
GRIDLANE_INLINE void store(Floats& target, Floats x) { target = x; }
GRIDLANE_INLINE void store(Doubles& target, Doubles x) { target = x; }
GRIDLANE_INLINE void store(Wide& target, const Wide& x) {
  target.low = x.low;
  target.high = x.high;
}
template <class Real>
GRIDLANE_INLINE void store(Two<Real>& target, const Two<Real>& x) {
  store(target.first, x.first);
  store(target.second, x.second);
}

GRIDLANE_INLINE Wide spread(double value) { return {value - Doubles{}, value - Doubles{}}; }
GRIDLANE_INLINE Wide operator+(const Wide& a, const Wide& b) { return {a.low + b.low, a.high + b.high}; }
GRIDLANE_INLINE Wide operator-(const Wide& a, const Wide& b) { return {a.low - b.low, a.high - b.high}; }
GRIDLANE_INLINE Wide operator*(const Wide& a, const Wide& b) { return {a.low * b.low, a.high * b.high}; }
GRIDLANE_INLINE Wide operator*(double a, const Wide& b) { return {a * b.low, a * b.high}; }
GRIDLANE_INLINE Wide operator-(double a, const Wide& b) { return {a - b.low, a - b.high}; }

#if GRIDLANE_VECTOR_BITS == 512
// The masked forms spare GCC a false warning about its own headers; they compile to the plain ones.
GRIDLANE_INLINE Floats narrow(const Wide& x) {
  return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_maskz_cvtpd_ps(0xFF, x.low)),
                            _mm512_maskz_cvtpd_ps(0xFF, x.high), 1);
}
GRIDLANE_INLINE Wide widen(Floats x) {
  return {_mm512_maskz_cvtps_pd(0xFF, _mm512_extractf32x8_ps(x, 0)),
          _mm512_maskz_cvtps_pd(0xFF, _mm512_extractf32x8_ps(x, 1))};
}
GRIDLANE_INLINE LaneSet lanes_where(Ints condition) { return _mm512_movepi32_mask(__m512i(condition)); }
#elif GRIDLANE_VECTOR_BITS == 256
GRIDLANE_INLINE Floats narrow(const Wide& x) {
  return _mm256_set_m128(_mm256_cvtpd_ps(x.high), _mm256_cvtpd_ps(x.low));
}
GRIDLANE_INLINE Wide widen(Floats x) {
  return {_mm256_cvtps_pd(_mm256_castps256_ps128(x)), _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1))};
}
GRIDLANE_INLINE LaneSet lanes_where(Ints condition) { return _mm256_movemask_ps(__m256(condition)); }
#elif defined(GRIDLANE_X86)
GRIDLANE_INLINE Floats narrow(const Wide& x) {
  return _mm_movelh_ps(_mm_cvtpd_ps(x.low), _mm_cvtpd_ps(x.high));
}
GRIDLANE_INLINE Wide widen(Floats x) { return {_mm_cvtps_pd(x), _mm_cvtps_pd(_mm_movehl_ps(x, x))}; }
GRIDLANE_INLINE LaneSet lanes_where(Ints condition) { return _mm_movemask_ps(__m128(condition)); }
#else
GRIDLANE_INLINE Floats narrow(const Wide& x) {
  return Floats{float(x.low[0]), float(x.low[1]), float(x.high[0]), float(x.high[1])};
}
GRIDLANE_INLINE Wide widen(Floats x) { return {Doubles{x[0], x[1]}, Doubles{x[2], x[3]}}; }
GRIDLANE_INLINE LaneSet lanes_where(Ints condition) {
  return (condition[0] & 1) | (condition[1] & 2) | (condition[2] & 4) | (condition[3] & 8);
}
#endif

// For code that is written once over both precisions.
GRIDLANE_INLINE Floats narrow(Floats x) { return x; }
GRIDLANE_INLINE Wide widen(const Wide& x) { return x; }
template <class Real, class Given>
GRIDLANE_INLINE Real as(const Given& x) {
  if constexpr (std::is_same_v<Real, Wide>) {
    return widen(x);
  } else {
    return narrow(x);
  }
}

// limit - x, with the digits that x has.
GRIDLANE_INLINE Floats short_of(double limit, Floats x) { return static_cast<float>(limit) - x; }
GRIDLANE_INLINE Floats short_of(double limit, const Wide& x) { return narrow(limit - x); }

GRIDLANE_INLINE Doubles square_root(Doubles x) {
  Doubles root{};
  for (int lane = 0; lane < kHalfLanes; ++lane) root[lane] = __builtin_sqrt(x[lane]);
  return root;
}
GRIDLANE_INLINE Wide square_root(const Wide& x) { return {square_root(x.low), square_root(x.high)}; }

GRIDLANE_INLINE Ints members(LaneSet lanes) {
  Ints bits{};
  for (int lane = 0; lane < kLanes; ++lane) bits[lane] = 1 << lane;
  return (bits & static_cast<std::int32_t>(lanes)) != 0;
}

// By masks: a vector that is read just after one of its elements was written has to wait for the cache.
GRIDLANE_INLINE void add_in_lane(Floats& x, int lane, double value) {
  x = members(1U << lane) ? x + static_cast<float>(value) : x;
}
GRIDLANE_INLINE void add_in_lane(Wide& x, int lane, double value) {
  Doubles index{};
  for (int k = 0; k < kHalfLanes; ++k) index[k] = k;
  x = {index == double(lane) ? x.low + value : x.low,
       index + kHalfLanes == double(lane) ? x.high + value : x.high};
}

GRIDLANE_INLINE bool all_zero(const Wide& x) { return lanes_where(Ints((x.low != 0) | (x.high != 0))) == 0; }

// max(largest, |x|). It compares bit patterns, where NaN ranks highest; a floating-point maximum drops NaN.
GRIDLANE_INLINE Floats larger_size(Floats largest, Floats x) {
  const Ints size = Ints(x) & std::numeric_limits<std::int32_t>::max();
  return Floats(size > Ints(largest) ? size : Ints(largest));
}

#ifdef __clang__
#define GRIDLANE_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define GRIDLANE_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < b){__VA_ARGS__})
#endif

// Interleaves the first (kHalf = 0) or second halves of two vectors.
template <int kHalf, int... kIndex>
GRIDLANE_INLINE Doubles interleave(Doubles a, Doubles b, std::integer_sequence<int, kIndex...> /*indices*/) {
  return GRIDLANE_SHUFFLE(a, b, (kHalf * kHalfLanes / 2 + kIndex / 2 + kIndex % 2 * kHalfLanes)...);
}

// Into the second-level cache.
template <class T>
GRIDLANE_INLINE void prefetch(const T& object) {
#pragma GCC unroll 4
  for (std::size_t byte = 0; byte < sizeof object; byte += 64)
    __builtin_prefetch(reinterpret_cast<const char*>(&object) + byte, 0, 2);
}

// While one lives, this thread flushes subnormal numbers to zero. Far from a disturbance, single-precision
// steps underflow, and x86 processors take a hundred cycles over each subnormal.
class [[maybe_unused]] FlushSubnormals {
#ifdef GRIDLANE_X86
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | kFlushAndTreatAsZero); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }
  FlushSubnormals(const FlushSubnormals&) = delete;
  FlushSubnormals& operator=(const FlushSubnormals&) = delete;

 private:
  static constexpr unsigned kFlushAndTreatAsZero = 0x8040;
  unsigned saved_ = _mm_getcsr();
#endif
};

GRIDLANE_END_TARGET
