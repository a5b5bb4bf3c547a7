// Eight right-hand sides of the Newton system at once.
#pragma once

#include <span>

#include "gridlane/linalg/block_ldl.hpp"

namespace gridlane::opf {

constexpr int kPanelWidth = 8;
using PanelRow = Eigen::Matrix<double, 1, kPanelWidth>;
using Panel = Eigen::Matrix<double, 4, kPanelWidth, Eigen::RowMajor>;  // a node's part of them

}  // namespace gridlane::opf

namespace gridlane {

// Solves in place. `nodes` is sorted and holds the ancestors of each; `panels` is read and written only
// there.
GRIDLANE_KERNEL(void substitute_panels(const Pattern& pattern, const SymmetricBlocks& factors,
                                       std::span<const int> nodes, opf::Panel* panels))

// result[i] = sum over k of columns(k, i) rows[k], for `count` columns of that length.
GRIDLANE_KERNEL(void multiply_panel(const double* columns, int count, std::span<const opf::PanelRow> rows,
                                    opf::PanelRow* result))

}  // namespace gridlane
