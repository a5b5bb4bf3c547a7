#include "gridlane/linalg/small_dense.hpp"

#include <Eigen/LU>

namespace gridlane {

std::span<double> SmallDense::reset(int size) {
  size_ = size;
  values_.resize(static_cast<std::size_t>(size) * size);
  permuted_.resize(size);
  return values_;
}

void SmallDense::factorize() {
  if (size_ == 0) return;
  Eigen::Map<Eigen::MatrixXd> matrix(values_.data(), size_, size_);
  const Eigen::PartialPivLU<Eigen::Ref<Eigen::MatrixXd>> in_place(matrix);
  pivots_.assign(in_place.permutationP().indices().begin(), in_place.permutationP().indices().end());
}

void SmallDense::solve(std::span<double> x) {
  const Eigen::Map<const Eigen::MatrixXd> lu(values_.data(), size_, size_);
  Eigen::Map<Eigen::VectorXd> y(permuted_.data(), size_);
  for (int i = 0; i < size_; ++i) y[pivots_[i]] = x[i];
  for (int j = 0; j < size_; ++j) y.tail(size_ - 1 - j) -= y[j] * lu.col(j).tail(size_ - 1 - j);
  for (int j = size_ - 1; j >= 0; --j) {
    x[j] = y[j] / lu(j, j);
    y.head(j) -= x[j] * lu.col(j).head(j);
  }
}

}  // namespace gridlane
