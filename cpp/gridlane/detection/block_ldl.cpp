#include "gridlane/detection/block_ldl.hpp"

#include <Eigen/LU>
#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <algorithm>
#include <cmath>

namespace gridlane::detection {
namespace {

std::vector<int> minimum_degree_order(std::span<const std::pair<int, int>> edges, int size) {
  std::vector<Eigen::Triplet<double>> entries;
  entries.reserve(size + edges.size());
  for (int node = 0; node < size; ++node) entries.emplace_back(node, node, 1.0);
  for (const auto& [from, to] : edges) entries.emplace_back(from, to, 1.0);
  Eigen::SparseMatrix<double> graph(size, size);
  graph.setFromTriplets(entries.begin(), entries.end());
  Eigen::AMDOrdering<int>::PermutationType order;
  Eigen::AMDOrdering<int>()(graph, order);
  return {order.indices().begin(), order.indices().end()};
}

// Visits (p, q, slot of their rows) for all entries p below q in the column.
template <class Visit>
void for_each_pair(const Pattern& pattern, int column, Visit visit) {
  const int end = pattern.start[column + 1];
  for (int q = pattern.start[column]; q < end; ++q) {
    int slot = pattern.start[pattern.rows[q]];
    for (int p = q + 1; p < end; ++p) {
      while (pattern.rows[slot] != pattern.rows[p]) ++slot;
      visit(p, q, slot);
    }
  }
}

}  // namespace

Pattern::Pattern(std::span<const std::pair<int, int>> edges, const std::vector<bool>& last)
    : place(last.size()), start{0} {
  std::vector<int> order = minimum_degree_order(edges, size());
  std::ranges::stable_partition(order, [&](int node) { return !last[node]; });
  for (int k = 0; k < size(); ++k) place[order[k]] = k;

  std::vector<std::vector<int>> below(size());
  for (const auto& [from, to] : edges) {
    below[std::min(place[from], place[to])].push_back(std::max(place[from], place[to]));
  }
  for (int j = 0; j < size(); ++j) {
    std::vector<int>& column = below[j];
    std::ranges::sort(column);
    column.erase(std::ranges::unique(column).begin(), column.end());
    if (!column.empty()) {
      std::vector<int>& parent = below[column.front()];
      parent.insert(parent.end(), column.begin() + 1, column.end());
    }
    rows.insert(rows.end(), column.begin(), column.end());
    columns.resize(rows.size(), j);
    start.push_back(static_cast<int>(rows.size()));
  }
}

int Pattern::slot(int row, int column) const {
  const auto found = std::lower_bound(rows.begin() + start[column], rows.begin() + start[column + 1], row);
  return static_cast<int>(found - rows.begin());
}

double factorize(const Pattern& pattern, BlockMatrix& matrix) {
  double log_determinant = 0.0;
  std::vector<Block> unscaled;
  for (int j = 0; j < pattern.size(); ++j) {
    const Block pivot = matrix.diagonal[j].selfadjointView<Eigen::Lower>();
    log_determinant += std::log(std::abs(pivot.determinant()));
    matrix.diagonal[j] = pivot.inverse();
    const int first = pattern.start[j];
    unscaled.clear();
    for (int p = first; p < pattern.start[j + 1]; ++p) {
      unscaled.emplace_back(matrix.lower[p].transpose());
      matrix.lower[p] *= matrix.diagonal[j];
      matrix.diagonal[pattern.rows[p]].noalias() -= matrix.lower[p] * unscaled.back();
    }
    for_each_pair(pattern, j, [&](int p, int q, int slot) {
      matrix.lower[slot].noalias() -= matrix.lower[p] * unscaled[q - first];
    });
  }
  return log_determinant;
}

void solve(const Pattern& pattern, const BlockMatrix& factors, std::span<Quad> vector) {
  const std::span rows(pattern.rows);
  const std::span columns(pattern.columns);
  const std::span lower(factors.lower);
  for (std::size_t p = 0; p < rows.size(); ++p) {
    const Quad change = lower[p] * vector[columns[p]];
    vector[rows[p]] -= change;
  }
  for (std::size_t j = 0; j < vector.size(); ++j) vector[j] = factors.diagonal[j] * vector[j];
  for (std::size_t p = rows.size(); p-- > 0;) {
    const Quad change = lower[p].transpose() * vector[rows[p]];
    vector[columns[p]] -= change;
  }
}

void invert_on_pattern(const Pattern& pattern, const BlockMatrix& factors, BlockMatrix& inverse) {
  inverse.diagonal = factors.diagonal;
  inverse.lower.resize(factors.lower.size());
  for (int j = pattern.size() - 1; j >= 0; --j) {
    for (int p = pattern.start[j]; p < pattern.start[j + 1]; ++p) {
      inverse.lower[p].noalias() = -inverse.diagonal[pattern.rows[p]] * factors.lower[p];
    }
    for_each_pair(pattern, j, [&](int p, int q, int slot) {
      inverse.lower[p].noalias() -= inverse.lower[slot] * factors.lower[q];
      inverse.lower[q].noalias() -= inverse.lower[slot].transpose() * factors.lower[p];
    });
    for (int p = pattern.start[j]; p < pattern.start[j + 1]; ++p) {
      inverse.diagonal[j].noalias() -= factors.lower[p].transpose() * inverse.lower[p];
    }
  }
}

}  // namespace gridlane::detection
