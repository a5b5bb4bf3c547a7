// A small dense system. It keeps Eigen out of the kernels, which are compiled for several instruction sets.
#pragma once

#include <span>
#include <vector>

namespace gridlane {

class SmallDense {
 public:
  // The entries of a new matrix, by columns, to be filled before `factorize`.
  std::span<double> reset(int size);
  void factorize();

  // In place. A singular matrix gives values that are not finite.
  void solve(std::span<double> x);

 private:
  int size_ = 0;
  std::vector<double> values_, permuted_;
  std::vector<int> pivots_;
};

}  // namespace gridlane
