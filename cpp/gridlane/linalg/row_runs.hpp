// A loop over sparse rows that unrolls the short ones. Only for *_kernels.cpp files.
#pragma once

#include <type_traits>

#include "gridlane/linalg/pattern.hpp"
#include "gridlane/parallel/target.hpp"

GRIDLANE_BEGIN_TARGET

// Calls visit(row, its first entry, its length) for each row, forwards (1) or backwards (-1). Short rows come
// in runs of one length (see Pattern), which is then a constant, so that their loops vanish.
template <int kWay, class Visit>
GRIDLANE_INLINE void for_each_row(const SparseRows& rows, const Visit& visit) {
  const int* const start = rows.start.data();
  const std::ptrdiff_t size = std::ssize(rows.start) - 1;
  const std::ptrdiff_t end = kWay > 0 ? size : -1;
  std::ptrdiff_t i = kWay > 0 ? 0 : size - 1;
  const auto run = [&](auto length) __attribute__((always_inline)) {
    for (; i != end && start[i + 1] - start[i] == length; i += kWay) visit(i, start[i], length);
  };
  while (i != end) {
    switch (const int length = start[i + 1] - start[i]) {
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
      default:
        visit(i, start[i], length);
        i += kWay;
    }
  }
}

GRIDLANE_END_TARGET
