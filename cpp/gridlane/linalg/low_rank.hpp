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
  void prepare(const FactorsOf<Scalar>& factors, std::span<const RowChanges* const> lanes,
               const BorderFactors& borders = {}) {
    find_paths(*factors.pattern, lanes, borders.count());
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
    if (rank_ > 0 && borders.count() > 0) extend_to(borders);
    invert_capacitance();
  }

  // Those at which `correct` reads and writes, beside the borders.
  [[nodiscard]] std::span<const int> buses() const { return paths_.buses(); }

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

  void find_paths(const Pattern& pattern, std::span<const RowChanges* const> lanes, int borders) {
    const auto add = [&](int bus) { paths_.add(pattern, bus < pattern.size ? bus : -1); };
    paths_.clear();
    rank_ = 0;
    for (const RowChanges* changes : lanes) {
      if (!changes) continue;
      rank_ = std::max(rank_, changes->rank());
      for (const auto& row : changes->rows) add(row.bus);
      for (const auto& entry : changes->entries) add(entry.bus);
    }
    rank_ = (rank_ + kRun - 1) / kRun * kRun;
    paths_.sort();
    path_.assign(buses().begin(), buses().end());
    for (int k = 0; k < borders; ++k) path_.push_back(pattern.size + k);
    place_.resize(pattern.size + borders);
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
    for (const int bus : buses()) {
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

  // The borders' rows of the same two substitutions.
  void extend_to(const BorderFactors& borders) {
    const auto subtract = [&](Two<Real>* columns, int bus, const BorderFactors::Entry& entry) {
      if (entry.first == 0 && entry.second == 0) return;
      for (int j = 0; j < rank_; ++j) {
        const Two<Real>& own = columns[place_[bus] + j];
        columns[place_[entry.place] + j].first -=
            Scalar{entry.first} * own.first + Scalar{entry.second} * own.second;
      }
    };
    for (const int bus : buses()) {
      subtract(w_.data(), bus, borders.row[bus]);
      subtract(r_.data(), bus, borders.column[bus]);
    }
    for (int k = 0; k < borders.count(); ++k) {
      for (int j = 0; j < rank_; ++j)
        w_[place_[borders.row.size() + k] + j].first *= Scalar{borders.inverse_corner[k]};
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
  std::vector<int> path_;   // the buses, then the borders
  std::vector<int> place_;  // of a bus's first column in w_ and r_
  LaneArray<Two<Real>> w_, r_;
  std::vector<One<Real>> capacitance_, projected_, weights_;
};

GRIDLANE_END_TARGET
