// A loop over sparse rows that unrolls the short ones. Only for *_kernels.cpp files.
#pragma once

#include <type_traits>

#include "gridlane/linalg/pattern.hpp"
#include "gridlane/parallel/target.hpp"

GRIDLANE_BEGIN_TARGET

// Calls visit(row, its first entry, its length) for the rows of a range, in order or from the last down.
// Short rows come in runs of one length, which is then a constant, so that their loops vanish.
template <bool kDown, class Visit>
GRIDLANE_INLINE void for_each_row(const SparseRows& rows, int first, int end, const Visit& visit) {
  const int* const start = rows.start.data();
  const std::ptrdiff_t stop = kDown ? first - 1 : end;
  std::ptrdiff_t row = kDown ? end - 1 : first;
  const auto run = [&](auto length) __attribute__((always_inline)) {
    do {
      visit(row, std::ptrdiff_t{start[row]}, length);
      row += kDown ? -1 : 1;
    } while (row != stop && start[row + 1] - start[row] == length);
  };
  while (row != stop) {
    switch (const int length = start[row + 1] - start[row]) {
      case 1:
        run(std::integral_constant<int, 1>{});
        break;
      case 2:
        run(std::integral_constant<int, 2>{});
        break;
      case 3:
        run(std::integral_constant<int, 3>{});
        break;
      case 4:
        run(std::integral_constant<int, 4>{});
        break;
      case 5:
        run(std::integral_constant<int, 5>{});
        break;
      case 6:
        run(std::integral_constant<int, 6>{});
        break;
      default:
        run(length);
    }
  }
}

GRIDLANE_END_TARGET
