// A change of a few rows of a block matrix: A + E V', where E's columns are unit vectors. Border k counts as
// the first equation and unknown of a bus k places after the last.
#pragma once

#include <vector>

#include "gridlane/linalg/block_matrix.hpp"

namespace gridlane {

struct RowChanges {
  struct Row {
    int bus, equation;
  };
  struct Entry {
    int row, bus;  // `row` counts in `rows`
    Pair value;
  };

  void clear() {
    rows.clear();
    entries.clear();
  }

  // Adds `value` to the two entries that `equation` of `bus` has at `other`.
  void add(int bus, int equation, int other, Pair value) {
    int row = 0;
    while (row < rank() && (rows[row].bus != bus || rows[row].equation != equation)) ++row;
    if (row == rank()) rows.push_back({bus, equation});
    entries.push_back({row, other, value});
  }

  [[nodiscard]] int rank() const { return static_cast<int>(rows.size()); }

  std::vector<Row> rows;
  std::vector<Entry> entries;
};

}  // namespace gridlane
