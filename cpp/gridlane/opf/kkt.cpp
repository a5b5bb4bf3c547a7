#include "gridlane/opf/kkt.hpp"

#include <algorithm>
#include <cmath>
#include <iterator>

#include "gridlane/parallel/threads.hpp"

namespace gridlane::opf {
namespace {

using RowEntry = decltype(Case::rows)::InnerIterator;

void sort_without_repeats(std::vector<int>& values) {
  std::ranges::sort(values);
  values.erase(std::unique(values.begin(), values.end()), values.end());
}

// The rows of the file whose voltages or outputs a linear row holds.
std::vector<int> buses_in_row(const Case& data, int row) {
  std::vector<int> buses;
  for (RowEntry entry(data.rows, row); entry; ++entry) {
    const int output = entry.index() - data.first_output();
    const int bus = output < 0 ? entry.index() / 2 : data.outputs[output].bus;
    if (bus >= 0) buses.push_back(data.buses[bus].row);
  }
  sort_without_repeats(buses);
  return buses;
}

// A row's pivot is zero until its buses have gone, so its node waits for them. Consecutive rows share a node
// if they have most of their buses in common. Fills `slots`, with the nodes counted from 0.
std::vector<ExtraNode> nodes_for_rows(const Case& data, int first_node, std::vector<int>& slots) {
  std::vector<ExtraNode> nodes;
  for (int row = 0; row < data.rows.rows(); ++row) {
    std::vector<int> buses = buses_in_row(data, row);
    std::vector<int> together;
    if (row > 0 && slots.back() % 4 < 3)
      std::ranges::set_union(nodes.back().after, buses, std::back_inserter(together));
    if (!together.empty() && 2 * together.size() <= 3 * std::min(buses.size(), nodes.back().after.size())) {
      nodes.back().after = std::move(together);
      slots.push_back(slots.back() + 1);
    } else {
      slots.push_back(4 * static_cast<int>(nodes.size()));
      nodes.push_back({.neighbours = {}, .after = std::move(buses)});
    }
  }

  // Eliminating an output joins all the nodes that hold it.
  std::vector<std::vector<int>> holders(data.outputs.size());
  std::vector<int> last_joined(nodes.size(), -1);
  for (ExtraNode& node : nodes) node.neighbours = node.after;
  for (int row = 0; row < data.rows.rows(); ++row) {
    const int node = slots[row] / 4;
    for (RowEntry entry(data.rows, row); entry; ++entry) {
      if (entry.index() < data.first_output()) continue;
      std::vector<int>& earlier = holders[entry.index() - data.first_output()];
      if (!earlier.empty() && earlier.back() == node) continue;
      for (const int other : earlier) {
        if (std::exchange(last_joined[other], node) != node)
          nodes[node].neighbours.push_back(first_node + other);
      }
      earlier.push_back(node);
    }
  }
  return nodes;
}

}  // namespace

KktLayout::KktLayout(const Case& data, const Pattern& network)
    : flow_node(2 * data.branches.size(), -1), pattern_(&network) {
  const auto rows_of = [&](const CaseBranch& branch) {
    return std::pair(data.buses[branch.from].row, data.buses[branch.to].row);
  };
  std::vector<ExtraNode> extra = nodes_for_rows(data, network.size, row_slot);
  for (std::size_t end = 0; end < flow_node.size(); ++end) {
    if (!data.branches[end / 2].stiff()) continue;
    const auto [from, to] = rows_of(data.branches[end / 2]);
    flow_node[end] = static_cast<int>(extra.size());
    extra.push_back({.neighbours = {from, to}, .after = {from, to}});
  }
  if (!extra.empty()) {
    std::vector<std::pair<int, int>> edges(data.branches.size());
    std::ranges::transform(data.branches, edges.begin(), rows_of);
    own_pattern_ =
        std::make_unique<Pattern>(network.size, edges, OrderRules{.last = {}, .extra_nodes = extra});
    pattern_ = own_pattern_.get();
    for (int& slot : row_slot) slot = 4 * pattern_->position[network.size + slot / 4] + slot % 4;
    for (int& added : flow_node) added = added < 0 ? -1 : pattern_->position[network.size + added];
  }
  node.reserve(data.buses.size());
  for (const CaseBus& bus : data.buses) node.push_back(pattern_->position[bus.row]);
  branch_entry.reserve(data.branches.size());
  for (const CaseBranch& branch : data.branches) {
    const auto [first, second] = std::minmax(node[branch.from], node[branch.to]);
    branch_entry.push_back(first == second ? -1 : pattern_->upper.find(first, second));
  }
}

KktSystem::KktSystem(const Case& data, const KktLayout& layout)
    : diagonal(data.unknowns()), data_(&data), layout_(&layout), output_inverse_(data.outputs.size()) {
  const Pattern& pattern = layout.pattern();
  matrix_.diagonal.resize(pattern.size);
  matrix_.lower.resize(pattern.upper.entries());
  work_.assign(pattern.size, Vector4::Zero());

  const Eigen::SparseMatrix<double> by_column = data.rows;
  first_piece_.push_back(0);
  for (int j = 0; j < std::ssize(data.outputs); ++j) {
    const Output& output = data.outputs[j];
    if (output.bus >= 0)
      pieces_.push_back(
          {layout.node[output.bus], {0, 0, -output.injection.real(), -output.injection.imag()}});
    for (decltype(by_column)::InnerIterator entry(by_column, data.first_output() + j); entry; ++entry) {
      const int slot = layout.row_slot[entry.index()];
      if (pieces_.size() == first_piece_.back() || pieces_.back().node != slot / 4)
        pieces_.push_back({slot / 4, Vector4::Zero()});
      pieces_.back().values[slot % 4] = entry.value();
    }
    std::ranges::sort(std::span(pieces_).subspan(first_piece_.back()), {}, &Piece::node);
    first_piece_.push_back(pieces_.size());
  }

  std::vector<bool> used(4 * std::size_t(pattern.size), false);
  for (const int node : layout.node) std::fill_n(used.begin() + 4 * node, 4, true);
  std::ranges::copy_if(layout.flow_node, std::back_inserter(flow_nodes_), [](int node) { return node >= 0; });
  for (const int node : flow_nodes_) std::fill_n(used.begin() + 4 * node, 4, true);
  for (const int slot : layout.row_slot) used[slot] = true;
  for (int slot = 0; slot < std::ssize(used); ++slot) {
    if (!used[slot]) unused_slots_.push_back(slot);
  }
  if (data.dense.rows() > 0) find_dense_nodes();
}

void KktSystem::clear() {
  diagonal.setZero();
  dense_compliance.resize(0, 0);
  for (Block4& block : matrix_.diagonal) block.setZero();
  for (Block4& block : matrix_.lower) block.setZero();
  for (const int slot : unused_slots_) matrix_.diagonal[slot / 4](slot % 4, slot % 4) = 1;
  for (const int node : flow_nodes_)
    matrix_.diagonal[node].bottomLeftCorner<2, 2>() = -Eigen::Matrix2d::Identity();
  for (int row = 0; row < data_->rows.rows(); ++row) {
    const int slot = layout_->row_slot[row];
    for (RowEntry entry(data_->rows, row); entry && entry.index() < data_->first_output(); ++entry) {
      const int place = layout_->pattern().upper.find(layout_->node[entry.index() / 2], slot / 4);
      matrix_.lower[place](slot % 4, entry.index() % 2) = entry.value();
    }
  }
}

void KktSystem::add_through_flow(int end, const BranchEnd& flow, const Eigen::Matrix3d& form) {
  const CaseBranch& branch = data_->branches[end / 2];
  const auto [near, far] =
      end % 2 == 0 ? std::pair(branch.from, branch.to) : std::pair(branch.to, branch.from);
  const int node = layout_->flow_node[end];
  const auto beside = [&](int bus) -> Block4& {
    return matrix_.lower[layout_->pattern().upper.find(layout_->node[bus], node)];
  };
  matrix_.diagonal[node].topLeftCorner<2, 2>() = form.topLeftCorner<2, 2>();
  beside(near).col(0) = Vector4(0, 0, flow.by_angle.real(), flow.by_angle.imag());
  beside(near).col(1) = Vector4(form(0, 2), form(1, 2), flow.by_near.real(), flow.by_near.imag());
  beside(far).col(0) = -beside(near).col(0);
  beside(far).col(1) = Vector4(0, 0, flow.by_far.real(), flow.by_far.imag());
  bus_block(near)(1, 1) += form(2, 2);
}

// Returns how many of their pivots are negative.
int KktSystem::eliminate_outputs(double primal) {
  const SparseRows& upper = layout_->pattern().upper;
  output_inverse_ = 1 / (diagonal.tail(output_inverse_.size()) + primal);
  for (int j = 0; j < output_inverse_.size(); ++j) {
    const std::span<const Piece> pieces = column(j);
    if (pieces.size() > Pattern::kLongestListedRow) checkpoint();
    for (std::size_t a = 0; a < pieces.size(); ++a) {
      const Vector4 scaled = output_inverse_[j] * pieces[a].values;
      matrix_.diagonal[pieces[a].node].noalias() -= pieces[a].values * scaled.transpose();
      int entry = upper.start[pieces[a].node];
      for (const Piece& later : pieces.subspan(a + 1)) {
        while (upper.column[entry] != later.node) ++entry;
        matrix_.lower[entry].noalias() -= later.values * scaled.transpose();
      }
    }
  }
  return static_cast<int>((output_inverse_ < 0).count());
}

bool KktSystem::factorize(double primal, double dual) {
  for (int bus = 0; bus < std::ssize(data_->buses); ++bus) {
    bus_block(bus).diagonal() +=
        Vector4(diagonal[2 * bus] + primal, diagonal[2 * bus + 1] + primal, -dual, -dual);
  }
  for (const int slot : layout_->row_slot) matrix_.diagonal[slot / 4](slot % 4, slot % 4) -= dual;
  const int negative_outputs = eliminate_outputs(primal);
  const Inertia inertia = factorize_with_inertia(layout_->pattern(), matrix_);
  const auto equations = data_->equations() + 2 * std::ssize(flow_nodes_);
  const auto surplus = inertia.negative + negative_outputs - equations;
  if (!std::isfinite(inertia.log_determinant) || surplus < 0 || surplus > dense_compliance.rows())
    return false;
  return dense_compliance.size() == 0 || factorize_dense(surplus);
}

void KktSystem::solve_sparse(Vector& x, Vector& y) {
  const int buses = static_cast<int>(data_->buses.size());
  const std::vector<int>& row_slot = layout_->row_slot;
  auto outputs = x.tail(output_inverse_.size());
  auto rows = y.tail(std::ssize(row_slot));

  for (const int slot : unused_slots_) work_[slot / 4][slot % 4] = 0;
  for (const int node : flow_nodes_) work_[node].setZero();
  for (int bus = 0; bus < buses; ++bus)
    work_[layout_->node[bus]] = {x[2 * bus], x[2 * bus + 1], y[2 * bus], y[2 * bus + 1]};
  for (int row = 0; row < rows.size(); ++row) work_[row_slot[row] / 4][row_slot[row] % 4] = rows[row];
  for (int j = 0; j < outputs.size(); ++j) {
    for (const Piece& piece : column(j))
      work_[piece.node] -= piece.values * (outputs[j] * output_inverse_[j]);
  }

  gridlane::solve(layout_->pattern(), matrix_, work_);

  for (int bus = 0; bus < buses; ++bus) {
    x.segment<2>(2 * bus) = work_[layout_->node[bus]].head<2>();
    y.segment<2>(2 * bus) = work_[layout_->node[bus]].tail<2>();
  }
  for (int row = 0; row < rows.size(); ++row) rows[row] = work_[row_slot[row] / 4][row_slot[row] % 4];
  for (int j = 0; j < outputs.size(); ++j) {
    for (const Piece& piece : column(j)) outputs[j] -= piece.values.dot(work_[piece.node]);
    outputs[j] *= output_inverse_[j];
  }
}

}  // namespace gridlane::opf
