// The order of elimination and the sparsity of the factors, found once per network.
#pragma once

#include <cstddef>
#include <memory>
#include <numeric>
#include <span>
#include <utility>
#include <vector>

namespace gridlane {

// Compressed rows: row i has the entries start[i] to start[i + 1], by ascending column.
struct SparseRows {
  std::vector<int> start;
  std::vector<int> column;

  [[nodiscard]] int entries() const { return static_cast<int>(column.size()); }
  [[nodiscard]] int length(int row) const { return start[row + 1] - start[row]; }
  [[nodiscard]] int find(int row, int wanted) const;
  [[nodiscard]] std::span<const int> row(int row) const {
    return std::span(column).subspan(start[row], length(row));
  }

  // Row r lists the items whose key is r. Those with a negative key are left out.
  template <class Key>
  static SparseRows grouped(int rows, int items, const Key& key) {
    SparseRows result{std::vector<int>(rows + 1, 0), {}};
    for (int item = 0; item < items; ++item) {
      if (key(item) >= 0) ++result.start[key(item)];
    }
    std::partial_sum(result.start.begin(), result.start.end(), result.start.begin());
    result.column.resize(result.start.back());
    for (int item = items - 1; item >= 0; --item) {
      if (key(item) >= 0) result.column[--result.start[key(item)]] = item;
    }
    return result;
  }

  // In an upper factor, the columns of a row are all joined to each other. For the entries after `k` and
  // before `end`, writes the entries where their columns stand in the row of k's column.
  int* find_later(std::ptrdiff_t k, std::ptrdiff_t end, int* found) const {
    for (int entry = start[column[k]]; ++k < end; *found++ = entry++) {
      while (column[entry] != column[k]) ++entry;
    }
    return found;
  }
};

// A row and column that is no bus. Its pivot may be zero until a connected set of buses has gone before it.
struct ExtraNode {
  bool operator==(const ExtraNode&) const = default;

  std::vector<int> neighbours, after;  // rows of the file
};

struct OrderRules {
  std::span<const int> last;  // rows of the file that are eliminated after all others; they may repeat
  std::span<const ExtraNode> extra_nodes;
};

// Inside the core, buses are numbered in the order of elimination.
struct Pattern {
  // `edges` join rows of the file's bus table; they may repeat.
  Pattern(int buses, std::span<const std::pair<int, int>> edges, const OrderRules& rules = {});

  // `like` itself if that was made of the same arguments, or else a new one. It may be null.
  static std::shared_ptr<const Pattern> made_like(std::shared_ptr<const Pattern> like, int buses,
                                                  std::span<const std::pair<int, int>> edges,
                                                  const OrderRules& rules);

  int size;                   // with the extra nodes, which count as rows after the file's own
  std::vector<int> position;  // of each row of the file
  std::vector<int> file_row;  // of each bus
  SparseRows neighbours;      // the matrix without its diagonal
  SparseRows lower, upper;    // the factors without their diagonals
  std::vector<int> mirror;    // for entry (i, j) of `upper`, entry (j, i) of `lower`

  // Each pair of neighbours once. A loop over these has no inner loop whose end could be guessed wrongly.
  struct Coupling {
    int row, column;   // the row comes first
    int above, below;  // the entries (row, column) and (column, row) of `neighbours`
    int in_upper;      // the entry (row, column) of `upper`
  };
  std::vector<Coupling> couplings;

  // `upper.find_later` of every entry, but for long rows, where that would take much memory.
  static constexpr int kLongestListedRow = 64;
  int longest_row = 0;
  std::vector<int> meetings;

  // Bounds of consecutive blocks of buses. Each holds whole subtrees of the elimination tree and fits in
  // cache. The buses from the last bound on are the top of the tree: a block touches only itself and them.
  std::vector<int> blocks;

  // In the elimination tree; -1 at a root.
  [[nodiscard]] int parent(int bus) const {
    return upper.length(bus) > 0 ? upper.column[upper.start[bus]] : -1;
  }

 private:
  std::vector<std::pair<int, int>> edges_;
  std::vector<int> last_;
  std::vector<ExtraNode> extra_nodes_;
};

}  // namespace gridlane
