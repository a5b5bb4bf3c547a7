#include "gridlane/linalg/selected_inverse.hpp"

#include <bit>

namespace gridlane {
namespace {

using Small = BlockOf<float>;

// target - left right
inline Small less_product(const Small& target, const Small& left, const Small& right) {
  using Four = float __attribute__((vector_size(16)));
  const auto l = std::bit_cast<Four>(left);
  const auto r = std::bit_cast<Four>(right);
  return std::bit_cast<Small>(std::bit_cast<Four>(target) -
                              Four{l[0], l[1], l[0], l[1]} * Four{r[0], r[0], r[2], r[2]} -
                              Four{l[2], l[3], l[2], l[3]} * Four{r[1], r[1], r[3], r[3]});
}

}  // namespace

// From the root down, with Z = inv(U) inv(L), and j and k over the later buses of row i:
//
//     Z_ij = -sum_k U_ik Z_kj,    Z_ji = -sum_k Z_jk L_ki inv(L_ii),    Z_ii = inv(L_ii) - sum_k U_ik Z_ki.
SelectedInverse::SelectedInverse(const FactorsOf<float>& factors)
    : upper_(factors.pattern->upper),
      diagonal_(factors.inverse_pivot),
      above_(upper_.entries()),
      below_(upper_.entries()) {
  std::vector<Small> lower;  // column i of L, times inv(L_ii)
  std::vector<int> entries(factors.pattern->longest_row);
  for (int i = factors.pattern->size - 1; i >= 0; --i) {
    const int first = upper_.start[i];
    const int length = upper_.length(i);
    const int* const buses = upper_.column.data() + first;
    const Small* const upper = factors.upper.data() + first;
    Small* const above = above_.data() + first;
    Small* const below = below_.data() + first;
    const Small pivot = factors.inverse_pivot[i];
    lower.resize(length);
    for (int k = 0; k < length; ++k) {
      lower[k] = less_product({}, factors.lower[factors.pattern->mirror[first + k]],
                              {-pivot.a, -pivot.c, -pivot.b, -pivot.d});
    }
    for (int k = 0; k < length; ++k) {
      Small above_k = less_product(above[k], upper[k], diagonal_[buses[k]]);
      Small below_k = less_product(below[k], diagonal_[buses[k]], lower[k]);
      upper_.find_later(first + k, first + length, entries.data());
      for (int j = k + 1; j < length; ++j) {
        const int entry = entries[j - k - 1];
        above[j] = less_product(above[j], upper[k], above_[entry]);
        below[j] = less_product(below[j], below_[entry], lower[k]);
        above_k = less_product(above_k, upper[j], below_[entry]);
        below_k = less_product(below_k, above_[entry], lower[j]);
      }
      above[k] = above_k;
      below[k] = below_k;
      diagonal_[i] = less_product(diagonal_[i], upper[k], below_k);
    }
  }
}

const BlockOf<float>& SelectedInverse::operator()(int row, int column) const {
  if (row == column) return diagonal_[row];
  return row < column ? above_[upper_.find(row, column)] : below_[upper_.find(column, row)];
}

}  // namespace gridlane
