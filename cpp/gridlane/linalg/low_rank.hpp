// Solves with a factorised matrix of which each lane has changed a few rows. Only for *_kernels.cpp files.
//
// For A = L U, Woodbury's identity (Sherman and Morrison's, at rank one) gives
//
//     inv(A + E V') r = inv(U) (y - W inv(I + R' W) R' y),   y = inv(L) r,  W = inv(L) E,  R = inv(U') V.
//
// So the change is one correction between the forward and the backward substitution. W and R are zero off
// the paths from the changed buses to the root of the elimination tree, which makes that correction cheap.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "gridlane/linalg/lane_substitution.hpp"
#include "gridlane/linalg/row_changes.hpp"
#include "gridlane/linalg/tree_paths.hpp"
#include "gridlane/parallel/memory.hpp"

GRIDLANE_BEGIN_TARGET

// Columns go kRun at a time, so that their sums stay in registers. Make that the usual rank.
template <class Scalar, class Real, int kRun>
class LowRankUpdate {
 public:
  // One entry of `lanes` per lane in use; null leaves that lane's matrix alone. A change that makes a lane's
  // matrix singular leaves NaN or huge values in that lane only.
  void prepare(const FactorsOf<Scalar>& factors, std::span<const RowChanges* const> lanes) {
    find_paths(*factors.pattern, lanes);
    w_.resize(path_.size() * rank_);
    r_.resize(w_.size());
    for (std::size_t k = 0; k < w_.size(); ++k) {
      store(w_[k], Two<Real>{});
      store(r_[k], Two<Real>{});
    }
    for (int lane = 0; lane < std::ssize(lanes); ++lane) {
      if (lanes[lane]) scatter(*lanes[lane], lane);
    }
    for (int first = 0; first < rank_; first += kRun) {
      substitute_along_paths<true>(factors, w_.data() + first);
      substitute_along_paths<false>(factors, r_.data() + first);
    }
    invert_capacitance();
  }

  void correct(Two<Real>* y) {
    project([&](std::size_t p) -> const Two<Real>& { return y[path_[p]]; });
    for (int i = 0; i < rank_; ++i) {
      weights_[i].value = Real{};
      for (int j = 0; j < rank_; ++j) weights_[i].value += capacitance(i, j) * projected_[j].value;
    }
    for (std::size_t p = 0; p < path_.size(); ++p) {
      Two<Real> sum{y[path_[p]].first, y[path_[p]].second};
      for (int first = 0; first < rank_; first += kRun) {
        for (int j = first; j < first + kRun; ++j) {
          sum.first -= w_[p * rank_ + j].first * weights_[j].value;
          sum.second -= w_[p * rank_ + j].second * weights_[j].value;
        }
      }
      store(y[path_[p]], sum);
    }
  }

 private:
  // projected_ = R' x, where x(p) is at the p-th bus of the paths.
  template <class Column>
  GRIDLANE_INLINE void project(const Column& x) {
    for (int first = 0; first < rank_; first += kRun) {
      Two<Real> sums[kRun]{};  // NOLINT(modernize-avoid-c-arrays)
      const Two<Real>* r = r_.data() + first;
      for (std::size_t p = 0; p < path_.size(); ++p, r += rank_) {
        const Two<Real>& value = x(p);
        for (int j = 0; j < kRun; ++j) {
          sums[j].first += r[j].first * value.first;
          sums[j].second += r[j].second * value.second;
        }
      }
      for (int j = 0; j < kRun; ++j) projected_[first + j].value = sums[j].first + sums[j].second;
    }
  }

  void find_paths(const Pattern& pattern, std::span<const RowChanges* const> lanes) {
    paths_.clear();
    rank_ = 0;
    for (const RowChanges* changes : lanes) {
      if (!changes) continue;
      rank_ = std::max(rank_, changes->rank());
      for (const auto& row : changes->rows) paths_.add(pattern, row.bus);
      for (const auto& entry : changes->entries) paths_.add(pattern, entry.bus);
    }
    rank_ = (rank_ + kRun - 1) / kRun * kRun;
    paths_.sort();
    path_ = paths_.buses();
    place_.resize(pattern.size);
    for (int p = 0; p < std::ssize(path_); ++p) place_[path_[p]] = p * rank_;
  }

  void scatter(const RowChanges& changes, int lane) {
    for (int j = 0; j < changes.rank(); ++j) {
      Two<Real>& unit = w_[place_[changes.rows[j].bus] + j];
      (changes.rows[j].equation == 0 ? unit.first : unit.second)[lane] = 1;
    }
    for (const auto& [j, bus, value] : changes.entries) {
      r_[place_[bus] + j].first[lane] += static_cast<Scalar>(value[0]);
      r_[place_[bus] + j].second[lane] += static_cast<Scalar>(value[1]);
    }
  }

  // x = inv(L) x for W, and x = inv(U') x for R.
  template <bool kLower>
  void substitute_along_paths(const FactorsOf<Scalar>& factors, Two<Real>* columns) {
    const SparseRows& upper = factors.pattern->upper;
    for (const int bus : path_) {
      Two<Real> own[kRun];  // NOLINT(modernize-avoid-c-arrays)
      for (int j = 0; j < kRun; ++j) {
        Two<Real>& entry = columns[place_[bus] + j];
        if constexpr (kLower) store(entry, times(factors.inverse_pivot[bus], entry));
        store(own[j], entry);
      }
      for (int k = upper.start[bus], end = upper.start[bus + 1]; k < end; ++k) {
        BlockOf<Scalar> block = kLower ? factors.lower[factors.pattern->mirror[k]] : factors.upper[k];
        if constexpr (!kLower) std::swap(block.b, block.c);
        Two<Real>* const above = columns + place_[upper.column[k]];
        for (int j = 0; j < kRun; ++j) subtract_product(above[j], block, own[j]);
      }
    }
  }

  // Gauss-Jordan in place. It needs no pivoting: each pivot is the ratio of the determinants of the matrix
  // with one more and one fewer of its rows changed.
  void invert_capacitance() {
    capacitance_.resize(static_cast<std::size_t>(rank_) * rank_);
    projected_.resize(rank_);
    weights_.resize(rank_);
    for (int j = 0; j < rank_; ++j) {
      project([&](std::size_t p) -> const Two<Real>& { return w_[p * rank_ + j]; });
      for (int i = 0; i < rank_; ++i) capacitance(i, j) = projected_[i].value + Scalar(i == j);
    }
    for (int k = 0; k < rank_; ++k) {
      const Real inverse = 1 / capacitance(k, k);
      capacitance(k, k) = Real{} + 1;
      for (int j = 0; j < rank_; ++j) capacitance(k, j) *= inverse;
      for (int i = 0; i < rank_; ++i) {
        if (i == k) continue;
        const Real factor = capacitance(i, k);
        capacitance(i, k) = Real{};
        for (int j = 0; j < rank_; ++j) capacitance(i, j) -= factor * capacitance(k, j);
      }
    }
  }

  GRIDLANE_INLINE Real& capacitance(int i, int j) { return capacitance_[i * rank_ + j].value; }

  int rank_ = 0;
  TreePaths paths_;
  std::span<const int> path_;
  std::vector<int> place_;  // of a bus's first column in w_ and r_
  LaneArray<Two<Real>> w_, r_;
  std::vector<One<Real>> capacitance_, projected_, weights_;
};

GRIDLANE_END_TARGET
