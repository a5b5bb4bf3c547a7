#include "gridlane/linalg/pivoted_lu.hpp"

#include <Eigen/SparseLU>
#include <cmath>

namespace gridlane {
namespace {

class Pivoted final : public GeneralLU {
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

  void solve(const BlockLU& /*owner*/, std::span<Pair> x, bool transposed) const override {
    Eigen::VectorXd b(2 * x.size());
    for (Eigen::Index i = 0; i < b.size(); ++i) b[i] = x[i / 2][i % 2];
    const Eigen::VectorXd solution = transposed ? Eigen::VectorXd(lu_.transpose().solve(b)) : lu_.solve(b);
    for (Eigen::Index i = 0; i < b.size(); ++i) x[i / 2][i % 2] = solution[i];
  }

 private:
  mutable Eigen::SparseLU<Eigen::SparseMatrix<double>> lu_;  // transpose() only reads, but is not const
  bool regular_ = false;
};

}  // namespace

std::unique_ptr<GeneralLU> pivoted_lu(const BlockMatrix& matrix, std::span<const Border> borders) {
  return std::make_unique<Pivoted>(matrix, borders);
}

}  // namespace gridlane
