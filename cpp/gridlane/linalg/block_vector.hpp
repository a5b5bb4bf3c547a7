// A 2x2 block as one vector, (a, c, b, d), for kernels that solve one scenario. Only for *_kernels.cpp files.
#pragma once

#include <cstring>

#include "gridlane/linalg/block_matrix.hpp"
#include "gridlane/parallel/target.hpp"

GRIDLANE_BEGIN_TARGET

using PairBits = std::int64_t __attribute__((vector_size(sizeof(Pair))));

// twice: (x0, x1, x0, x1). swapped: (x1, x0, x3, x2). top_row: (x0, x0, x2, x2). bottom_row: (x1, x1, x3,
// x3). `product` and `times_conjugate` take a vector as two complex numbers.
#if GRIDLANE_VECTOR_BITS > 128
using Quad = double __attribute__((vector_size(32)));

GRIDLANE_INLINE Quad joined(Pair left, Pair right) { return _mm256_set_m128d(right, left); }
GRIDLANE_INLINE Pair left_of(Quad x) { return _mm256_castpd256_pd128(x); }
GRIDLANE_INLINE Pair right_of(Quad x) { return _mm256_extractf128_pd(x, 1); }
GRIDLANE_INLINE Quad twice(const void* pair) {
  return _mm256_broadcast_pd(static_cast<const __m128d*>(pair));
}
GRIDLANE_INLINE Quad swapped(Quad x) { return _mm256_permute_pd(x, 0b0101); }
GRIDLANE_INLINE Quad top_row(Quad x) { return _mm256_movedup_pd(x); }
GRIDLANE_INLINE Quad bottom_row(Quad x) { return _mm256_permute_pd(x, 0b1111); }
GRIDLANE_INLINE Quad each_twice(const Pair& x) { return _mm256_permute_pd(twice(&x), 0b1100); }
template <int kA, int kB, int kC, int kD>
GRIDLANE_INLINE Quad picked(Quad x) {
  return _mm256_permute4x64_pd(x, kA + 4 * kB + 16 * kC + 64 * kD);
}
GRIDLANE_INLINE Quad masked(Quad x, Quad bits) { return _mm256_and_pd(x, bits); }
GRIDLANE_INLINE Quad load_two(const void* pairs) {
  return _mm256_loadu_pd(static_cast<const double*>(pairs));
}
GRIDLANE_INLINE void store_two(void* pairs, Quad x) { _mm256_storeu_pd(static_cast<double*>(pairs), x); }
GRIDLANE_INLINE Quad product(Quad a, Quad b) {
  return _mm256_fmaddsub_pd(top_row(a), b, bottom_row(a) * swapped(b));
}
GRIDLANE_INLINE Quad times_conjugate(Quad a, Quad b) {
  return _mm256_fmsubadd_pd(top_row(b), a, bottom_row(b) * swapped(a));
}
GRIDLANE_INLINE Quad larger(Quad a, Quad b) { return a > b ? a : b; }
GRIDLANE_INLINE Quad load(const Block& block) { return _mm256_load_pd(&block.a); }
GRIDLANE_INLINE void store(Block& block, Quad x) { _mm256_store_pd(&block.a, x); }
#else
struct Quad {
  Pair left, right;
};

GRIDLANE_INLINE Quad operator+(const Quad& a, const Quad& b) { return {a.left + b.left, a.right + b.right}; }
GRIDLANE_INLINE Quad operator-(const Quad& a, const Quad& b) { return {a.left - b.left, a.right - b.right}; }
GRIDLANE_INLINE Quad operator*(const Quad& a, const Quad& b) { return {a.left * b.left, a.right * b.right}; }
GRIDLANE_INLINE Quad operator*(double a, const Quad& b) { return {a * b.left, a * b.right}; }
GRIDLANE_INLINE Quad joined(Pair left, Pair right) { return {left, right}; }
GRIDLANE_INLINE Pair left_of(const Quad& x) { return x.left; }
GRIDLANE_INLINE Pair right_of(const Quad& x) { return x.right; }
GRIDLANE_INLINE Quad twice(const void* pair) {
  Pair x;
  std::memcpy(&x, pair, sizeof x);
  return {x, x};
}
GRIDLANE_INLINE Quad swapped(const Quad& x) {
  return {Pair{x.left[1], x.left[0]}, Pair{x.right[1], x.right[0]}};
}
GRIDLANE_INLINE Quad top_row(const Quad& x) {
  return {Pair{x.left[0], x.left[0]}, Pair{x.right[0], x.right[0]}};
}
GRIDLANE_INLINE Quad bottom_row(const Quad& x) { return top_row(swapped(x)); }
GRIDLANE_INLINE Quad each_twice(Pair x) { return {Pair{x[0], x[0]}, Pair{x[1], x[1]}}; }
template <int kA, int kB, int kC, int kD>
GRIDLANE_INLINE Quad picked(const Quad& x) {
  const auto at = [&](int k) { return k < 2 ? x.left[k] : x.right[k - 2]; };
  return {Pair{at(kA), at(kB)}, Pair{at(kC), at(kD)}};
}
GRIDLANE_INLINE Quad masked(const Quad& x, const Quad& bits) {
  return {Pair(PairBits(x.left) & PairBits(bits.left)), Pair(PairBits(x.right) & PairBits(bits.right))};
}
GRIDLANE_INLINE Quad load_two(const void* pairs) {
  Quad x;
  std::memcpy(&x, pairs, sizeof x);
  return x;
}
GRIDLANE_INLINE void store_two(void* pairs, const Quad& x) { std::memcpy(pairs, &x, sizeof x); }
GRIDLANE_INLINE Quad product(const Quad& a, const Quad& b) {
  return top_row(a) * b + Quad{Pair{-1, 1}, Pair{-1, 1}} * bottom_row(a) * swapped(b);
}
GRIDLANE_INLINE Quad times_conjugate(const Quad& a, const Quad& b) {
  return top_row(b) * a + Quad{Pair{1, -1}, Pair{1, -1}} * bottom_row(b) * swapped(a);
}
GRIDLANE_INLINE Quad larger(const Quad& a, const Quad& b) {
  return {a.left > b.left ? a.left : b.left, a.right > b.right ? a.right : b.right};
}
GRIDLANE_INLINE Quad load(const Block& block) { return {Pair{block.a, block.c}, Pair{block.b, block.d}}; }
GRIDLANE_INLINE void store(Block& block, const Quad& x) {
  block = {x.left[0], x.left[1], x.right[0], x.right[1]};
}
#endif

GRIDLANE_END_TARGET
