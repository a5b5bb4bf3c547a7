// The device nodes' equations, which each lane factorises for its own settings, in double precision. Taps
// cannot stay on the right side: that iteration diverges after a few steps. Only for *_kernels.cpp files.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "gridlane/threephase/anchor.hpp"
#include "gridlane/threephase/vectors.hpp"

GRIDLANE_BEGIN_THREEPHASE

template <class Real>
class LaneDevices {
 public:
  using Exact = ExactOf<Real>;

  explicit LaneDevices(const Layout& layout)
      : layout_(&layout),
        pattern_(layout.device_pattern.get()),
        blocks_(2 * (pattern_->size + 2 * pattern_->upper.entries())),
        constant_(pattern_->size),
        x_(pattern_->size),
        weights_(layout.circuit->devices()) {
    for (const Term& term : layout.device_admittance) term_blocks_.push_back(block_at(term.row, term.node));
    const SparseRows& upper = pattern_->upper;
    for (int i = 0; i < pattern_->size; ++i) {
      for (const int j : pattern_->neighbours.row(i)) neighbour_blocks_.push_back(block_at(i, j));
      for (const int row : upper.row(i)) {
        for (const int column : upper.row(i)) updated_blocks_.push_back(block_at(row, column));
      }
    }
  }

  void start(const Anchor& anchor) {
    anchor_ = &anchor;
    stale_ = true;
  }

  void set_weights(int lane, std::span<const double> weights) {
    for (std::size_t k = 0; k < weights.size(); ++k) set_lane(weight(k), lane, weights[k]);
    stale_ = true;
  }

  // `y` is what the forward substitution left at the device nodes. Calls take(node, x) for each.
  template <class Take>
  GRIDLANE_INLINE void solve(const Two<Real>* y, const Take& take) {
    if (std::exchange(stale_, false)) {
      assemble();
      factorize();
    }
    for (int i = 0; i < pattern_->size; ++i) {
      const Two<Exact> side = constant_[i] + Two<Exact>{to_exact(y[i].first), to_exact(y[i].second)};
      store(x_[i], product(block(i), reduce(pattern_->lower, first_lower(), i, side)));
    }
    for (int i = pattern_->size - 1; i >= 0; --i) {
      store(x_[i], reduce(pattern_->upper, first_upper(), i, x_[i]));
      take(i, Two<Real>{from_exact(x_[i].first), from_exact(x_[i].second)});
    }
  }

  // Calls take(row, value) for each row of `terms`, in which a row's terms follow each other.
  template <class Take>
  GRIDLANE_INLINE void read(std::span<const Term> terms, const Take& take) {
    Two<Exact> sum{};
    for (std::size_t k = 0; k < terms.size(); ++k) {
      const Term& term = terms[k];
      Two<Exact> v = phasor<Exact>(anchor_->voltage[layout_->first_device + term.node]) + x_[term.node];
      if (term.weight >= 0) v = {weight(term.weight) * v.first, weight(term.weight) * v.second};
      add_product(sum, term.value, v);
      if (k + 1 < terms.size() && terms[k + 1].row == term.row) continue;
      take(term.row, sum);
      store(sum, Two<Exact>{});
    }
  }

 private:
  GRIDLANE_INLINE Exact& weight(std::size_t k) {
    return k % 2 == 0 ? weights_[k / 2].first : weights_[k / 2].second;
  }

  // The diagonal's blocks come first, then those of `upper` and of `lower`. A block is its two columns.
  [[nodiscard]] int first_upper() const { return pattern_->size; }
  [[nodiscard]] int first_lower() const { return pattern_->size + pattern_->upper.entries(); }
  GRIDLANE_INLINE Two<Exact>* block(int index) { return &blocks_[2 * index]; }
  [[nodiscard]] int block_at(int row, int column) const {
    if (row == column) return row;
    return row < column ? first_upper() + pattern_->upper.find(row, column)
                        : first_lower() + pattern_->lower.find(row, column);
  }

  GRIDLANE_INLINE static Two<Exact> product(const Two<Exact>* m, const Two<Exact>& x) {
    return {m[0].first * x.first + m[1].first * x.second, m[0].second * x.first + m[1].second * x.second};
  }
  GRIDLANE_INLINE static Two<Exact> less_product(const Two<Exact>& sum, const Two<Exact>* m,
                                                 const Two<Exact>& x) {
    return {sum.first - m[0].first * x.first - m[1].first * x.second,
            sum.second - m[0].second * x.first - m[1].second * x.second};
  }
  GRIDLANE_INLINE Two<Exact> reduce(const SparseRows& rows, int first, int i, Two<Exact> sum) {
    for (int k = rows.start[i]; k < rows.start[i + 1]; ++k)
      sum = less_product(sum, block(first + k), x_[rows.column[k]]);
    return sum;
  }

  void assemble() {
    const auto put = [this](int index, const Block& m) __attribute__((always_inline)) {
      store(block(index)[0], phasor<Exact>(Complex(m.a, m.c)));
      store(block(index)[1], phasor<Exact>(Complex(m.b, m.d)));
    };
    const BlockMatrix& matrix = *anchor_->device_matrix;
    if (pattern_->neighbours.entries() < 2 * pattern_->upper.entries()) {
      for (Two<Exact>& column : blocks_) store(column, Two<Exact>{});
    }
    for (int i = 0; i < pattern_->size; ++i) {
      put(i, matrix.diagonal[i]);
      store(constant_[i], Two<Exact>{});
    }
    for (std::size_t k = 0; k < neighbour_blocks_.size(); ++k)
      put(neighbour_blocks_[k], matrix.off_diagonal[k]);
    for (std::size_t k = 0; k < term_blocks_.size(); ++k) {
      const Term& term = layout_->device_admittance[k];
      const Exact change = weight(term.weight) - all_lanes<Exact>(anchor_->weights[term.weight]);
      const Two<Exact> y{term.value.real() * change, term.value.imag() * change};
      Two<Exact>* const m = block(term_blocks_[k]);
      store(m[0], m[0] + y);
      store(m[1], Two<Exact>{m[1].first - y.second, m[1].second + y.first});
      add_product(constant_[term.row], -anchor_->voltage[layout_->first_device + term.node], y);
    }
  }

  // In place, as linalg's `eliminate` does for one matrix.
  void factorize() {
    const SparseRows& upper = pattern_->upper;
    const int* updated = updated_blocks_.data();
    for (int i = 0; i < pattern_->size; ++i) {
      Two<Exact>* const pivot = block(i);
      const auto [a, c] = pivot[0];
      const auto [b, d] = pivot[1];
      const Exact scale = inverse_of(a * d - b * c);
      store(pivot[0], Two<Exact>{scale * d, -1.0 * (scale * c)});
      store(pivot[1], Two<Exact>{-1.0 * (scale * b), scale * a});
      Two<Exact>* const row = block(first_upper() + upper.start[i]);
      const int columns = 2 * upper.length(i);
      for (int j = 0; j < columns; ++j) store(row[j], product(pivot, row[j]));
      for (int k = upper.start[i]; k < upper.start[i + 1]; ++k) {
        const Two<Exact>* const left = block(first_lower() + pattern_->mirror[k]);
        for (int j = 0; j < columns; j += 2) {
          Two<Exact>* const target = block(*updated++);
          store(target[0], less_product(target[0], left, row[j]));
          store(target[1], less_product(target[1], left, row[j + 1]));
        }
      }
    }
  }

  const Layout* layout_;
  const Pattern* pattern_;
  const Anchor* anchor_ = nullptr;
  std::vector<int> term_blocks_, neighbour_blocks_, updated_blocks_;
  LaneArray<Two<Exact>> blocks_, constant_, x_, weights_;  // the constant is -dY V0
  bool stale_ = true;
};

GRIDLANE_END_TARGET
