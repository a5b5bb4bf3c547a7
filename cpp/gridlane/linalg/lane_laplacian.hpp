// The factors of one Laplacian, with other unknowns given in each lane. Only for *_kernels.cpp files.
//
// Each pivot is the sum of a bus's leak and remaining weights, so a huge weight cancels no digits.
#pragma once

#include <utility>
#include <vector>

#include "gridlane/linalg/laplacian.hpp"
#include "gridlane/linalg/tree_paths.hpp"
#include "gridlane/parallel/lanes.hpp"
#include "gridlane/parallel/memory.hpp"

GRIDLANE_BEGIN_TARGET

class LaneLaplacian {
 public:
  // A bus with this leak keeps the value x, if kTie * x is on its right-hand side.
  static constexpr float kTie = 0x1p60F;

  explicit LaneLaplacian(const Pattern& pattern)
      : pattern_(pattern),
        in_upper_(pattern.lower.entries()),
        tied_(pattern.size, 0),
        grounded_(pattern.size, 0),
        is_marked_(pattern.size, 0),
        weights_(pattern.upper.entries()),
        leaks_(pattern.size),
        inverse_pivots_(pattern.size),
        row_(pattern.size) {
    for (int k = 0; k < pattern.upper.entries(); ++k) in_upper_[pattern.mirror[k]] = k;
  }

  void use(const Laplacian& matrix) {
    matrix_ = &matrix;
    for (int bus = 0; bus < pattern_.size; ++bus) stale_.add(pattern_, bus);
  }

  void tie(int bus, LaneSet lanes) {
    if (tied_[bus] != lanes) stale_.add(pattern_, bus);
    tied_[bus] = lanes;
  }

  // Takes a weight off an edge in one lane.
  void weaken(int from, int to, int lane, float weight) {
    if (from == to) return;
    changes_.push_back({from, to, 1U << lane, weight});
    changes_.push_back({to, from, 1U << lane, weight});
    mark(from);
    mark(to);
  }

  // Ties a bus in one lane, whatever `tie` says.
  void ground(int bus, int lane) {
    grounded_[bus] |= 1U << lane;
    mark(bus);
  }

  // Undoes the last two.
  void restore() {
    for (const int bus : marked_) {
      stale_.add(pattern_, bus);
      grounded_[bus] = is_marked_[bus] = 0;
    }
    marked_.clear();
    changes_.clear();
  }

  // x = inv(A) x on `paths`, where the right-hand side is zero elsewhere.
  void solve(const TreePaths& paths, One<Floats>* x) {
    stale_.sort();
    for (const int bus : stale_.buses()) eliminate(bus);
    stale_.clear();

    const int* const start = pattern_.upper.start.data();
    const int* const column = pattern_.upper.column.data();
    for (const int i : paths.buses()) {
      const Floats own = x[i].value * inverse_pivots_[i].value;
      for (int k = start[i]; k < start[i + 1]; ++k) x[column[k]].value += weights_[k].value * own;
    }
    for (auto i = paths.buses().rbegin(); i != paths.buses().rend(); ++i) {
      Floats sum = x[*i].value;
      for (int k = start[*i + 1]; k-- > start[*i];) sum += weights_[k].value * x[column[k]].value;
      x[*i].value = sum * inverse_pivots_[*i].value;
    }
  }

  // (A x)_bus, without any tie.
  GRIDLANE_INLINE Floats outflow(int bus, const One<Floats>* x) const {
    const SparseRows& neighbours = pattern_.neighbours;
    Floats sum = matrix_->leaks[bus] * x[bus].value;
    for (int k = neighbours.start[bus]; k < neighbours.start[bus + 1]; ++k)
      sum += matrix_->weights[k] * (x[bus].value - x[neighbours.column[k]].value);
    for_each_change(bus, [&](int other, Floats weight) { sum -= weight * (x[bus].value - x[other].value); });
    return sum;
  }

 private:
  struct Change {
    int bus, other;
    LaneSet lanes;
    float weight;
  };

  void mark(int bus) {
    if (!std::exchange(is_marked_[bus], 1)) marked_.push_back(bus);
    stale_.add(pattern_, bus);
  }

  template <class Visit>
  GRIDLANE_INLINE void for_each_change(int bus, const Visit& visit) const {
    if (!is_marked_[bus]) [[likely]]
      return;
    for (const Change& change : changes_) {
      if (change.bus == bus) visit(change.other, members(change.lanes) ? change.weight : Floats{});
    }
  }

  // The star-mesh transform: row i takes its share of each earlier bus that is joined to it.
  void eliminate(int i) {
    const SparseRows& neighbours = pattern_.neighbours;
    const SparseRows& lower = pattern_.lower;
    const SparseRows& upper = pattern_.upper;
    for (int k = upper.start[i]; k < upper.start[i + 1]; ++k) row_[upper.column[k]].value = Floats{};
    for (int k = neighbours.start[i + 1] - 1; k >= neighbours.start[i] && neighbours.column[k] > i; --k)
      row_[neighbours.column[k]].value += matrix_->weights[k];
    for_each_change(i, [&](int other, Floats weight) { row_[other].value -= weight; });
    Floats leak = members(tied_[i] | grounded_[i]) ? kTie : matrix_->leaks[i] + Floats{};
    for (int entry = lower.start[i]; entry < lower.start[i + 1]; ++entry) {
      const int earlier = lower.column[entry];
      const int joint = in_upper_[entry];
      const Floats share = weights_[joint].value * inverse_pivots_[earlier].value;
      leak += share * leaks_[earlier].value;
      for (int k = joint + 1, end = upper.start[earlier + 1]; k < end; ++k)
        row_[upper.column[k]].value += share * weights_[k].value;
    }
    Floats pivot = leak;
    for (int k = upper.start[i]; k < upper.start[i + 1]; ++k) {
      weights_[k].value = row_[upper.column[k]].value;
      pivot += weights_[k].value;
    }
    leaks_[i].value = leak;
    inverse_pivots_[i].value = 1 / pivot;
  }

  const Pattern& pattern_;
  const Laplacian* matrix_ = nullptr;
  std::vector<int> in_upper_;  // the inverse of Pattern::mirror
  std::vector<LaneSet> tied_, grounded_;
  std::vector<std::uint8_t> is_marked_;  // weakened or grounded
  std::vector<int> marked_;
  std::vector<Change> changes_;
  TreePaths stale_;  // the rows of the factors that a change has reached
  LaneArray<One<Floats>> weights_, leaks_, inverse_pivots_, row_;
};

GRIDLANE_END_TARGET
