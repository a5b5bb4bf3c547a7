// Solves with a factorised Jacobian, for a right-hand side per lane. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/powerflow/equations.hpp"
// After the shared headers, which must not get the wider instructions.
#include "gridlane/linalg/lane_substitution.hpp"

GRIDLANE_BEGIN_TARGET

// Vectors have a pair per bus: angle and relative magnitude, or P and Q. Power that a generator takes up
// enters no equation, and counts as zero.
class LaneJacobian {
 public:
  using Vector = std::vector<Two<Doubles>>;

  // `rows` has the `residual_row` of each bus's P and Q.
  LaneJacobian(const Equations& equations, std::span<const std::array<int, 2>> rows)
      : equations_(equations),
        factors_(equations.model->has_groups() ? nullptr : equations.lu.plain_factors()),
        rows_(rows),
        reached_(rows.size()) {
    if (!factors_) return;
    for (const int k : factors_->pattern->mirror) lower_transposed_.push_back(flipped(factors_->lower[k]));
    for (int bus = 0; bus < std::ssize(rows); ++bus) {
      if (rows[bus][0] < 0 || rows[bus][1] < 0) held_.push_back(bus);
    }
  }

  // x = inv(J) x
  void solve(Vector& x) {
    if (!factors_) return one_by_one(x, false);
    clear_held(x);
    substitute_forward(*factors_, x.data());
    substitute_backward(*factors_, x.data());
  }

  // y = inv(J') y
  void solve_transposed(Vector& y) {
    if (!factors_) return one_by_one(y, true);
    std::ranges::fill(reached_, 1);
    substitute_transposed(y);
  }

  // y = inv(J') c. J' = U' L', and inv(U') c is zero except on the paths from c to the root of the tree.
  void solve_transposed(std::span<const SparseVector* const> sides, Vector& y) {
    if (!factors_) {
      for (Two<Doubles>& value : y) value = {Doubles{}, Doubles{}};
    }
    std::ranges::fill(reached_, factors_ ? 0 : 1);
    for (std::size_t lane = 0; lane < sides.size(); ++lane) {
      for (const SparseEntry& entry : *sides[lane]) {
        for (int i = entry.bus; i >= 0 && !reached_[i]; i = factors_->pattern->parent(i)) {
          reached_[i] = 1;
          y[i] = {Doubles{}, Doubles{}};
        }
        y[entry.bus].first[lane] += entry.value[0];
        y[entry.bus].second[lane] += entry.value[1];
      }
    }
    factors_ ? substitute_transposed(y) : one_by_one(y, true);
  }

 private:
  GRIDLANE_INLINE static Block flipped(const Block& m) { return {.a = m.a, .c = m.b, .b = m.c, .d = m.d}; }

  void clear_held(Vector& x) const {
    for (const int bus : held_) {
      if (rows_[bus][0] < 0) x[bus].first = Doubles{};
      if (rows_[bus][1] < 0) x[bus].second = Doubles{};
    }
  }

  void substitute_transposed(Vector& vector) const {
    const SparseRows& upper = factors_->pattern->upper;
    const Block* const pivots = factors_->inverse_pivot.data();
    const std::uint8_t* const reached = reached_.data();
    Two<Doubles>* const y = vector.data();
    const int size = factors_->pattern->size;
    for (int i = 0; i < size; ++i) {
      if (!reached[i]) continue;
      const Two<Doubles> solved = y[i];
      for (int k = upper.start[i]; k < upper.start[i + 1]; ++k) {
        subtract_product(y[upper.column[k]], flipped(factors_->upper[k]), solved);
      }
    }
    const Triangle<double> triangle(upper, lower_transposed_);
    for (int i = size - 1; i >= 0; --i) {
      Two<Doubles> value{Doubles{}, Doubles{}};
      if (reached[i]) value = y[i];
      store(y[i], times(flipped(pivots[i]), triangle.reduce(i, value, y)));
    }
    clear_held(vector);
  }

  // With shared slack or remote regulation, or after pivoting.
  void one_by_one(Vector& x, bool transposed) {
    for (int lane = 0; lane < kHalfLanes; ++lane) {
      alone_.assign(equations_.residual.size(), Pair{});
      for (int bus = 0; bus < std::ssize(x); ++bus) {
        const auto [first, second] = transposed ? std::array{bus, bus} : rows_[bus];
        if (first >= 0) alone_[first][0] = x[bus].first[lane];
        if (second >= 0) alone_[second][1] = x[bus].second[lane];
      }
      transposed ? equations_.solve_transposed(alone_) : equations_.solve(alone_);
      for (int bus = 0; bus < std::ssize(x); ++bus) {
        const auto [first, second] = transposed ? rows_[bus] : std::array{bus, bus};
        x[bus].first[lane] = first < 0 ? 0 : alone_[first][0];
        x[bus].second[lane] = second < 0 ? 0 : alone_[second][1];
      }
    }
  }

  const Equations& equations_;
  const Factors* factors_;
  std::span<const std::array<int, 2>> rows_;
  std::vector<Block> lower_transposed_;  // on the pattern of U
  std::vector<int> held_;
  std::vector<std::uint8_t> reached_;
  std::vector<Pair> alone_;
};

GRIDLANE_END_TARGET
