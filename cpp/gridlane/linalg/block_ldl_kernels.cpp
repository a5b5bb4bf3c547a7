// Elimination and substitution on 4x4 blocks: a vector is one column of a block.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <utility>

#include "gridlane/linalg/block_ldl.hpp"
#include "gridlane/linalg/block_vector.hpp"
#include "gridlane/parallel/threads.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

using Entries = std::array<double, 16>;  // of a block, by columns

#if GRIDLANE_VECTOR_BITS > 128
GRIDLANE_INLINE Quad four_at(const double* values) { return _mm256_loadu_pd(values); }
GRIDLANE_INLINE void put_four(double* values, Quad x) { _mm256_storeu_pd(values, x); }
#else
GRIDLANE_INLINE Quad four_at(const double* values) {
  return {Pair{values[0], values[1]}, Pair{values[2], values[3]}};
}
GRIDLANE_INLINE void put_four(double* values, const Quad& x) { std::memcpy(values, &x, sizeof x); }
#endif

// The sum of each one's four entries.
GRIDLANE_INLINE Pair sums_of(const Quad& x, const Quad& y) {
  const Pair of_x = left_of(x) + right_of(x);
  const Pair of_y = left_of(y) + right_of(y);
  return Pair{of_x[0], of_y[0]} + Pair{of_x[1], of_y[1]};
}

// A block in registers, to stand on the left of products.
struct Columns {
  GRIDLANE_INLINE explicit Columns(const double* block)
      : a(four_at(block)), b(four_at(block + 4)), c(four_at(block + 8)), d(four_at(block + 12)) {}

  // With the vector x[0], x[stride], ...: a column of a block at a stride of 1, and a row at 4.
  [[nodiscard]] GRIDLANE_INLINE Quad times(const double* x, int stride = 1) const {
    return (x[0] * a + x[stride] * b) + (x[2 * stride] * c + x[3 * stride] * d);
  }
  GRIDLANE_INLINE void subtract_from(double* target, const double* x, int stride = 1) const {
    put_four(target, four_at(target) - x[0] * a - x[stride] * b - x[2 * stride] * c - x[3 * stride] * d);
  }

  Quad a, b, c, d;
};

// target -= left right'.
GRIDLANE_INLINE void subtract_outer(double* target, const Columns& left, const double* right) {
  for (int c = 0; c < 4; ++c) left.subtract_from(target + 4 * c, right + c, 4);
}

// The signs of the pivots and their product, which is kept in range without a logarithm for each.
class PivotTally {
 public:
  GRIDLANE_INLINE void add(double determinant) {
    negative_ += determinant < 0;  // a 2x2 pivot always has one eigenvalue of each sign
    product_ *= std::abs(determinant);
    if (product_ > 1e-100 && product_ < 1e100) [[likely]]
      return;
    logarithm_ += std::log(product_);
    product_ = 1;
  }
  [[nodiscard]] Inertia total() const { return {negative_, logarithm_ + std::log(product_)}; }

 private:
  int negative_ = 0;
  double product_ = 1, logarithm_ = 0;
};

// M' A M = E by Bunch and Parlett's complete pivoting, where E has pivots of 1x1 and 2x2. So inv(A) = M N',
// with N = M inv(E). A neighbour B must be multiplied by the two in turn: with a stiff constraint in both A
// and B, B inv(A) B' would lose twice as many digits through the inverse itself.
struct Pivot {
  GRIDLANE_INLINE Pivot(const double* block, PivotTally& tally) {
    constexpr double kGrowthBalance = 0.6404;  // (1 + sqrt(17)) / 8
    Entries a;
    for (int c = 0; c < 4; ++c) {
      for (int r = 0; r < 4; ++r) a[4 * c + r] = block[4 * std::min(r, c) + std::max(r, c)];
    }
    std::array<int, 4> left{0, 1, 2, 3};  // the columns that are not pivots yet
    for (int count = 4; count > 0;) {
      int single = 0, first = 0, second = 0;  // places in `left`
      double on_diagonal = 0, off_diagonal = 0;
      for (int i = 0; i < count; ++i) {
        if (const double size = std::abs(a[5 * left[i]]); size > on_diagonal) on_diagonal = size, single = i;
        for (int j = 0; j < i; ++j) {
          if (const double size = std::abs(a[4 * left[j] + left[i]]); size > off_diagonal)
            off_diagonal = size, first = j, second = i;
        }
      }
      if (on_diagonal >= kGrowthBalance * off_diagonal) {
        const int p = std::exchange(left[single], left[count - 1]);
        take_single(a, p, std::span(left).first(--count), tally);
      } else {
        const int q = std::exchange(left[second], left[count - 1]);
        const int p = std::exchange(left[first], left[count - 2]);
        take_pair(a, p, q, std::span(left).first(count -= 2), tally);
      }
    }
  }

  Entries m{1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1};
  Entries n;

 private:
  GRIDLANE_INLINE void take_single(Entries& a, int p, std::span<const int> others, PivotTally& tally) {
    tally.add(a[5 * p]);
    const double inverse = 1 / a[5 * p];
    const Quad a_p = inverse * four_at(&a[4 * p]);
    const Quad n_p = inverse * four_at(&m[4 * p]);
    put_four(&n[4 * p], n_p);
    for (const int c : others) {
      const double factor = a[4 * p + c];
      put_four(&a[4 * c], four_at(&a[4 * c]) - factor * a_p);
      put_four(&m[4 * c], four_at(&m[4 * c]) - factor * n_p);
    }
  }

  GRIDLANE_INLINE void take_pair(Entries& a, int p, int q, std::span<const int> others, PivotTally& tally) {
    const double determinant = a[5 * p] * a[5 * q] - a[4 * p + q] * a[4 * p + q];
    tally.add(determinant);
    const double inverse = 1 / determinant;
    const double pp = a[5 * q] * inverse, pq = -a[4 * p + q] * inverse, qq = a[5 * p] * inverse;
    const Quad a_p = pp * four_at(&a[4 * p]) + pq * four_at(&a[4 * q]);
    const Quad a_q = pq * four_at(&a[4 * p]) + qq * four_at(&a[4 * q]);
    const Quad n_p = pp * four_at(&m[4 * p]) + pq * four_at(&m[4 * q]);
    const Quad n_q = pq * four_at(&m[4 * p]) + qq * four_at(&m[4 * q]);
    put_four(&n[4 * p], n_p);
    put_four(&n[4 * q], n_q);
    for (const int c : others) {
      const double by_p = a[4 * p + c], by_q = a[4 * q + c];
      put_four(&a[4 * c], four_at(&a[4 * c]) - by_p * a_p - by_q * a_q);
      put_four(&m[4 * c], four_at(&m[4 * c]) - by_p * n_p - by_q * n_q);
    }
  }
};

// target = left right'.
GRIDLANE_INLINE void put_outer(double* target, const Columns& left, const double* right) {
  for (int c = 0; c < 4; ++c) put_four(target + 4 * c, left.times(right + c, 4));
}

}  // namespace

// Node by node: with the column B below a pivot A, L = B inv(A), and the later nodes lose L B'.
Inertia eliminate_symmetric(const Pattern& pattern, SymmetricBlocks& matrix) {
  const int* const start = pattern.upper.start.data();
  const int* const column = pattern.upper.column.data();
  const int* listed = pattern.meetings.data();
  std::vector<int> unlisted(pattern.longest_row);
  std::vector<Entries> unscaled(pattern.longest_row);
  Block4* const diagonal = matrix.diagonal.data();
  Block4* const lower = matrix.lower.data();

  PivotTally tally;
  for (int i = 0; i < pattern.size; ++i) {
    const Pivot pivot(diagonal[i].data(), tally);
    put_outer(diagonal[i].data(), Columns(pivot.m.data()), pivot.n.data());
    const std::ptrdiff_t first = start[i];
    const std::ptrdiff_t end = start[i + 1];
    for (std::ptrdiff_t k = first; k < end; ++k) {
      double* const original = unscaled[k - first].data();
      Columns block(lower[k].data());
      for (int c = 0; c < 4; ++c) put_four(original + 4 * c, four_at(lower[k].data() + 4 * c));
      const double* const m = pivot.m.data();
      const Quad a = block.times(m), b = block.times(m + 4), c = block.times(m + 8), d = block.times(m + 12);
      block.a = a, block.b = b, block.c = c, block.d = d;
      put_outer(lower[k].data(), block, pivot.n.data());
      subtract_outer(diagonal[column[k]].data(), Columns(lower[k].data()), original);
    }
    const bool is_long = end - first > Pattern::kLongestListedRow;
    if (is_long) checkpoint();
    for (std::ptrdiff_t k = first; k + 1 < end; ++k) {
      const int* meeting = is_long ? unlisted.data() : std::exchange(listed, listed + (end - k - 1));
      if (is_long) pattern.upper.find_later(k, end, unlisted.data());
      const double* const original = unscaled[k - first].data();
      for (std::ptrdiff_t j = k + 1; j < end; ++j, ++meeting)
        subtract_outer(lower[*meeting].data(), Columns(lower[j].data()), original);
    }
  }
  return tally.total();
}

void substitute_symmetric(const Pattern& pattern, const SymmetricBlocks& factors, Vector4* x) {
  const int* const start = pattern.upper.start.data();
  const int* const column = pattern.upper.column.data();
  const Block4* const lower = factors.lower.data();
  for (int i = 0; i < pattern.size; ++i) {
    const std::array<double, 4> known{x[i].data()[0], x[i].data()[1], x[i].data()[2], x[i].data()[3]};
    for (std::ptrdiff_t k = start[i], end = start[i + 1]; k < end; ++k)
      Columns(lower[k].data()).subtract_from(x[column[k]].data(), known.data());
    put_four(x[i].data(), Columns(factors.diagonal[i].data()).times(known.data()));
  }
  for (int i = pattern.size - 1; i >= 0; --i) {
    Quad a{}, b{}, c{}, d{};
    for (std::ptrdiff_t k = start[i], end = start[i + 1]; k < end; ++k) {
      const Columns block(lower[k].data());
      const Quad later = four_at(x[column[k]].data());
      a = a + block.a * later, b = b + block.b * later, c = c + block.c * later, d = d + block.d * later;
    }
    put_four(x[i].data(), four_at(x[i].data()) - joined(sums_of(a, b), sums_of(c, d)));
  }
}

GRIDLANE_END_TARGET
