#include "gridlane/linalg/block_ldl.hpp"

#include <Eigen/LU>
#include <cmath>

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

double factorize(const Pattern& pattern, SymmetricBlocks& matrix) {
  const SparseRows& upper = pattern.upper;
  double log_determinant = 0.0;
  std::vector<Block4> unscaled(pattern.longest_row);
  std::vector<int> meetings(pattern.longest_row);
  for (int i = 0; i < pattern.size; ++i) {
    const Block4 pivot = matrix.diagonal[i].selfadjointView<Eigen::Lower>();
    log_determinant += std::log(std::abs(pivot.determinant()));
    matrix.diagonal[i] = pivot.inverse();
    const int first = upper.start[i];
    const int end = upper.start[i + 1];
    for (int k = first; k < end; ++k) {
      unscaled[k - first] = matrix.lower[k].transpose();
      matrix.lower[k] *= matrix.diagonal[i];
      matrix.diagonal[upper.column[k]].noalias() -= matrix.lower[k] * unscaled[k - first];
    }
    for (int k = first; k < end; ++k) {
      upper.find_later(k, end, meetings.data());
      for (int j = k + 1; j < end; ++j)
        matrix.lower[meetings[j - k - 1]].noalias() -= matrix.lower[j] * unscaled[k - first];
    }
  }
  return log_determinant;
}

void solve(const Pattern& pattern, const SymmetricBlocks& factors, std::span<Vector4> vector) {
  const int* const start = pattern.upper.start.data();
  const int* const column = pattern.upper.column.data();
  const Block4* const lower = factors.lower.data();
  for (int i = 0; i < pattern.size; ++i) {
    const Vector4 known = vector[i];
    for (int k = start[i]; k < start[i + 1]; ++k) vector[column[k]].noalias() -= lower[k] * known;
    vector[i].noalias() = factors.diagonal[i] * known;
  }
  for (int i = pattern.size - 1; i >= 0; --i) {
    Vector4 sum = vector[i];
    for (int k = start[i]; k < start[i + 1]; ++k) sum.noalias() -= lower[k].transpose() * vector[column[k]];
    vector[i] = sum;
  }
}

void invert_on_pattern(const Pattern& pattern, const SymmetricBlocks& factors, SymmetricBlocks& inverse) {
  inverse.diagonal = factors.diagonal;
  inverse.lower.assign(factors.lower.size(), Block4::Zero());
  takahashi(pattern, SymmetricInverse{factors, inverse});
}

}  // namespace gridlane
