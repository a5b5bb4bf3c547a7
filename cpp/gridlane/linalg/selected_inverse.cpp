#include "gridlane/linalg/selected_inverse.hpp"

#include <bit>

#include "gridlane/linalg/takahashi.hpp"

namespace gridlane {
namespace {

using Small = BlockOf<float>;

// For `takahashi`. The L of FactorsOf holds the pivots, which `lower` divides out.
struct UnsymmetricInverse {
  using Block = Small;
  static constexpr bool kSymmetric = false;

  static void subtract_product(Small& target, const Small& left, const Small& right) {
    using Four = float __attribute__((vector_size(16)));
    const auto l = std::bit_cast<Four>(left);
    const auto r = std::bit_cast<Four>(right);
    target = std::bit_cast<Small>(std::bit_cast<Four>(target) -
                                  Four{l[0], l[1], l[0], l[1]} * Four{r[0], r[0], r[2], r[2]} -
                                  Four{l[2], l[3], l[2], l[3]} * Four{r[1], r[1], r[3], r[3]});
  }

  [[nodiscard]] Small lower(int bus, int entry) const {
    const Small& pivot = factors.inverse_pivot[bus];
    Small unit{};
    subtract_product(unit, factors.lower[factors.pattern->mirror[entry]],
                     {-pivot.a, -pivot.c, -pivot.b, -pivot.d});
    return unit;
  }
  [[nodiscard]] const Small& upper(int entry) const { return factors.upper[entry]; }
  [[nodiscard]] Small& diagonal(int bus) const { return on_diagonal[bus]; }
  [[nodiscard]] Small& below(int entry) const { return below_diagonal[entry]; }
  [[nodiscard]] Small& above(int entry) const { return above_diagonal[entry]; }

  const FactorsOf<float>& factors;
  Small *on_diagonal, *below_diagonal, *above_diagonal;
};

}  // namespace

SelectedInverse::SelectedInverse(const FactorsOf<float>& factors)
    : upper_(factors.pattern->upper),
      diagonal_(factors.inverse_pivot),
      above_(upper_.entries()),
      below_(upper_.entries()) {
  takahashi(*factors.pattern, UnsymmetricInverse{factors, diagonal_.data(), below_.data(), above_.data()});
}

const BlockOf<float>& SelectedInverse::operator()(int row, int column) const {
  if (row == column) return diagonal_[row];
  return row < column ? above_[upper_.find(row, column)] : below_[upper_.find(column, row)];
}

}  // namespace gridlane
