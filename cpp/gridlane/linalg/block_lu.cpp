#include "gridlane/linalg/block_lu.hpp"

#include <Eigen/LU>
#include <cassert>
#include <cmath>

namespace gridlane {
namespace {

constexpr std::size_t kMostDenseBorders = 64;  // each costs a solve; beyond this, SparseLU is quicker
constexpr float kLargestRoughGrowth = 1e7;     // see eliminate_roughly

void substitute_transposed(const Factors& factors, Pair* x) {
  const Pattern& pattern = *factors.pattern;
  for (int i = 0; i < pattern.size; ++i) {
    for (int k = pattern.upper.start[i]; k < pattern.upper.start[i + 1]; ++k) {
      x[pattern.upper.column[k]] -= times_transposed(factors.upper[k], x[i]);
    }
  }
  for (int i = pattern.size - 1; i >= 0; --i) {
    x[i] = times_transposed(factors.inverse_pivot[i], x[i]);
    for (int k = pattern.lower.start[i]; k < pattern.lower.start[i + 1]; ++k) {
      x[pattern.lower.column[k]] -= times_transposed(factors.lower[k], x[i]);
    }
  }
}

}  // namespace

// Block elimination: with Z = inv(A) B, the border's unknowns solve (C Z - D) t = C inv(A) r - g.
class BlockLU::Bordered final : public GeneralLU {
 public:
  Bordered(const BlockLU& owner, int buses, std::span<const Border> borders)
      : buses_(buses), borders_(borders.begin(), borders.end()), z_(borders.size() * buses_) {
    Eigen::MatrixXd schur(count(), count());
    for (Eigen::Index j = 0; j < count(); ++j) {
      Pair* z = &z_[j * buses_];
      for (const auto& [bus, value] : borders[j].column) z[bus] += value;
      owner.substitute(z);
      for (Eigen::Index i = 0; i < count(); ++i) schur(i, j) = dot(borders[i].row, z);
      schur(j, j) -= borders[j].corner;
    }
    inverse_ = schur.partialPivLu().inverse();
  }

  [[nodiscard]] bool regular() const override { return inverse_.allFinite(); }

  void solve(const BlockLU& owner, std::span<Pair> x, bool transposed) const override {
    transposed ? solve_transposed(owner.factors_, x) : solve_direct(owner, x);
  }

 private:
  [[nodiscard]] Eigen::Index count() const { return std::ssize(borders_); }

  void solve_direct(const BlockLU& owner, std::span<Pair> x) const {
    owner.substitute(x.data());
    Eigen::VectorXd gap(count());
    for (Eigen::Index j = 0; j < count(); ++j) gap[j] = dot(borders_[j].row, x.data()) - x[buses_ + j][0];
    for (Eigen::Index j = 0; j < count(); ++j) {
      const double t = inverse_.row(j).dot(gap);
      for (int i = 0; i < buses_; ++i) x[i] -= t * z_[j * buses_ + i];
      x[buses_ + j] = Pair{t, 0};
    }
  }

  void solve_transposed(const Factors& factors, std::span<Pair> x) const {
    Eigen::VectorXd gap(count());
    for (Eigen::Index j = 0; j < count(); ++j) {
      Pair sum{};
      for (int i = 0; i < buses_; ++i) sum += z_[j * buses_ + i] * x[i];
      gap[j] = sum[0] + sum[1] - x[buses_ + j][0];
    }
    for (Eigen::Index j = 0; j < count(); ++j) {
      const double t = inverse_.col(j).dot(gap);
      for (const auto& [bus, value] : borders_[j].row) x[bus] -= t * value;
      x[buses_ + j] = Pair{t, 0};
    }
    substitute_transposed(factors, x.data());
  }

  int buses_;
  std::vector<Border> borders_;
  std::vector<Pair> z_;
  Eigen::MatrixXd inverse_;
};

bool BlockLU::factorize(const BlockMatrix& matrix, std::span<const Border> borders, Precision precision) {
  const auto without_pivoting = [&](Kind kind) {
    general_.reset();
    if (borders.size() > kMostDenseBorders || !eliminate(matrix, kind)) return false;
    if (borders.empty()) return true;
    general_ = std::make_unique<Bordered>(*this, matrix.pattern->size, borders);
    return general_->regular();
  };
  if ((precision == Precision::kRough && without_pivoting(Kind::kRough)) || without_pivoting(Kind::kExact))
    return true;
  kind_ = Kind::kPivoted;
  general_ = pivoted_lu(matrix, borders);
  return general_->regular();
}

bool BlockLU::eliminate(const BlockMatrix& matrix, Kind kind) {
  const Pattern& pattern = *matrix.pattern;
  kind_ = kind;
  if (is_rough()) {
    rough_.pattern = &pattern;
    rough_.inverse_pivots.resize(pattern.size);
    rough_.entries.resize(pattern.upper.entries());
    return GRIDLANE_DISPATCH(eliminate_roughly)(matrix, rough_) < kLargestRoughGrowth;
  }
  factors_.pattern = &pattern;
  factors_.lower.resize(pattern.lower.entries());
  factors_.upper.resize(pattern.upper.entries());
  factors_.inverse_pivot.resize(pattern.size);
  return GRIDLANE_DISPATCH(eliminate)(matrix, factors_) < kLargestSafeMultiplier;
}

void BlockLU::substitute(Pair* x) const {
  is_rough() ? GRIDLANE_DISPATCH(substitute_roughly)(rough_, x) : GRIDLANE_DISPATCH(substitute)(factors_, x);
}

void BlockLU::solve(std::span<Pair> x) const {
  general_ ? general_->solve(*this, x, false) : substitute(x.data());
}

void BlockLU::solve_transposed(std::span<Pair> x) const {
  assert(!is_rough());
  general_ ? general_->solve(*this, x, true) : substitute_transposed(factors_, x.data());
}

}  // namespace gridlane
