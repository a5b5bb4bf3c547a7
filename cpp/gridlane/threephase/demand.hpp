// The powers of the loads and generators in each row of a study.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

namespace gridlane::threephase {

// Tables stand side by side, and each unit takes a multiple of one of their columns. So many loads can share
// one shape, and a generator's reactive power can follow its active power.
struct Demand {
  struct Table {
    const double* values;
    std::size_t rows;  // one row serves all
    int columns;

    [[nodiscard]] const double* row(std::size_t index) const {
      return values + (rows > 1 ? index * columns : 0);
    }
  };
  struct Feed {
    int column;
    double factor;
  };

  std::size_t rows = 0;
  std::vector<Table> tables;
  std::vector<Feed> p, q;  // by unit

  [[nodiscard]] int columns() const {
    int count = 0;
    for (const Table& table : tables) count += table.columns;
    return count;
  }

  [[nodiscard]] std::vector<double> row(std::size_t index) const {
    std::vector<double> values;
    for (const Table& table : tables)
      values.insert(values.end(), table.row(index), table.row(index) + table.columns);
    return values;
  }
};

}  // namespace gridlane::threephase
