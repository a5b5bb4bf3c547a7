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

SparseRows with_lengths(const std::vector<int>& lengths) {
  SparseRows rows;
  rows.start.assign(lengths.size() + 1, 0);
  std::partial_sum(lengths.begin(), lengths.end(), rows.start.begin() + 1);
  rows.column.resize(rows.start.back());
  return rows;
}

// The symmetric graph under a new numbering, sorted and without repeats or loops.
SparseRows renumbered(const SparseRows& graph, const std::vector<int>& order,
                      const std::vector<int>& position) {
  const int size = static_cast<int>(order.size());
  std::vector<int> lengths(size);
  for (int i = 0; i < size; ++i) lengths[i] = graph.length(order[i]);
  SparseRows result = with_lengths(lengths);
  std::vector<int> next = result.start;
  for (int i = 0; i < size; ++i) {
    for (int k = graph.start[order[i]]; k < graph.start[order[i] + 1]; ++k) {
      result.column[next[position[graph.column[k]]]++] = i;
    }
  }
  return result;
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

// Calls visit(i, j) for every entry of the lower factor, row by row, and returns the elimination tree.
template <class Visit>
std::vector<int> walk_fill(const SparseRows& graph, int size, const Visit& visit) {
  std::vector<int> parent(size, -1);
  std::vector<int> seen_in(size, -1);
  for (int i = 0; i < size; ++i) {
    for (int k = graph.start[i]; k < graph.start[i + 1] && graph.column[k] < i; ++k) {
      for (int j = graph.column[k]; j != i && seen_in[j] != i; j = parent[j]) {
        seen_in[j] = i;
        if (parent[j] < 0) parent[j] = i;
        visit(i, j);
      }
    }
  }
  return parent;
}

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

void find_places(Pattern& pattern) {
  const SparseRows& neighbours = pattern.neighbours;
  const SparseRows& upper = pattern.upper;
  pattern.places.resize(neighbours.entries());
  std::vector<int> next = neighbours.start;  // of each row, the first entry without a place
  std::vector<int> entry_of(pattern.size);
  for (int i = 0; i < pattern.size; ++i) {
    for (int k = upper.start[i]; k < upper.start[i + 1]; ++k) entry_of[upper.column[k]] = k;
    for (int k = next[i]; k < neighbours.start[i + 1]; ++k) {
      const int j = neighbours.column[k];
      pattern.places[k] = 2 * entry_of[j];
      pattern.places[next[j]++] = 2 * pattern.mirror[entry_of[j]] + 1;
    }
  }
}

void list_meetings(Pattern& pattern) {
  const SparseRows& upper = pattern.upper;
  std::size_t count = 0;
  for (int i = 0; i < pattern.size; ++i) {
    const int length = upper.length(i);
    pattern.longest_row = std::max(pattern.longest_row, length);
    count += length > Pattern::kLongestListedRow ? 0 : length * (length - 1) / 2;
  }
  pattern.meetings.resize(count);
  int* next = pattern.meetings.data();
  for (int i = 0; i < pattern.size; ++i) {
    if (upper.length(i) > Pattern::kLongestListedRow) continue;
    for (int k = upper.start[i], end = upper.start[i + 1]; k + 1 < end; ++k)
      next = upper.find_later(k, end, next);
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

Pattern Pattern::made_like(const Pattern* like, int buses, std::span<const std::pair<int, int>> edges,
                           const OrderRules& rules) {
  const bool same = like && like->size == buses + std::ssize(rules.extra_nodes) &&
                    std::ranges::equal(like->edges_, edges) && std::ranges::equal(like->last_, rules.last) &&
                    std::ranges::equal(like->extra_nodes_, rules.extra_nodes);
  return same ? *like : Pattern(buses, edges, rules);
}

Pattern::Pattern(int buses, std::span<const std::pair<int, int>> edges, const OrderRules& rules)
    : size(buses + static_cast<int>(rules.extra_nodes.size())),
      edges_(edges.begin(), edges.end()),
      last_(rules.last.begin(), rules.last.end()),
      extra_nodes_(rules.extra_nodes.begin(), rules.extra_nodes.end()) {
  SparseRows graph = adjacency(buses, edges);
  std::vector<int> by_degree = minimum_degree_order(graph);
  if (!rules.last.empty()) move_to_the_end(by_degree, rules.last);
  if (size > buses) {
    insert_extra_nodes(by_degree, rules.extra_nodes);
    graph = adjacency(size, with_extra_edges(buses, edges, rules.extra_nodes));
  }
  const SparseRows ordered = renumbered(graph, by_degree, inverse(by_degree));

  std::vector<int> left(size, 0);
  std::vector<int> right(size, 0);
  std::int64_t fill = 0;
  const std::vector<int> tree = walk_fill(ordered, size, [&](int i, int j) {
    ++left[i];
    ++right[j];
    ++fill;
  });
  if (fill > std::numeric_limits<int>::max() / 2)
    throw std::invalid_argument("the network is too densely meshed");

  // Any order that puts children before parents has the same fill. Within a block, go level by level and
  // by row length: neighbouring rows are then independent, and their loops end where the processor expects.
  std::vector<int> height(size, 0);
  std::vector<int> degree(size);
  for (int i = 0; i < size; ++i) {
    if (tree[i] >= 0) height[tree[i]] = std::max(height[tree[i]], height[i] + 1);
    degree[i] = ordered.length(i);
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
  neighbours = renumbered(graph, file_row, position);
  lower = with_lengths(reordered(left));
  upper = with_lengths(reordered(right));

  std::vector<int> next = upper.start;
  walk_fill(neighbours, size, [&](int i, int j) { upper.column[next[j]++] = i; });
  next = lower.start;
  mirror.resize(upper.entries());
  for (int i = 0; i < size; ++i) {
    for (int k = upper.start[i]; k < upper.start[i + 1]; ++k) {
      mirror[k] = next[upper.column[k]]++;
      lower.column[mirror[k]] = i;
    }
  }
  find_places(*this);
  list_meetings(*this);
}

}  // namespace gridlane
