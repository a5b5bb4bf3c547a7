// The linear system of a Newton step on the optimality conditions,
//
//     [ W  J' ] [ dx ]   [ a ]
//     [ J  0  ] [ dy ] = [ b ],
//
// in 4x4 blocks. A bus's block holds its angle, its magnitude and the multipliers of its two balances, so the
// pattern is the admittance matrix's. Linear rows add nodes of their own, up to four to a node. W is diagonal
// in the outputs, so each of those is eliminated beforehand: its column c of J leaves -c c' / W behind.
//
// A rating adds (dS/dx)' M (dS/dx) to W. On a stiff branch that is of the order of |y|^2, and its rounding
// would swamp the rest. So each end of one gets a node for the step dS and the multipliers of (dS/dx) dx - dS
// = 0.
//
// Dense limits stay outside the blocks: see kkt_dense.cpp.
#pragma once

#include <Eigen/Cholesky>
#include <memory>
#include <vector>

#include "gridlane/linalg/block_ldl.hpp"
#include "gridlane/opf/branch_end.hpp"
#include "gridlane/opf/case.hpp"
#include "gridlane/opf/panels.hpp"

namespace gridlane::opf {

// Where each unknown stands. It depends on the case's structure alone, and is safe to share between threads.
class KktLayout {
 public:
  // `network` is the pattern of the file's buses, which serves as it is unless nodes must be added.
  KktLayout(const Case& data, const Pattern& network);

  [[nodiscard]] const Pattern& pattern() const { return *pattern_; }

  std::vector<int> node;          // of each bus
  std::vector<int> row_slot;      // of each linear row: 4 node + its place in the block
  std::vector<int> branch_entry;  // in Pattern::upper; -1 for a loop on one bus
  std::vector<int> flow_node;     // of each branch end, 2 k (from) and 2 k + 1 (to); -1 unless it is stiff

 private:
  std::unique_ptr<const Pattern> own_pattern_;
  const Pattern* pattern_;
};

class KktSystem {
 public:
  KktSystem(const Case& data, const KktLayout& layout);

  // Leaves only what never changes: the linear rows.
  void clear();

  // Only the lower triangle counts.
  Block4& bus_block(int bus) { return matrix_.diagonal[layout_->node[bus]]; }

  // Adds to the block in the rows of the branch's from bus and the columns of its to bus.
  void add_across(int branch, const Block4& block) {
    const CaseBranch& ends = data_->branches[branch];
    const int entry = layout_->branch_entry[branch];
    if (entry < 0) {
      bus_block(ends.from) += block + block.transpose();
    } else if (layout_->node[ends.from] > layout_->node[ends.to]) {
      matrix_.lower[entry] += block;
    } else {
      matrix_.lower[entry] += block.transpose();
    }
  }

  [[nodiscard]] bool has_flow_node(int end) const { return layout_->flow_node[end] >= 0; }

  // Adds to W a quadratic form in (dP, dQ, dv), at an end that has a flow node and in the magnitude there.
  void add_through_flow(int end, const BranchEnd& flow, const Eigen::Matrix3d& form);

  // Adds to W's diagonal.
  Vector diagonal;

  // M^-1, where the dense limits' rows A add A' M A to W. Only the lower triangle counts.
  Eigen::MatrixXd dense_compliance;

  // With `primal` added to W's diagonal and `dual` taken from that of the zero block. True if W is then
  // positive definite along the constraints, which is when there is one negative eigenvalue per equation.
  bool factorize(double primal, double dual);

  // In place: (a, b) becomes (dx, dy).
  void solve(Vector& x, Vector& y);

  // The dS of the last solve, at an end that has a flow node. It has more digits than (dS/dx) dx.
  [[nodiscard]] Complex flow_step(int end) const {
    return {work_[layout_->flow_node[end]][0], work_[layout_->flow_node[end]][1]};
  }

  // M A dx of the last solve, which likewise has more digits than that product.
  [[nodiscard]] const Eigen::VectorXd& dense_forces() const { return dense_forces_; }

 private:
  // The part of an output's column that lies in one node.
  struct Piece {
    int node;
    Vector4 values;
  };
  [[nodiscard]] std::span<const Piece> column(int output) const {
    return {pieces_.data() + first_piece_[output], pieces_.data() + first_piece_[output + 1]};
  }
  int eliminate_outputs(double primal);
  void solve_sparse(Vector& x, Vector& y);
  void find_dense_nodes();
  void solve_panel(int first, int count);
  bool factorize_dense(Eigen::Index surplus);

  const Case* data_;
  const KktLayout* layout_;
  std::vector<Piece> pieces_;  // by output, and then by node
  std::vector<std::size_t> first_piece_;
  std::vector<int> unused_slots_, flow_nodes_;
  Vector output_inverse_;
  SymmetricBlocks matrix_;
  std::vector<Vector4> work_;

  std::vector<int> dense_nodes_;
  std::vector<Panel> panels_;       // per node
  std::vector<PanelRow> response_;  // per unknown of the dense limits
  Eigen::LDLT<Eigen::MatrixXd> schur_;
  Eigen::VectorXd dense_forces_;
};

}  // namespace gridlane::opf
