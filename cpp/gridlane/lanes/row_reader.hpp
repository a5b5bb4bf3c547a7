// The rows of a sparse matrix in sequence, as the sweeps read them. Only for *_kernels.cpp files.
//
// Rows are short and the sweeps are bound by the count of their instructions. So indices are stored in bytes,
// and one register then addresses an entry's column and its value.
#pragma once

#include <cstddef>
#include <vector>

#include "gridlane/linalg/pattern.hpp"
#include "gridlane/parallel/lanes.hpp"

GRIDLANE_BEGIN_TARGET

struct RowsInBytes {
  explicit RowsInBytes(const SparseRows& rows) : start(rows.start), column(rows.column) {
    for (int& entry : start) entry *= sizeof(int);
    for (int& bus : column) bus *= sizeof(Two<Floats>);
  }

  std::vector<int> start, column;
};

// From `row` on, or from the one before it down.
template <class Value, int kDirection = +1>
class RowReader {
 public:
  RowReader(const RowsInBytes& rows, const Value* values, int row)
      : start_(rows.start.data()), column_(rows.column.data()), values_(values), entry_(rows.start[row]) {}

  // Calls visit(value, x at its column) for each entry of the next row, which is `row`.
  template <class Real, class Visit>
  GRIDLANE_INLINE void read(std::ptrdiff_t row, const Two<Real>* x, const Visit& visit) {
    constexpr std::ptrdiff_t kStep = sizeof(int);
    for (const std::ptrdiff_t end = start_[row + (kDirection > 0)]; entry_ != end;) {
      const std::ptrdiff_t entry = kDirection > 0 ? entry_ : entry_ - kStep;
      visit(at<int>(values_, entry), at<Two<Floats>>(x, at<int>(column_, entry)));
      entry_ += kDirection * kStep;
      asm("" : "+r"(entry_));  // or the compiler derives a counter per array, and sets each up for every row
    }
  }

 private:
  // The element that lies `bytes` into an array of `Unit`.
  template <class Unit, class T>
  GRIDLANE_INLINE static const T& at(const T* array, std::ptrdiff_t bytes) {
    constexpr std::size_t kUnitBytes = sizeof(Unit);
    return *reinterpret_cast<const T*>(reinterpret_cast<const char*>(array) + sizeof(T) / kUnitBytes * bytes);
  }

  const int* start_;
  const int* column_;
  const Value* values_;
  std::ptrdiff_t entry_;
};

GRIDLANE_END_TARGET
