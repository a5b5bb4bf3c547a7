// Substitution with one set of factors and a right-hand side per lane. Only for *_kernels.cpp files.
#pragma once

#include "gridlane/linalg/border_factors.hpp"
#include "gridlane/parallel/lanes.hpp"

GRIDLANE_BEGIN_TARGET

template <class Scalar, class Real>
GRIDLANE_INLINE Two<Real> times(const BlockOf<Scalar>& m, const Two<Real>& x) {
  return {m.a * x.first + m.b * x.second, m.c * x.first + m.d * x.second};
}

template <class Scalar, class Real>
GRIDLANE_INLINE void subtract_product(Two<Real>& target, const BlockOf<Scalar>& m, const Two<Real>& x) {
  target.first = target.first - m.a * x.first - m.b * x.second;
  target.second = target.second - m.c * x.first - m.d * x.second;
}

// A triangular factor as bare pointers, which the compiler keeps in registers across a sweep.
template <class Scalar>
struct Triangle {
  Triangle(const SparseRows& rows, const std::vector<BlockOf<Scalar>>& blocks)
      : start(rows.start.data()), column(rows.column.data()), values(blocks.data()) {}

  // `sum` less row i times x.
  template <class Real>
  GRIDLANE_INLINE Two<Real> reduce(int i, Two<Real> sum, const Two<Real>* x) const {
    for (int k = start[i], end = start[i + 1]; k < end; ++k) subtract_product(sum, values[k], x[column[k]]);
    return sum;
  }

  // The same from the row's end. In U its first column has only just been found, and is then needed last.
  template <class Real>
  GRIDLANE_INLINE Two<Real> reduce_backward(int i, Two<Real> sum, const Two<Real>* x) const {
    for (int k = start[i + 1], first = start[i]; k-- > first;) subtract_product(sum, values[k], x[column[k]]);
    return sum;
  }

  const int* start;
  const int* column;
  const BlockOf<Scalar>* values;
};

// `own` less a bus's entry of the last column of U times its border's unknown.
GRIDLANE_INLINE Two<Floats> less_border(const BorderFactors::Entry& entry, const Two<Floats>& own,
                                        const Two<Floats>* x) {
  return {own.first - entry.first * x[entry.place].first, own.second - entry.second * x[entry.place].first};
}

// The borders' rows of x = inv(L) x, once the buses' are done. These are zero off `buses`.
inline void substitute_borders(const BorderFactors& borders, std::span<const int> buses, Two<Floats>* x) {
  for (const int bus : buses) {
    const BorderFactors::Entry& entry = borders.row[bus];
    x[entry.place].first -= entry.first * x[bus].first + entry.second * x[bus].second;
  }
  for (int k = 0; k < borders.count(); ++k) x[borders.row.size() + k].first *= borders.inverse_corner[k];
}

// x = inv(L) x
template <class Scalar, class Real>
void substitute_forward(const FactorsOf<Scalar>& factors, Two<Real>* x) {
  const Triangle<Scalar> lower(factors.pattern->lower, factors.lower);
  for (int i = 0, size = factors.pattern->size; i < size; ++i) {
    x[i] = times(factors.inverse_pivot[i], lower.reduce(i, x[i], x));
  }
}

// The same where x is zero off `buses`, which are paths to the root in their order.
inline void substitute_forward_along(const FactorsOf<float>& factors, std::span<const int> buses,
                                     Two<Floats>* x) {
  const SparseRows& upper = factors.pattern->upper;
  for (const int bus : buses) {
    const Two<Floats> own = times(factors.inverse_pivot[bus], x[bus]);
    store(x[bus], own);
    for (int k = upper.start[bus], end = upper.start[bus + 1]; k < end; ++k)
      subtract_product(x[upper.column[k]], factors.lower[factors.pattern->mirror[k]], own);
  }
}

// x = inv(U) x
template <class Scalar, class Real>
void substitute_backward(const FactorsOf<Scalar>& factors, Two<Real>* x) {
  const Triangle<Scalar> upper(factors.pattern->upper, factors.upper);
  for (int i = factors.pattern->size - 1; i >= 0; --i) x[i] = upper.reduce_backward(i, x[i], x);
}

GRIDLANE_END_TARGET
