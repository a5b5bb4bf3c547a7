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

GRIDLANE_BEGIN_TARGET

template <class Scalar, class Real>
class LowRankUpdate {
 public:
  // One entry of `lanes` per lane in use; null leaves that lane's matrix alone. A change that makes a lane's
  // matrix singular leaves NaN or huge values in that lane only.
  void prepare(const FactorsOf<Scalar>& factors, std::span<const RowChanges* const> lanes) {
    find_paths(*factors.pattern, lanes);
    w_.assign(path_.size() * rank_, Two<Real>{});
    r_.assign(path_.size() * rank_, Two<Real>{});
    for (int lane = 0; lane < std::ssize(lanes); ++lane) {
      if (lanes[lane]) scatter(*lanes[lane], lane);
    }
    substitute_along_paths(factors);
    invert_capacitance();
  }

  void correct(Two<Real>* y) {
    for (int j = 0; j < rank_; ++j) {
      Two<Real> sum{};
      for (std::size_t p = 0; p < path_.size(); ++p) {
        sum.first += r_[p * rank_ + j].first * y[path_[p]].first;
        sum.second += r_[p * rank_ + j].second * y[path_[p]].second;
      }
      projected_[j].value = sum.first + sum.second;
    }
    for (int i = 0; i < rank_; ++i) {
      weights_[i].value = Real{};
      for (int j = 0; j < rank_; ++j) weights_[i].value += capacitance(i, j) * projected_[j].value;
    }
    for (std::size_t p = 0; p < path_.size(); ++p) {
      Two<Real> sum = y[path_[p]];
      for (int j = 0; j < rank_; ++j) {
        sum.first -= w_[p * rank_ + j].first * weights_[j].value;
        sum.second -= w_[p * rank_ + j].second * weights_[j].value;
      }
      y[path_[p]] = sum;
    }
  }

 private:
  void find_paths(const Pattern& pattern, std::span<const RowChanges* const> lanes) {
    paths_.clear();
    rank_ = 0;
    for (const RowChanges* changes : lanes) {
      if (!changes) continue;
      rank_ = std::max(rank_, changes->rank());
      for (const auto& row : changes->rows) paths_.add(pattern, row.bus);
      for (const auto& entry : changes->entries) paths_.add(pattern, entry.bus);
    }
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

  void substitute_along_paths(const FactorsOf<Scalar>& factors) {
    const Pattern& pattern = *factors.pattern;
    const int rank = rank_;
    for (const int bus : path_) {
      Two<Real>* const w = &w_[place_[bus]];
      const Two<Real>* const r = &r_[place_[bus]];
      for (int j = 0; j < rank; ++j) w[j] = times(factors.inverse_pivot[bus], w[j]);
      for (int k = pattern.upper.start[bus]; k < pattern.upper.start[bus + 1]; ++k) {
        const BlockOf<Scalar> lower = factors.lower[pattern.mirror[k]];
        const BlockOf<Scalar> upper = factors.upper[k];
        const BlockOf<Scalar> upper_transposed{upper.a, upper.b, upper.c, upper.d};
        Two<Real>* const w_above = &w_[place_[pattern.upper.column[k]]];
        Two<Real>* const r_above = &r_[place_[pattern.upper.column[k]]];
        for (int j = 0; j < rank; ++j) {
          subtract_product(w_above[j], lower, w[j]);
          subtract_product(r_above[j], upper_transposed, r[j]);
        }
      }
    }
  }

  // Gauss-Jordan in place. It needs no pivoting: each pivot is the ratio of the determinants of the matrix
  // with one more and one fewer of its rows changed.
  void invert_capacitance() {
    capacitance_.resize(static_cast<std::size_t>(rank_) * rank_);
    projected_.resize(rank_);
    weights_.resize(rank_);
    for (int i = 0; i < rank_; ++i) {
      for (int j = 0; j < rank_; ++j) {
        Two<Real> sum{};
        for (std::size_t p = 0; p < w_.size(); p += rank_) {
          sum.first += r_[p + i].first * w_[p + j].first;
          sum.second += r_[p + i].second * w_[p + j].second;
        }
        capacitance(i, j) = sum.first + sum.second + Scalar(i == j);
      }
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
  std::vector<Two<Real>> w_, r_;
  std::vector<One<Real>> capacitance_, projected_, weights_;
};

GRIDLANE_END_TARGET
