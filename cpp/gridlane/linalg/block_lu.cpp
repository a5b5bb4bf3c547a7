#include "gridlane/linalg/block_lu.hpp"

#include <Eigen/LU>
#include <Eigen/SparseLU>
#include <cmath>

namespace gridlane {
namespace {

constexpr double kLargestSafeMultiplier = 1e7;
constexpr std::size_t kMostDenseBorders = 64;  // each costs a solve; beyond this, SparseLU is quicker

Pair times_transposed(const Block& m, Pair x) {
  return Pair{m.a * x[0] + m.c * x[1], m.b * x[0] + m.d * x[1]};
}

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

class BlockLU::General {
 public:
  virtual ~General() = default;
  [[nodiscard]] virtual bool regular() const = 0;
  virtual void solve(const Factors& factors, std::span<Pair> x, bool transposed) const = 0;
};

// Block elimination: with Z = inv(A) B, the border's unknowns solve (C Z - D) t = C inv(A) r - g.
class BlockLU::Bordered final : public General {
 public:
  Bordered(const Factors& factors, std::span<const Border> borders)
      : buses_(factors.pattern->size), borders_(borders.begin(), borders.end()), z_(borders.size() * buses_) {
    Eigen::MatrixXd schur(count(), count());
    for (Eigen::Index j = 0; j < count(); ++j) {
      Pair* z = &z_[j * buses_];
      for (const auto& [bus, value] : borders[j].column) z[bus] += value;
      GRIDLANE_DISPATCH(substitute)(factors, z);
      for (Eigen::Index i = 0; i < count(); ++i) schur(i, j) = dot(borders[i].row, z);
      schur(j, j) -= borders[j].corner;
    }
    inverse_ = schur.partialPivLu().inverse();
  }

  [[nodiscard]] bool regular() const override { return inverse_.allFinite(); }

  void solve(const Factors& factors, std::span<Pair> x, bool transposed) const override {
    transposed ? solve_transposed(factors, x) : solve_direct(factors, x);
  }

 private:
  [[nodiscard]] Eigen::Index count() const { return std::ssize(borders_); }

  void solve_direct(const Factors& factors, std::span<Pair> x) const {
    GRIDLANE_DISPATCH(substitute)(factors, x.data());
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

class BlockLU::Pivoted final : public General {
 public:
  Pivoted(const BlockMatrix& matrix, std::span<const Border> borders) {
    const Pattern& pattern = *matrix.pattern;
    std::vector<Eigen::Triplet<double>> entries;
    bool finite = true;
    const auto add = [&](int row, int column, double value) {
      finite = finite && std::isfinite(value);
      if (value != 0) entries.emplace_back(row, column, value);
    };
    const auto add_block = [&](int i, int j, const Block& block) {
      add(2 * i, 2 * j, block.a);
      add(2 * i, 2 * j + 1, block.b);
      add(2 * i + 1, 2 * j, block.c);
      add(2 * i + 1, 2 * j + 1, block.d);
    };
    for (int i = 0; i < pattern.size; ++i) {
      add_block(i, i, matrix.diagonal[i]);
      for (int k = pattern.neighbours.start[i]; k < pattern.neighbours.start[i + 1]; ++k) {
        add_block(i, pattern.neighbours.column[k], matrix.off_diagonal[k]);
      }
    }
    int size = 2 * pattern.size;
    for (const Border& border : borders) {
      for (const int half : {0, 1}) {
        for (const auto& [bus, value] : border.column) add(2 * bus + half, size, value[half]);
        for (const auto& [bus, value] : border.row) add(size, 2 * bus + half, value[half]);
      }
      add(size, size, border.corner);
      add(size + 1, size + 1, 1);
      size += 2;
    }
    if (!finite) return;
    for (int i = 0; i < size; ++i) entries.emplace_back(i, i, 0.0);  // SparseLU cannot take an empty column
    Eigen::SparseMatrix<double> scalar(size, size);
    scalar.setFromTriplets(entries.begin(), entries.end());
    lu_.compute(scalar);
    regular_ = lu_.info() == Eigen::Success;
  }

  [[nodiscard]] bool regular() const override { return regular_; }

  void solve(const Factors& /*factors*/, std::span<Pair> x, bool transposed) const override {
    Eigen::VectorXd b(2 * x.size());
    for (Eigen::Index i = 0; i < b.size(); ++i) b[i] = x[i / 2][i % 2];
    const Eigen::VectorXd solution = transposed ? Eigen::VectorXd(lu_.transpose().solve(b)) : lu_.solve(b);
    for (Eigen::Index i = 0; i < b.size(); ++i) x[i / 2][i % 2] = solution[i];
  }

 private:
  mutable Eigen::SparseLU<Eigen::SparseMatrix<double>> lu_;  // transpose() only reads, but is not const
  bool regular_ = false;
};

BlockLU::BlockLU() = default;
BlockLU::BlockLU(BlockLU&&) noexcept = default;
BlockLU& BlockLU::operator=(BlockLU&&) noexcept = default;
BlockLU::~BlockLU() = default;

bool BlockLU::factorize(const BlockMatrix& matrix, std::span<const Border> borders) {
  const Pattern& pattern = *matrix.pattern;
  general_.reset();
  factors_.pattern = &pattern;
  factors_.lower.resize(pattern.lower.entries());
  factors_.upper.resize(pattern.upper.entries());
  factors_.inverse_pivot.resize(pattern.size);

  if (borders.size() <= kMostDenseBorders &&
      GRIDLANE_DISPATCH(eliminate)(matrix, factors_) < kLargestSafeMultiplier) {
    if (borders.empty()) return true;
    general_ = std::make_unique<Bordered>(factors_, borders);
    if (general_->regular()) return true;
  }
  general_ = std::make_unique<Pivoted>(matrix, borders);
  return general_->regular();
}

void BlockLU::solve(std::span<Pair> x) const {
  general_ ? general_->solve(factors_, x, false) : GRIDLANE_DISPATCH(substitute)(factors_, x.data());
}

void BlockLU::solve_transposed(std::span<Pair> x) const {
  general_ ? general_->solve(factors_, x, true) : substitute_transposed(factors_, x.data());
}

}  // namespace gridlane
