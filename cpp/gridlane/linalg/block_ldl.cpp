#include "gridlane/linalg/block_ldl.hpp"

#include "gridlane/linalg/takahashi.hpp"

namespace gridlane {
namespace {

// For `takahashi`: U = L', and the inverse is symmetric too.
struct SymmetricInverse {
  using Block = Block4;
  static constexpr bool kSymmetric = true;

  template <class Left, class Right>
  static void subtract_product(Block4& target, const Left& left, const Right& right) {
    target.noalias() -= left * right;
  }

  [[nodiscard]] const Block4& lower(int /*bus*/, int entry) const { return factors.lower[entry]; }
  [[nodiscard]] auto upper(int entry) const { return factors.lower[entry].transpose(); }
  [[nodiscard]] Block4& diagonal(int bus) const { return inverse.diagonal[bus]; }
  [[nodiscard]] Block4& below(int entry) const { return inverse.lower[entry]; }
  [[nodiscard]] auto above(int entry) const { return inverse.lower[entry].transpose(); }

  const SymmetricBlocks& factors;
  SymmetricBlocks& inverse;
};

}  // namespace

Inertia factorize_with_inertia(const Pattern& pattern, SymmetricBlocks& matrix) {
  return GRIDLANE_DISPATCH(eliminate_symmetric)(pattern, matrix);
}

void solve(const Pattern& pattern, const SymmetricBlocks& factors, std::span<Vector4> vector) {
  GRIDLANE_DISPATCH(substitute_symmetric)(pattern, factors, vector.data());
}

void invert_on_pattern(const Pattern& pattern, const SymmetricBlocks& factors, SymmetricBlocks& inverse) {
  inverse.diagonal = factors.diagonal;
  inverse.lower.assign(factors.lower.size(), Block4::Zero());
  takahashi(pattern, SymmetricInverse{factors, inverse});
}

}  // namespace gridlane
