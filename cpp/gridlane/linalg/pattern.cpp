#include "gridlane/linalg/pattern.hpp"

#include <algorithm>
#include <cassert>
#include <cstdint>
#include <limits>
#include <numeric>
#include <stdexcept>

#include "gridlane/linalg/ordering.hpp"

namespace gridlane {
namespace {

constexpr int kBlockBuses = 512;  // a bus takes under 1 kB in the lanes
constexpr std::size_t kMostEntries = std::numeric_limits<int>::max() / 2;

SparseRows with_lengths(const std::vector<int>& lengths) {
  SparseRows rows;
  rows.start.assign(lengths.size() + 1, 0);
  std::partial_sum(lengths.begin(), lengths.end(), rows.start.begin() + 1);
  rows.column.resize(rows.start.back());
  return rows;
}

// Each bus's distinct neighbours, in no order.
SparseRows adjacency(int size, std::span<const std::pair<int, int>> edges) {
  std::vector<int> lengths(size, 0);
  for (const auto& [from, to] : edges) {
    ++lengths[from];
    ++lengths[to];
  }
  SparseRows graph = with_lengths(lengths);
  std::vector<int> next = graph.start;
  for (const auto& [from, to] : edges) {
    graph.column[next[from]++] = to;
    graph.column[next[to]++] = from;
  }
  std::vector<int> seen_in(size, -1);
  int kept = 0;
  for (int i = 0; i < size; ++i) {
    seen_in[i] = i;
    for (int k = std::exchange(graph.start[i], kept); k < next[i]; ++k) {
      if (std::exchange(seen_in[graph.column[k]], i) != i) graph.column[kept++] = graph.column[k];
    }
  }
  graph.start[size] = kept;
  graph.column.resize(kept);
  return graph;
}

std::vector<int> inverse(const std::vector<int>& permutation) {
  std::vector<int> result(permutation.size());
  for (int i = 0; i < std::ssize(permutation); ++i) result[permutation[i]] = i;
  return result;
}

// The entries of the lower factor, row by row, with the buses numbered by their `turn`.
struct Fill {
  struct Entry {
    int row, column;
    bool in_matrix;
  };

  Fill(std::span<const std::pair<int, int>> edges, const std::vector<int>& turn) : parent(turn.size(), -1) {
    const auto ends = [&](int k) -> std::pair<int, int> {
      const int from = turn[edges[k].first];
      const int to = turn[edges[k].second];
      return {std::min(from, to), std::max(from, to)};
    };
    const SparseRows by_row = SparseRows::grouped(
        static_cast<int>(turn.size()), static_cast<int>(edges.size()), [&](int k) { return ends(k).second; });
    std::vector<int> seen_in(turn.size(), -1);
    std::vector<int> latest(turn.size());  // each column's last entry so far
    entries.reserve(2 * edges.size());
    // An edge fills its row along the path from its column up the tree.
    for (const int k : by_row.column) {
      const auto [first, i] = ends(k);
      if (first == i) continue;
      seen_in[i] = i;
      for (int j = first; seen_in[j] != i; j = parent[j]) {
        seen_in[j] = i;
        parent[j] = parent[j] < 0 ? i : parent[j];
        latest[j] = static_cast<int>(entries.size());
        Entry& entry = entries.emplace_back();
        entry.row = i;
        entry.column = j;
      }
      entries[latest[first]].in_matrix = true;
      if (entries.size() > kMostEntries) throw std::invalid_argument("the network is too densely meshed");
    }
  }

  std::vector<Entry> entries;
  std::vector<int> parent;  // in the elimination tree
};

// Packs whole subtrees into blocks. Returns each bus's block; the top of the tree gets the last number.
std::vector<int> assign_blocks(const std::vector<int>& parent, std::vector<int>& bounds) {
  const int size = static_cast<int>(parent.size());
  std::vector<int> subtree(size, 1);
  for (int i = 0; i < size; ++i) {
    if (parent[i] >= 0) subtree[parent[i]] += subtree[i];
  }
  std::vector<int> block(size, size);
  bounds = {0};
  for (int i = size - 1; i >= 0; --i) {
    if (subtree[i] > kBlockBuses) continue;
    if (parent[i] >= 0 && subtree[parent[i]] <= kBlockBuses) {
      block[i] = block[parent[i]];
      continue;
    }
    if (bounds.size() == 1 || bounds.back() - bounds.end()[-2] + subtree[i] > kBlockBuses) {
      bounds.push_back(bounds.back());
    }
    bounds.back() += subtree[i];
    block[i] = static_cast<int>(bounds.size()) - 2;
  }
  std::ranges::replace(block, size, static_cast<int>(bounds.size()) - 1);
  return block;
}

void stable_sort_by(std::vector<int>& order, const std::vector<int>& key) {
  std::vector<int> next(std::ranges::max(key) + 2, 0);
  for (const int value : key) ++next[value + 1];
  std::partial_sum(next.begin(), next.end(), next.begin());
  std::vector<int> sorted(order.size());
  for (const int item : order) sorted[next[key[item]]++] = item;
  order = std::move(sorted);
}

void move_to_the_end(std::vector<int>& order, std::span<const int> last) {
  std::vector<int> is_last(order.size(), 0);
  for (const int bus : last) is_last[bus] = 1;
  stable_sort_by(order, is_last);
}

// Each goes straight after the last of the buses that it waits for, where it adds the least fill.
void insert_extra_nodes(std::vector<int>& order, std::span<const ExtraNode> nodes) {
  std::vector<int> turn = inverse(order);
  for (const ExtraNode& node : nodes) {
    int latest = 0;
    for (const int bus : node.after) latest = std::max(latest, turn[bus]);
    order.push_back(static_cast<int>(turn.size()));
    turn.push_back(latest);
  }
  stable_sort_by(order, turn);
}

std::vector<std::pair<int, int>> with_extra_edges(int buses, std::span<const std::pair<int, int>> edges,
                                                  std::span<const ExtraNode> nodes) {
  std::vector<std::pair<int, int>> all(edges.begin(), edges.end());
  for (int k = 0; k < std::ssize(nodes); ++k) {
    for (const int bus : nodes[k].neighbours) all.emplace_back(buses + k, bus);
  }
  return all;
}

// From the upper factor: the lower one, and the matrix, whose entries `in_matrix` marks.
void mirror_entries(Pattern& pattern, const std::vector<std::uint8_t>& in_matrix) {
  const SparseRows& upper = pattern.upper;
  std::vector<int> next = pattern.lower.start;
  pattern.mirror.resize(upper.entries());
  pattern.couplings.resize(pattern.neighbours.entries() / 2 + 1);  // the last is only written to
  Pattern::Coupling* coupling = pattern.couplings.data();
  for (int i = 0; i < pattern.size; ++i) {
    for (int k = upper.start[i], end = upper.start[i + 1]; k < end; ++k) {
      const int j = upper.column[k];
      pattern.lower.column[pattern.mirror[k] = next[j]++] = i;
      *coupling = {.row = i, .column = j, .above = 0, .below = 0, .in_upper = k};
      coupling += in_matrix[k];
    }
  }
  pattern.couplings.pop_back();
  next = pattern.neighbours.start;
  for (Pattern::Coupling& link : pattern.couplings) {
    pattern.neighbours.column[link.above = next[link.row]++] = link.column;
    pattern.neighbours.column[link.below = next[link.column]++] = link.row;
  }
}

// A row's later columns all stand in its parent's row. So only those places need a search: where two of them
// meet, the parent's list has already.
void list_meetings(Pattern& pattern) {
  const SparseRows& upper = pattern.upper;
  const auto is_listed = [&](int row) { return upper.length(row) <= Pattern::kLongestListedRow; };
  std::vector<std::size_t> first(pattern.size + 1, 0);
  for (int i = 0; i < pattern.size; ++i) {
    const int length = upper.length(i);
    pattern.longest_row = std::max(pattern.longest_row, length);
    first[i + 1] = first[i] + (is_listed(i) ? length * (length - 1) / 2 : 0);
  }
  pattern.meetings.resize(first.back());
  int* const meetings = pattern.meetings.data();
  for (int i = pattern.size - 1; i >= 0; --i) {
    if (first[i] == first[i + 1]) continue;
    const int later = upper.length(i) - 1;
    const int parent = pattern.parent(i);
    const int* const in_parent = meetings + first[i];
    int* next = upper.find_later(upper.start[i], upper.start[i + 1], meetings + first[i]);
    for (int m = 0; m + 1 < later; ++m) {
      if (!is_listed(parent)) {
        next = upper.find_later(upper.start[i] + 1 + m, upper.start[i + 1], next);
        continue;
      }
      const int place = in_parent[m] - upper.start[parent];
      const int* const listed = meetings + first[parent] + place * (2 * upper.length(parent) - place - 1) / 2;
      for (int n = m + 1, after = in_parent[m] + 1; n < later; ++n) *next++ = listed[in_parent[n] - after];
    }
  }
}

}  // namespace

int SparseRows::find(int row, int wanted) const {
  // A bisection without branches: on rows this short, the library's spends its time on wrong guesses.
  int first = start[row];
  for (int count = length(row); count > 1; count -= count / 2)
    first += column[first + count / 2] <= wanted ? count / 2 : 0;
  assert(column[first] == wanted);
  return first;
}

std::shared_ptr<const Pattern> Pattern::made_like(std::shared_ptr<const Pattern> like, int buses,
                                                  std::span<const std::pair<int, int>> edges,
                                                  const OrderRules& rules) {
  const bool same = like && like->size == buses + std::ssize(rules.extra_nodes) &&
                    std::ranges::equal(like->edges_, edges) && std::ranges::equal(like->last_, rules.last) &&
                    std::ranges::equal(like->extra_nodes_, rules.extra_nodes);
  return same ? std::move(like) : std::make_shared<const Pattern>(buses, edges, rules);
}

Pattern::Pattern(int buses, std::span<const std::pair<int, int>> edges, const OrderRules& rules)
    : size(buses + static_cast<int>(rules.extra_nodes.size())),
      edges_(edges.begin(), edges.end()),
      last_(rules.last.begin(), rules.last.end()),
      extra_nodes_(rules.extra_nodes.begin(), rules.extra_nodes.end()) {
  std::vector<int> by_degree = minimum_degree_order(adjacency(buses, edges));
  if (!rules.last.empty()) move_to_the_end(by_degree, rules.last);
  std::vector<std::pair<int, int>> extended;
  if (size > buses) {
    insert_extra_nodes(by_degree, rules.extra_nodes);
    edges = extended = with_extra_edges(buses, edges, rules.extra_nodes);
  }
  const Fill fill(edges, inverse(by_degree));
  const std::vector<int>& tree = fill.parent;
  std::vector<int> left(size, 0);
  std::vector<int> right(size, 0);
  std::vector<int> degree(size, 0);
  for (const Fill::Entry& entry : fill.entries) {
    ++left[entry.row];
    ++right[entry.column];
    degree[entry.row] += entry.in_matrix;
    degree[entry.column] += entry.in_matrix;
  }

  // Any order that puts children before parents has the same fill. Within a block, go level by level and
  // by row length: neighbouring rows are then independent, and their loops end where the processor expects.
  std::vector<int> height(size, 0);
  for (int i = 0; i < size; ++i) {
    if (tree[i] >= 0) height[tree[i]] = std::max(height[tree[i]], height[i] + 1);
  }
  std::vector<int> block = assign_blocks(tree, blocks);
  std::vector<int> order(size);
  std::iota(order.begin(), order.end(), 0);
  for (const auto* key : {&degree, &left, &right, &height, &block}) stable_sort_by(order, *key);

  const auto reordered = [&](const std::vector<int>& values) {
    std::vector<int> result(size);
    for (int i = 0; i < size; ++i) result[i] = values[order[i]];
    return result;
  };
  file_row = reordered(by_degree);
  position = inverse(file_row);
  neighbours = with_lengths(reordered(degree));
  lower = with_lengths(reordered(left));
  upper = with_lengths(reordered(right));

  // The columns of a row of `upper` are its ancestors, so they keep their order.
  const std::vector<int> renamed = inverse(order);
  std::vector<int> next = upper.start;
  std::vector<std::uint8_t> in_matrix(upper.entries());
  for (const Fill::Entry& entry : fill.entries) {
    const int k = next[renamed[entry.column]]++;
    upper.column[k] = renamed[entry.row];
    in_matrix[k] = entry.in_matrix;
  }
  mirror_entries(*this, in_matrix);
  list_meetings(*this);
}

}  // namespace gridlane
