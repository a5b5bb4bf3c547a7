#include "gridlane/threephase/kron.hpp"

#include <algorithm>

namespace gridlane::threephase {
namespace {

constexpr int kLargestDegree = 24;
constexpr int kEdgesPerNode = 1;         // what a node itself costs in a substitution
constexpr double kSmallestPivot = 1e-4;  // of the largest entry in its row

}  // namespace

KronReduction::KronReduction(std::span<const Term> admittance, const std::vector<bool>& needed)
    : rows(needed.size()),
      diagonal(needed.size()),
      gone(needed.size()),
      needed_(&needed),
      mark_(needed.size(), -1) {
  for (auto& row : rows) row.reserve(8);
  for (const Term& term : admittance) {
    const Complex value = term.weight < 0 ? term.value : 0;
    if (term.row == term.node) {
      diagonal[term.row] += value;
    } else {
      entry(term.row, term.node) += value;
      entry(term.node, term.row);
    }
  }
  // Dead ends go first, from their tips, since they make no fill. A node is tried again once a neighbour
  // goes.
  for (const bool with_fill : {false, true}) {
    std::vector<int> queue;
    std::vector<bool> queued(needed.size());
    const auto offer = [&](int node) {
      if (needed[node] || gone[node] || queued[node]) return;
      queued[node] = true;
      queue.push_back(node);
    };
    for (int node = static_cast<int>(needed.size()) - 1; node >= 0; --node) offer(node);
    for (std::size_t next = 0; next < queue.size(); ++next) {  // NOLINT(modernize-loop-convert): it grows
      const int node = queue[next];
      queued[node] = false;
      if (!is_worth_eliminating(node, with_fill)) continue;
      eliminate(node);
      for (const Entry& neighbour : rows[node]) offer(neighbour.node);
    }
  }
}

Complex& KronReduction::entry(int row, int node) {
  const auto found = std::ranges::find(rows[row], node, &Entry::node);
  return found != rows[row].end() ? found->value : rows[row].emplace_back(Entry{node, 0}).value;
}

// The other phases of its bus have the same neighbours, and can follow it without more fill.
bool KronReduction::is_worth_eliminating(int node, bool with_fill) {
  const int degree = static_cast<int>(rows[node].size());
  if (degree > kLargestDegree) return false;
  double largest = 0;
  for (const auto& [neighbour, value] : rows[node]) {
    mark_[neighbour] = node;
    largest = std::max(largest, std::norm(value));
  }
  int missing = 0;
  int alike = 1;
  for (const Entry& neighbour : rows[node]) {
    const std::vector<Entry>& row = rows[neighbour.node];
    int shared = 0;
    for (const Entry& other : row) shared += mark_[other.node] == node;
    missing += degree - 1 - shared;
    if (missing > 0 && !with_fill) break;
    alike += shared == degree - 1 && std::ssize(row) == degree && !(*needed_)[neighbour.node];
  }
  for (const Entry& neighbour : rows[node]) mark_[neighbour.node] = -1;
  const int saved = with_fill ? alike * (degree + kEdgesPerNode) - alike * (alike - 1) / 2 : 0;
  return missing <= 2 * saved && std::norm(diagonal[node]) > kSmallestPivot * kSmallestPivot * largest;
}

void KronReduction::eliminate(int node) {
  std::vector<Entry>& own = rows[node];
  const Complex inverse = 1.0 / diagonal[node];
  for (Entry& item : own) item.value *= inverse;
  for (const Entry& neighbour : own) {
    std::vector<Entry>& row = rows[neighbour.node];
    const auto link = std::ranges::find(row, node, &Entry::node);
    const Complex factor = link->value;
    *link = row.back();
    row.pop_back();
    for (const auto& [other, value] : own)
      (other == neighbour.node ? diagonal[other] : entry(neighbour.node, other)) -= factor * value;
  }
  gone[node] = true;
  eliminated.push_back(node);
}

}  // namespace gridlane::threephase
