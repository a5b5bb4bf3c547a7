// Row by row, the transposed Jacobian is assembled and eliminated along with its right-hand sides, so only U
// is ever stored.
#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "gridlane/lanes/adjoint.hpp"
#include "gridlane/linalg/block_lu.hpp"
#include "gridlane/parallel/lane_complex.hpp"
#include "gridlane/parallel/memory.hpp"

namespace gridlane::GRIDLANE_TARGET {

// [a b; c d] in each lane.
struct alignas(kVectorBytes) BlockLanes {
  Doubles a, c, b, d;
};

}  // namespace gridlane::GRIDLANE_TARGET

GRIDLANE_BEGIN_TARGET
namespace {

GRIDLANE_INLINE void store_block(BlockLanes& target, Doubles a, Doubles c, Doubles b, Doubles d) {
  target.a = a;
  target.c = c;
  target.b = b;
  target.d = d;
}

GRIDLANE_INLINE Two<Doubles> less_times(const Two<Doubles>& sum, const BlockLanes& m, const Two<Doubles>& x) {
  return {sum.first - m.a * x.first - m.b * x.second, sum.second - m.c * x.first - m.d * x.second};
}

// v conj(y w)
GRIDLANE_INLINE Two<Doubles> coupling(const Two<Doubles>& v, const Complex& y, const Two<Doubles>& w) {
  const Doubles real = y.real() * w.first - y.imag() * w.second;
  const Doubles imag = y.real() * w.second + y.imag() * w.first;
  return {v.first * real + v.second * imag, v.second * real - v.first * imag};
}

class Adjoints final : public AdjointSolver {
 public:
  Adjoints(const Model& model, bool shared_slack)
      : model_(model),
        grid_(*model.grid),
        pattern_(grid_.pattern),
        mirrored_(model.off_diagonal.size()),
        voltage_(pattern_.size),
        gradient_(pattern_.size),
        x_(pattern_.size),
        y_(shared_slack ? pattern_.size : 0),
        upper_(pattern_.upper.entries()),
        ones_outside_(1U << kHalfLanes),
        angle_held_(pattern_.size),
        magnitude_held_(pattern_.size),
        last_term_(pattern_.size, -1),
        place_(pattern_.size) {
    const SparseRows& neighbours = pattern_.neighbours;
    std::vector<int> next = neighbours.start;
    for (int k = 0; k < neighbours.entries(); ++k)
      mirrored_[next[neighbours.column[k]]++] = model.off_diagonal[k];
    int longest = 0;
    for (int i = 0; i < pattern_.size; ++i)
      longest = std::max(longest, pattern_.lower.length(i) + 1 + pattern_.upper.length(i));
    row_.resize(longest);
    for (std::size_t lanes = 0; lanes < ones_outside_.size(); ++lanes) {
      for (int lane = 0; lane < kHalfLanes; ++lane)
        ones_outside_[lanes].value[lane] = lanes >> lane & 1 ? 0 : 1;
    }
  }

  void solve(std::span<const RowSystem* const> rows) override {
    for (std::size_t lane = 0; lane < kHalfLanes; ++lane) rows_[lane] = rows[std::min(lane, rows.size() - 1)];
    read_buses();
    if (rows[0]->weights.p_from || rows[0]->weights.loss) add_branch_slopes();
    read_changes();
    const Doubles largest = y_.empty() ? eliminate_and_substitute<false>() : eliminate_and_substitute<true>();
    for (int lane = 0; lane < std::ssize(rows); ++lane) {
      if (!(largest[lane] < kLargestSafeMultiplier * kLargestSafeMultiplier)) solve_with_pivoting(lane);
    }
  }

  [[nodiscard]] Multipliers multipliers(int lane) const override { return in_lane(x_, lane); }
  [[nodiscard]] Multipliers per_reference(int lane) const override { return in_lane(y_, lane); }

 private:
  struct Term {
    const RowSystem::Term* term;
    int lane, earlier;
  };

  static Multipliers in_lane(const LaneArray<Two<Doubles>>& values, int lane) {
    return {values.empty() ? nullptr : reinterpret_cast<const double*>(values.data()) + lane, kHalfLanes};
  }

  using Rows = std::array<const double*, kHalfLanes>;

  [[nodiscard]] Rows weights(const double* ResultWeights::* field) const {
    Rows rows{};
    for (int lane = 0; lane < kHalfLanes; ++lane) rows[lane] = rows_[lane]->weights.*field;
    return rows;
  }

  GRIDLANE_INLINE static Doubles column(const Rows& rows, std::ptrdiff_t k) {
    Doubles values{};
    if (!rows[0]) return values;
#pragma GCC unroll 8
    for (int lane = 0; lane < kHalfLanes; ++lane) values[lane] = rows[lane][k];
    return values;
  }

  // A dead bus gets the voltage zero, and so drops out of its neighbours' rows.
  void read_buses() {
    Rows parts{};
    for (int lane = 0; lane < kHalfLanes; ++lane)
      parts[lane] = reinterpret_cast<const double*>(rows_[lane]->voltage);
    const Rows of_vm = weights(&ResultWeights::vm);
    const Rows of_va = weights(&ResultWeights::va);
    for (std::ptrdiff_t row = 0; row < pattern_.size; ++row) {
      const int bus = pattern_.position[row];
      Two<Doubles> v{};
      Two<Doubles> slope{};
      if (row < grid_.bus_count) {
        v = {column(parts, 2 * row), column(parts, 2 * row + 1)};
        Doubles size = inner(v, v);
        const auto live = size > 0;
        for (int lane = 0; lane < kHalfLanes; ++lane) size[lane] = __builtin_sqrt(size[lane]);
        v = {live ? v.first : 0, live ? v.second : 0};
        slope = {live ? column(of_va, row) * (1 / kRadiansPerDegree) : 0,
                 live ? column(of_vm, row) * size : 0};
      }
      store(voltage_[bus], v);
      store(gradient_[bus], slope);
    }
  }

  // With a = V conj(mutual V_other), the power into one end of a branch is Re a + |V|^2 Re own.
  void add_branch_slopes() {
    const Rows of_p_from = weights(&ResultWeights::p_from);
    const bool has_loss = rows_[0]->weights.loss != nullptr;
    const Doubles of_loss = column(weights(&ResultWeights::loss), 0);
    const auto add_end = [&](int bus, int other, const Complex& own, const Complex& mutual, Doubles weight) {
      const Two<Doubles> a = coupling(voltage_[bus], mutual, voltage_[other]);
      weight = inner(a, a) > 0 ? weight * grid_.base_mva : 0;
      gradient_[bus].first -= weight * a.second;
      gradient_[bus].second += weight * (a.first + 2 * own.real() * inner(voltage_[bus], voltage_[bus]));
      gradient_[other].first += weight * a.second;
      gradient_[other].second += weight * a.first;
    };
    for (int k = 0; k < std::ssize(grid_.branches); ++k) {
      if (!model_.branch_on[k]) continue;
      const Branch& branch = grid_.branches[k];
      add_end(branch.from, branch.to, branch.ff, branch.ft, column(of_p_from, k) + of_loss);
      if (has_loss) add_end(branch.to, branch.from, branch.tt, branch.tf, of_loss);
    }
  }

  void read_changes() {
    std::ranges::fill(angle_held_, 0);
    std::ranges::fill(magnitude_held_, 0);
    std::ranges::fill(last_term_, -1);
    terms_.clear();
    std::uint8_t* const angles = angle_held_.data();
    std::uint8_t* const magnitudes = magnitude_held_.data();
    for (int lane = 0; lane < kHalfLanes; ++lane) {
      const RowSystem& row = *rows_[lane];
      const Held* const held = row.held.data();
      const auto bit = static_cast<std::uint8_t>(1U << lane);
      for (int bus = 0, size = pattern_.size; bus < size; ++bus) {
        angles[bus] |= held[bus] & kAngleHeld ? bit : 0;
        magnitudes[bus] |= held[bus] & kMagnitudeHeld ? bit : 0;
      }
      for (const auto& term : row.terms)
        terms_.push_back({&term, lane, std::exchange(last_term_[term.by], static_cast<int>(terms_.size()))});
      for (const auto& [bus, slope] : row.slopes) {
        gradient_[bus].first[lane] += slope[0];
        gradient_[bus].second[lane] += slope[1];
      }
    }
  }

  // Fills `row_` with the derivatives of all powers by bus i's unknowns, at the places `place_`. A held
  // unknown's multiplier takes the place of a power's, and has only a 1 on the diagonal. Returns the
  // right-hand side for `per_reference`.
  GRIDLANE_INLINE Two<Doubles> assemble_row(int i) {
    BlockLanes* const row = row_.data();
    int* const place = place_.data();
    int count = 0;
    const auto open = [&](int bus) {
      store_block(row[count], Doubles{}, Doubles{}, Doubles{}, Doubles{});
      place[bus] = count++;
    };
    for (const int bus : pattern_.lower.row(i)) open(bus);
    open(i);
    for (const int bus : pattern_.upper.row(i)) open(bus);
    for (int t = last_term_[i]; t >= 0; t = terms_[t].earlier) {
      const auto& [bus, by, value] = *terms_[t].term;
      BlockLanes& block = row[place[bus]];
      const Doubles lane = 1 - ones_outside_[1U << terms_[t].lane].value;
      store_block(block, lane > 0 ? block.a + value.a : block.a, lane > 0 ? block.c + value.b : block.c,
                  lane > 0 ? block.b + value.c : block.b, lane > 0 ? block.d + value.d : block.d);
    }

    Two<Doubles> of_references{};
    const auto add = [&](int bus, Doubles a, Doubles c, Doubles b, Doubles d) {
      BlockLanes& block = row[place[bus]];
      a += block.a;
      c += block.c;
      if (angle_held_[bus] != 0) [[unlikely]] {
        const Doubles has_p = ones_outside_[angle_held_[bus]].value;
        of_references = {of_references.first - (1 - has_p) * a, of_references.second - (1 - has_p) * c};
        a *= has_p;
        c *= has_p;
      }
      const Doubles has_q = ones_outside_[magnitude_held_[bus]].value;
      store_block(block, a, c, has_q * (block.b + b), has_q * (block.d + d));
    };
    const SparseRows& neighbours = pattern_.neighbours;
    const Two<Doubles> v{voltage_[i].first, voltage_[i].second};
    Two<Doubles> current{};
    for (int k = neighbours.start[i], end = neighbours.start[i + 1]; k < end; ++k) {
      const Two<Doubles>& there = voltage_[neighbours.column[k]];
      const Complex& y = model_.off_diagonal[k];
      current = {current.first + y.real() * there.first - y.imag() * there.second,
                 current.second + y.real() * there.second + y.imag() * there.first};
      const Two<Doubles> a = coupling(there, mirrored_[k], v);
      add(neighbours.column[k], a.second, a.first, -a.first, a.second);
    }
    const Doubles p = inner(v, current);
    const Doubles q = v.second * current.first - v.first * current.second;
    const Doubles twice_square = 2 * inner(v, v);
    add(i, -q, p + twice_square * model_.diagonal[i].real(), p, q - twice_square * model_.diagonal[i].imag());
    row[place[i]].a += 1 - ones_outside_[angle_held_[i]].value;
    row[place[i]].d += 1 - ones_outside_[magnitude_held_[i]].value;
    return of_references;
  }

  // Returns the largest square of an entry of U, which tells whether the pivots were safe.
  template <bool kShared>
  Doubles eliminate_and_substitute() {
    const int* const start = pattern_.upper.start.data();
    const int* const column = pattern_.upper.column.data();
    const int* const place = place_.data();
    BlockLanes* const row = row_.data();
    BlockLanes* const upper = upper_.data();
    Two<Doubles>* const xs = x_.data();
    Two<Doubles>* const ys = y_.data();
    Doubles largest{};
    Doubles not_a_number{};
    for (int i = 0; i < pattern_.size; ++i) {
      Two<Doubles> y = assemble_row(i);
      Two<Doubles> x{gradient_[i].first, gradient_[i].second};
      const BlockLanes* next = row;
      for (const int earlier : pattern_.lower.row(i)) {
        const BlockLanes l{next->a, next->c, next->b, next->d};
        ++next;
        for (std::ptrdiff_t k = start[earlier], end = start[earlier + 1]; k < end; ++k) {
          const BlockLanes u{upper[k].a, upper[k].c, upper[k].b, upper[k].d};
          BlockLanes& t = row[place[column[k]]];
          store_block(t, t.a - l.a * u.a - l.b * u.c, t.c - l.c * u.a - l.d * u.c,
                      t.b - l.a * u.b - l.b * u.d, t.d - l.c * u.b - l.d * u.d);
        }
        x = less_times(x, l, xs[earlier]);
        if constexpr (kShared) y = less_times(y, l, ys[earlier]);
      }
      const Doubles scale = 1 / (next->a * next->d - next->b * next->c);
      not_a_number += 0 * scale;
      const BlockLanes m{scale * next->d, -scale * next->c, -scale * next->b, scale * next->a};
      store(xs[i], {m.a * x.first + m.b * x.second, m.c * x.first + m.d * x.second});
      if constexpr (kShared) store(ys[i], {m.a * y.first + m.b * y.second, m.c * y.first + m.d * y.second});
      for (std::ptrdiff_t k = start[i], end = start[i + 1]; k < end; ++k) {
        ++next;
        const BlockLanes u{m.a * next->a + m.b * next->c, m.c * next->a + m.d * next->c,
                           m.a * next->b + m.b * next->d, m.c * next->b + m.d * next->d};
        store_block(upper[k], u.a, u.c, u.b, u.d);
        // The row of a held unknown's multiplier is as large as its bus's admittances, and feeds no other.
        const Doubles size = ones_outside_[angle_held_[i]].value * (u.a * u.a + u.b * u.b) +
                             ones_outside_[magnitude_held_[i]].value * (u.c * u.c + u.d * u.d);
        largest = size > largest ? size : largest;
      }
    }
    for (int i = pattern_.size - 1; i >= 0; --i) {
      Two<Doubles> x{xs[i].first, xs[i].second};
      Two<Doubles> y{};
      if constexpr (kShared) y = {ys[i].first, ys[i].second};
      for (std::ptrdiff_t k = start[i], end = start[i + 1]; k < end; ++k) {
        x = less_times(x, upper[k], xs[column[k]]);
        if constexpr (kShared) y = less_times(y, upper[k], ys[column[k]]);
      }
      store(xs[i], x);
      if constexpr (kShared) store(ys[i], y);
    }
    return largest + not_a_number;
  }

  [[gnu::noinline]] void solve_with_pivoting(int lane) {
    BlockMatrix matrix(pattern_);
    std::array<std::vector<Pair>, 2> sides;
    const auto in_row = [&](int bus) {
      const BlockLanes& block = row_[place_[bus]];
      return Block{block.a[lane], block.c[lane], block.b[lane], block.d[lane]};
    };
    for (int i = 0; i < pattern_.size; ++i) {
      const Two<Doubles> y = assemble_row(i);
      sides[0].push_back(Pair{gradient_[i].first[lane], gradient_[i].second[lane]});
      sides[1].push_back(Pair{y.first[lane], y.second[lane]});
      matrix.diagonal[i] = in_row(i);
      for (int k = pattern_.neighbours.start[i]; k < pattern_.neighbours.start[i + 1]; ++k)
        matrix.off_diagonal[k] = in_row(pattern_.neighbours.column[k]);
    }
    BlockLU lu;
    const bool regular = lu.factorize(matrix);
    for (int side = 0; side < (y_.empty() ? 1 : 2); ++side) {
      if (regular) lu.solve(sides[side]);
      for (int i = 0; i < pattern_.size; ++i) {
        Two<Doubles>& target = (side == 0 ? x_ : y_)[i];
        target.first[lane] = regular ? sides[side][i][0] : kNaN;
        target.second[lane] = regular ? sides[side][i][1] : kNaN;
      }
    }
  }

  const Model& model_;
  const Grid& grid_;
  const Pattern& pattern_;
  std::vector<Complex> mirrored_;  // Y_ji at the entry of Y_ij
  std::array<const RowSystem*, kHalfLanes> rows_{};
  LaneArray<Two<Doubles>> voltage_, gradient_, x_, y_;
  LaneArray<BlockLanes> upper_, row_;
  LaneArray<One<Doubles>> ones_outside_;                   // per set of lanes: 0 in those, and else 1
  std::vector<std::uint8_t> angle_held_, magnitude_held_;  // per bus: in which lanes
  std::vector<Term> terms_;
  std::vector<int> last_term_;  // per bus; each term names the one before
  std::vector<int> place_;      // in `row_`
};

}  // namespace

std::unique_ptr<AdjointSolver> make_adjoint_solver(const Model& model, bool shared_slack) {
  return std::make_unique<Adjoints>(model, shared_slack);
}

GRIDLANE_END_TARGET
