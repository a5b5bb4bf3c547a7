// The dense factors of one matrix that grows by rows and columns. Only for *_kernels.cpp files.
//
// Here the lanes are not scenarios. They hold the rows and columns that are added together, or a stretch of
// one row.
#pragma once

#include <vector>

#include "gridlane/parallel/lanes.hpp"

GRIDLANE_BEGIN_TARGET

// A = L U, where L has a unit diagonal. There is no pivoting: every leading submatrix must be regular.
class GrowingLU {
 public:
  void clear() {
    start_.resize(1);
    inverse_pivot_.clear();
  }
  [[nodiscard]] int size() const { return static_cast<int>(inverse_pivot_.size()); }

  // Adds `count` rows and columns, at most one per lane. Lane t of `columns[i]` is entry (i, size() + t), and
  // of `rows[i]` entry (size() + t, i). Both are overwritten.
  void grow(int count, One<Floats>* columns, One<Floats>* rows) {
    const int old = size();
    for (int i = old; i < old + count; ++i) start_.push_back(start_.back() + 2 * vectors(i));
    if (std::ssize(entries_) < start_.back()) entries_.resize(start_.back());
    substitute<false>(old, columns);
    substitute<true>(old, rows);
    for (int i = old; i < old + count; ++i) {
      keep(rows, i - old, i, line<false>(i));
      keep(columns, i - old, i, line<true>(i));
      columns[i].value -= combination(line<false>(i), columns, 0, i);
      inverse_pivot_.push_back(1 / columns[i].value[i - old]);
      rows[i].value = (rows[i].value - combination(line<true>(i), rows, 0, i)) * inverse_pivot_[i];
    }
  }

  // x = inv(A) x, where x fills whole vectors and is zero beyond the matrix.
  void solve(One<Floats>* x) {
    for (int i = 1; i < size(); ++i) {
      const One<Floats>* const row = line<false>(i);
      Floats sum{};
      for (int v = 0; v < vectors(i); ++v) sum += row[v].value * x[v].value;
      add_in_lane(x[i / kLanes].value, i % kLanes, -sum_of_lanes(sum));
    }
    for (int i = size() - 1; i >= 0; --i) {
      const One<Floats>* const column = line<true>(i);
      const float unknown = element(x, i) * inverse_pivot_[i];
      for (int v = vectors(i) - 1; v >= 0; --v) x[v].value -= unknown * column[v].value;
    }
    for (int i = 0; i < size(); ++i) element(x, i) *= inverse_pivot_[i];
  }

  static int vectors(int length) { return (length + kLanes - 1) / kLanes; }
  static float& element(One<Floats>* values, int i) { return reinterpret_cast<float*>(values)[i]; }

 private:
  // Row i of L, or column i of U. Both end before the diagonal, and are filled up with zeros.
  template <bool kUpper>
  One<Floats>* line(int i) {
    return entries_.data() + start_[i] + (kUpper ? vectors(i) : 0);
  }

  // x = inv(L) x or inv(U') x, over the first `length` lines. Several lines at a time share each load of x.
  template <bool kUpper>
  void substitute(int length, One<Floats>* x) {
    constexpr int kTogether = 8;
    int first = 0;
    for (; first + kTogether <= length; first += kTogether) {
      const float* weights[kTogether];  // NOLINT(modernize-avoid-c-arrays)
      Floats sums[kTogether];  // NOLINT(modernize-avoid-c-arrays): std::array would drop the alignment
      for (int k = 0; k < kTogether; ++k) {
        weights[k] = &element(line<kUpper>(first + k), 0);
        sums[k] = x[first + k].value;
      }
      for (std::ptrdiff_t j = 0; j < first; ++j) {
#pragma GCC unroll 8
        for (int k = 0; k < kTogether; ++k) sums[k] -= weights[k][j] * x[j].value;
      }
#pragma GCC unroll 8
      for (int k = 0; k < kTogether; ++k) finish<kUpper>(first + k, first, sums[k], x);
    }
    for (int i = first; i < length; ++i) finish<kUpper>(i, 0, x[i].value, x);
  }

  // Sets x[i], given `sum` with the terms before `first` already taken off.
  template <bool kUpper>
  GRIDLANE_INLINE void finish(int i, int first, Floats sum, One<Floats>* x) {
    sum -= combination(line<kUpper>(i), x, first, i);
    x[i].value = kUpper ? sum * inverse_pivot_[i] : sum;
  }

  GRIDLANE_INLINE static void keep(const One<Floats>* source, int lane, int length, One<Floats>* target) {
    if (length > 0) target[vectors(length) - 1].value = Floats{};
    for (int k = 0; k < length; ++k) element(target, k) = source[k].value[lane];
  }

  GRIDLANE_INLINE static Floats combination(One<Floats>* weights, const One<Floats>* terms, int begin,
                                            int end) {
    Floats even{};
    Floats odd{};
    for (; begin + 1 < end; begin += 2) {
      even += element(weights, begin) * terms[begin].value;
      odd += element(weights, begin + 1) * terms[begin + 1].value;
    }
    return begin < end ? even + odd + element(weights, begin) * terms[begin].value : even + odd;
  }

  std::vector<One<Floats>> entries_;
  std::vector<int> start_{0};  // of each row of L in `entries_`; the column of U follows it
  std::vector<float> inverse_pivot_;
};

GRIDLANE_END_TARGET
