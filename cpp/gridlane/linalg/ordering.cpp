#include "gridlane/linalg/ordering.hpp"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <algorithm>
#include <array>
#include <span>

namespace gridlane {
namespace {

constexpr int kGone = -1;
constexpr int kLongestRowSearched = 64;

std::span<int> row(SparseRows& graph, int bus) {
  return std::span(graph.column).subspan(graph.start[bus], graph.length(bus));
}

// Most buses of a grid end a spur or lie in a chain. Minimum degree would take them first, and here that
// needs none of its machinery: a leaf just goes, and a link of a chain is replaced by one edge.
std::vector<int> peel(SparseRows& graph, std::vector<int>& degree) {
  const int size = static_cast<int>(degree.size());
  std::vector<int> order;
  std::array<std::vector<int>, 2> queues;  // of leaves, and of links
  std::array<std::size_t, 2> served{};
  order.reserve(size);
  for (auto& queue : queues) queue.reserve(size);
  const auto offer = [&](int bus) {
    if (degree[bus] <= 2) queues[degree[bus] == 2].push_back(bus);
  };
  for (int bus = 0; bus < size; ++bus) offer(bus);
  while (served[0] < queues[0].size() || served[1] < queues[1].size()) {
    const bool link = served[0] == queues[0].size();
    const int bus = queues[link][served[link]++];
    if (degree[bus] == kGone) continue;
    std::array<int, 3> ends{};
    int count = 0;
    for (const int other : row(graph, bus)) {
      ends[count] = other;
      count += degree[other] != kGone;
    }
    if (count == 2) {
      const std::span<int> first = row(graph, ends[0]);
      const std::span<int> second = row(graph, ends[1]);
      if (std::max(first.size(), second.size()) > kLongestRowSearched) continue;
      if (std::ranges::count(first, ends[1]) == 0) {
        *std::ranges::find(first, bus) = ends[1];
        *std::ranges::find(second, bus) = ends[0];
        count = 0;
      }
    }
    degree[bus] = kGone;
    order.push_back(bus);
    for (const int other : std::span(ends).first(count)) {
      --degree[other];
      offer(other);
    }
  }
  return order;
}

}  // namespace

std::vector<int> minimum_degree_order(SparseRows graph) {
  std::vector<int> degree(graph.start.size() - 1);
  for (int bus = 0; bus < std::ssize(degree); ++bus) degree[bus] = graph.length(bus);
  std::vector<int> order = peel(graph, degree);

  std::vector<int> rest;
  std::vector<int> place(degree.size());
  int entries = 0;
  for (int bus = 0; bus < std::ssize(degree); ++bus) {
    if (degree[bus] == kGone) continue;
    place[bus] = static_cast<int>(rest.size());
    rest.push_back(bus);
    entries += degree[bus] + 1;
  }
  if (rest.empty()) return order;

  // Eigen's AMD wants the diagonal, and both triangles.
  Eigen::SparseMatrix<signed char> matrix(std::ssize(rest), std::ssize(rest));
  matrix.resizeNonZeros(entries);
  std::fill_n(matrix.valuePtr(), entries, 1);
  int* next = matrix.innerIndexPtr();
  for (const int bus : rest) {
    *next++ = place[bus];
    for (const int other : row(graph, bus)) {
      if (degree[other] != kGone) *next++ = place[other];
    }
    matrix.outerIndexPtr()[place[bus] + 1] = static_cast<int>(next - matrix.innerIndexPtr());
  }
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> permutation;
  Eigen::internal::minimum_degree_ordering(matrix, permutation);
  for (const int k : permutation.indices()) order.push_back(rest[k]);
  return order;
}

}  // namespace gridlane
