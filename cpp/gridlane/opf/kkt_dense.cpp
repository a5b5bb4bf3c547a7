// The rows A of the dense limits add A' M A to W. With K for the rest of the system, Woodbury's identity
// gives
//
//     w = (M^-1 + A K^-1 A')^-1 A K^-1 r,     solution = K^-1 (r - A' w),
//
// so the sparse factors stay those of K, and one dense matrix of the order of the rows is factorised.
#include <algorithm>

#include "gridlane/opf/kkt.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane::opf {

// A is zero, and K^-1 A' is needed, only at its own nodes. The sweeps between those touch only their
// ancestors in the elimination tree.
void KktSystem::find_dense_nodes() {
  const SparseRows& upper = layout_->pattern().upper;
  std::vector<bool> reached(layout_->pattern().size, false);
  for (const int unknown : data_->dense.unknowns) {
    if (unknown < data_->first_output()) {
      reached[layout_->node[unknown / 2]] = true;
    } else {
      for (const Piece& piece : column(unknown - data_->first_output())) reached[piece.node] = true;
    }
  }
  for (int node = 0; node < std::ssize(reached); ++node) {
    if (!reached[node]) continue;
    dense_nodes_.push_back(node);
    for (const int later : upper.row(node)) reached[later] = true;
  }
  panels_.resize(reached.size());
  response_.resize(data_->dense.unknowns.size());
}

// Leaves `count` columns of K^-1 A', from `first` on, in `response_`.
void KktSystem::solve_panel(int first, int count) {
  const DenseLimits& dense = data_->dense;
  const auto given = [&](int k) {
    PanelRow row = PanelRow::Zero();
    row.head(count) = dense.slopes.row(k).segment(first, count);
    return row;
  };
  for (const int node : dense_nodes_) panels_[node].setZero();
  for (int k = 0; k < std::ssize(dense.unknowns); ++k) {
    const int unknown = dense.unknowns[k], output = unknown - data_->first_output();
    if (output < 0) {
      panels_[layout_->node[unknown / 2]].row(unknown % 2) += given(k);
      continue;
    }
    const PanelRow scaled = output_inverse_[output] * given(k);
    for (const Piece& piece : column(output)) panels_[piece.node].noalias() -= piece.values * scaled;
  }

  GRIDLANE_DISPATCH(substitute_panels)(layout_->pattern(), matrix_, dense_nodes_, panels_.data());

  for (int k = 0; k < std::ssize(dense.unknowns); ++k) {
    const int unknown = dense.unknowns[k], output = unknown - data_->first_output();
    PanelRow row = output < 0 ? PanelRow(panels_[layout_->node[unknown / 2]].row(unknown % 2)) : given(k);
    if (output >= 0) {
      for (const Piece& piece : column(output))
        row.noalias() -= piece.values.transpose() * panels_[piece.node];
      row *= output_inverse_[output];
    }
    response_[k] = row;
  }
}

// The dense rows may make up for `surplus` directions of negative curvature in K. The small matrix then has
// as many negative eigenvalues.
bool KktSystem::factorize_dense(Eigen::Index surplus) {
  const DenseLimits& dense = data_->dense;
  std::vector<PanelRow> products(dense.rows());
  Eigen::MatrixXd sum = dense_compliance;
  for (int first = 0; first < dense.rows(); first += kPanelWidth) {
    const int below = dense.rows() - first, count = std::min(kPanelWidth, below);
    solve_panel(first, count);
    GRIDLANE_DISPATCH(multiply_panel)(dense.slopes.col(first).data(), below, response_, products.data());
    for (int i = 0; i < below; ++i) sum.row(first + i).segment(first, count) += products[i].head(count);
    checkpoint();
  }
  return schur_.compute(sum).info() == Eigen::Success && (schur_.vectorD().array() < 0).count() == surplus;
}

void KktSystem::solve(Vector& x, Vector& y) {
  solve_sparse(x, y);
  if (dense_compliance.size() == 0) return;
  // The first pass is Woodbury's identity. K is badly conditioned near the optimum, so a second mends its
  // rounding.
  const DenseLimits& dense = data_->dense;
  dense_forces_.setZero(dense.rows());
  Vector more_x(x.size()), more_y(y.size());
  for (int pass = 0; pass < 2; ++pass) {
    const Eigen::VectorXd step = x(dense.unknowns);
    const Eigen::VectorXd forces =
        schur_.solve(dense.slopes.transpose() * step - dense_compliance * dense_forces_);
    more_x.setZero();
    more_y.setZero();
    more_x(dense.unknowns) = (dense.slopes * forces).array();
    solve_sparse(more_x, more_y);
    x -= more_x;
    y -= more_y;
    dense_forces_ += forces;
  }
}

}  // namespace gridlane::opf
