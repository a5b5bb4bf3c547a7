#include <algorithm>
#include <cstdint>

#include "gridlane/sensitivity/linear_bound.hpp"
// After the shared headers, which must not get the wider instructions.
#include "gridlane/linalg/lane_substitution.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

GRIDLANE_INLINE Doubles size_of(Doubles x) {
  using Bits = decltype(x < Doubles{});
  return Doubles(Bits(x) & std::numeric_limits<std::int64_t>::max());
}

// The sum of the lanes of each vector.
GRIDLANE_INLINE Pair lane_sums(Doubles first, Doubles second) {
  constexpr std::make_integer_sequence<int, kHalfLanes> kIndices;
  const Doubles mixed = interleave<0>(first, second, kIndices) + interleave<1>(first, second, kIndices);
  Pair sum{mixed[0], mixed[1]};
#pragma GCC unroll 4
  for (int lane = 2; lane < kHalfLanes; lane += 2) sum += Pair{mixed[lane], mixed[lane + 1]};
  return sum;
}

class BoundSolver final : public LaneBoundSolver {
 public:
  explicit BoundSolver(const Factors& factors)
      : factors_(factors), x_(factors.pattern->size), reached_(factors.pattern->size) {}

  void add(std::span<const SparseVector> right_sides, std::span<LinearBound> sums) override {
    [[maybe_unused]] const FlushSubnormals flushed;
    for (std::size_t first = 0; first < right_sides.size(); first += kHalfLanes) {
      scatter(right_sides.subspan(first, std::min<std::size_t>(kHalfLanes, right_sides.size() - first)));
      forward();
      backward(sums.data());
    }
  }

 private:
  // inv(L) b is zero except on the paths from b's entries to the root of the elimination tree.
  void scatter(std::span<const SparseVector> sides) {
    for (std::size_t lane = 0; lane < sides.size(); ++lane) {
      for (const SparseEntry& entry : sides[lane]) {
        for (int i = entry.bus; i >= 0 && !reached_[i]; i = factors_.pattern->parent(i)) {
          reached_[i] = 1;
          x_[i] = {Doubles{}, Doubles{}};
        }
        x_[entry.bus].first[lane] += entry.value[0];
        x_[entry.bus].second[lane] += entry.value[1];
      }
    }
  }

  // By columns of L, so that only those paths are touched.
  void forward() {
    const Pattern& pattern = *factors_.pattern;
    for (int j = 0, size = pattern.size; j < size; ++j) {
      if (!reached_[j]) continue;
      const Two<Doubles> solved = times(factors_.inverse_pivot[j], x_[j]);
      x_[j] = solved;
      for (int k = pattern.upper.start[j]; k < pattern.upper.start[j + 1]; ++k) {
        subtract_product(x_[pattern.upper.column[k]], factors_.lower[pattern.mirror[k]], solved);
      }
    }
  }

  void backward(LinearBound* sums) {
    const Triangle<double> upper(factors_.pattern->upper, factors_.upper);
    Two<Doubles>* x = x_.data();
    const std::uint8_t* reached = reached_.data();
    for (int i = factors_.pattern->size - 1; i >= 0; --i) {
      Two<Doubles> value{Doubles{}, Doubles{}};
      if (reached[i]) value = x[i];
      value = upper.reduce(i, value, x);
      x[i] = value;
      sums[i].sizes += lane_sums(size_of(value.first), size_of(value.second));
      sums[i].squares += lane_sums(value.first * value.first, value.second * value.second);
    }
    std::ranges::fill(reached_, 0);
  }

  const Factors& factors_;
  std::vector<Two<Doubles>> x_;
  std::vector<std::uint8_t> reached_;
};

}  // namespace

std::unique_ptr<LaneBoundSolver> make_lane_bound_solver(const Factors& factors) {
  return std::make_unique<BoundSolver>(factors);
}

GRIDLANE_END_TARGET
