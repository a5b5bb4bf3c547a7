#include <algorithm>
#include <cmath>
#include <cstdint>

#include "gridlane/sensitivity/enclosure.hpp"
// After the shared headers, which must not get the wider instructions.
#include "gridlane/sensitivity/lane_jacobian.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

GRIDLANE_INLINE Doubles absolute(Doubles x) {
  using Bits = decltype(x < Doubles{});
  return Doubles(Bits(x) & std::numeric_limits<std::int64_t>::max());
}

GRIDLANE_INLINE Doubles signed_like(Doubles sign, Doubles x) { return sign < 0 ? -x : x; }

GRIDLANE_INLINE Doubles roots(Doubles x) {
  for (int lane = 0; lane < kHalfLanes; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

// conj(y) a
GRIDLANE_INLINE Two<Doubles> weighted(const Two<Doubles>& y, const Complex& a) {
  return {y.first * a.real() + y.second * a.imag(), y.first * a.imag() - y.second * a.real()};
}

GRIDLANE_INLINE Doubles effect_of(const SparseVector& column, const LaneJacobian::Vector& y) {
  Doubles effect{};
  for (const auto& [bus, power] : column) effect += y[bus].first * power[0] + y[bus].second * power[1];
  return effect;
}

// A variable within +- radius, and the slope that the planes give it. They touch where it is `at`.
struct PlaneVariable {
  Doubles at;
  double radius;
  Doubles slope;
};

// Each of these two bounds a term by a plane, adds to the slopes, and returns the constant.

// k z^2 lies under its tangent if k < 0, and else under k radius^2.
GRIDLANE_INLINE Doubles cover_square(Doubles k, PlaneVariable& z) {
  const Doubles concave = k < 0 ? k : Doubles{};
  z.slope += 2 * concave * z.at;
  return (k - concave) * (z.radius * z.radius) - concave * z.at * z.at;
}

// For s and t within +- 1 and any |tilt| <= 1,  s t <= 1 - tilt (s - t):  McCormick's envelope.
GRIDLANE_INLINE Doubles cover_product(Doubles k, PlaneVariable& u, PlaneVariable& v) {
  const double both = u.radius * v.radius;
  const double scale = both > 1e-200 ? 1 / both : 0;
  const Doubles one = Doubles{} + 1;
  Doubles tilt = (u.at * v.radius - signed_like(k, v.at) * u.radius) * scale;
  tilt = tilt > 1 ? one : tilt < -1 ? -one : tilt;
  u.slope -= tilt * absolute(k) * v.radius;
  v.slope += tilt * k * u.radius;
  return absolute(k) * both;
}

class Encloser final : public LaneEncloser {
 public:
  explicit Encloser(const ProofFrame& frame)
      : frame_(frame), jacobian_(frame.forecast, frame.rows), y_(frame.rows.size()) {}

  [[nodiscard]] std::size_t lanes() const override { return kHalfLanes; }

  void linear(Group group, Interval* found) override {
    [[maybe_unused]] const FlushSubnormals flushed;
    solve(group);
    const Doubles reach = greatest_effect(y_);
    for (std::size_t lane = 0; lane < group.size(); ++lane) found[lane] = {-reach[lane], reach[lane]};
  }

  void remainder(Group group, const Remainders& all, Interval* found) override {
    [[maybe_unused]] const FlushSubnormals flushed;
    solve(group);
    const auto [middle, radius] = weigh(y_, all);
    for (std::size_t lane = 0; lane < group.size(); ++lane) {
      found[lane] = {middle[lane] - radius[lane], middle[lane] + radius[lane]};
    }
  }

  // The planes make  y R <= constant + g x + h w + y rest,  and  g x = inv(J') g (w + R)  in its turn.
  void sharpen(Group group, const Remainders& all, const SecondOrder& split, Interval* found) override {
    [[maybe_unused]] const FlushSubnormals flushed;
    solve(group);
    find_worst_case();
    const auto [rest_middle, rest_radius] = weigh(y_, split.rest);
    for (const double side : {-1.0, 1.0}) {
      Doubles bound = side * rest_middle + rest_radius + cover(side, split);
      for (std::size_t i = 0; i < y_.size(); ++i) {
        bound += by_state_[i].first * frame_.step[i][0] + by_state_[i].second * frame_.step[i][1];
      }
      jacobian_.solve_transposed(by_state_);
      const auto [middle, radius] = weigh(by_state_, all);
      for (std::size_t i = 0; i < y_.size(); ++i) {
        by_error_[i].first += by_state_[i].first;
        by_error_[i].second += by_state_[i].second;
      }
      bound += middle + radius + greatest_effect(by_error_);
      for (std::size_t lane = 0; lane < group.size(); ++lane) {
        (side < 0 ? found[lane].low : found[lane].high) = side * bound[lane];
      }
    }
  }

 private:
  using Vector = LaneJacobian::Vector;

  void solve(Group group) {
    std::array<const SparseVector*, kHalfLanes> sides{};
    for (std::size_t lane = 0; lane < group.size(); ++lane) sides[lane] = &frame_.quantities[group[lane]].row;
    jacobian_.solve_transposed(std::span(sides).first(group.size()), y_);
    // A generator's output is its bus's power less the error and the remainder there.
    for (std::size_t lane = 0; lane < group.size(); ++lane) {
      const Quantity& quantity = frame_.quantities[group[lane]];
      if (quantity.equation == 0) y_[quantity.bus].first[lane] -= 1;
      if (quantity.equation == 1) y_[quantity.bus].second[lane] -= 1;
    }
  }

  // The 1-norm of y B for a box, and its 2-norm for a ball.
  [[nodiscard]] Doubles greatest_effect(const Vector& y) const {
    Doubles sum{};
    for (const SparseVector& column : frame_.errors.columns) {
      const Doubles effect = effect_of(column, y);
      sum += frame_.errors.ball ? effect * effect : absolute(effect);
    }
    return frame_.errors.ball ? roots(sum) : sum;
  }

  // The middle and the radius of y R. With p and q = conj(y) A at its two ends, a branch adds
  // -Re((p + q) (cosh e - 1) + (p - q) (sinh e - e)).
  [[nodiscard]] static Two<Doubles> weigh(const Vector& vector, const Remainders& remainders) {
    Doubles middle{};
    Doubles radius{};
    const Two<Doubles>* const y = vector.data();
    const Two<Doubles>* own = y;
    for (const BusRemainder& bus : remainders.buses) {
      middle += own->first * bus.middle[0] + own->second * bus.middle[1];
      radius += absolute(own->first) * bus.radius[0] + absolute(own->second) * bus.radius[1];
      ++own;
    }
    for (const BranchRemainder& branch : remainders.branches) {
      const Two<Doubles> p = weighted(y[branch.from], branch.forward);
      const Two<Doubles> q = weighted(y[branch.to], branch.backward);
      const Doubles even = p.first + q.first;
      middle -= even * branch.even_middle;
      radius += absolute(even) * branch.even_radius[0] +
                absolute(p.second + q.second) * branch.even_radius[1] +
                absolute(p.first - q.first) * branch.odd_radius[0] +
                absolute(p.second - q.second) * branch.odd_radius[1];
    }
    return {middle, radius};
  }

  // The errors that make y w greatest, and the linear change of the unknowns there.
  void find_worst_case() {
    worst_error_.resize(y_.size());
    for (Two<Doubles>& error : worst_error_) error = {Doubles{}, Doubles{}};
    const Doubles one = Doubles{} + 1;
    const Doubles scale = frame_.errors.ball ? 1 / (greatest_effect(y_) + 1e-200) : one;
    for (const SparseVector& column : frame_.errors.columns) {
      const Doubles effect = effect_of(column, y_);
      const Doubles amount = frame_.errors.ball ? effect * scale : signed_like(effect, one);
      for (const auto& [bus, power] : column) {
        worst_error_[bus].first += amount * power[0];
        worst_error_[bus].second += amount * power[1];
      }
    }
    worst_state_ = worst_error_;
    jacobian_.solve(worst_state_);
  }

  // Planes over `side` times the second-order terms of y R. At a bus they are y (curvature rho^2 - 2 w rho).
  // On a branch, with e = a - j b, they are -Re((p + q) e^2 / 2).
  Doubles cover(double side, const SecondOrder& split) {
    by_state_.resize(y_.size());
    by_error_.resize(y_.size());
    Doubles constant{};
    for (std::size_t i = 0; i < y_.size(); ++i) {
      const Two<Doubles> y{side * y_[i].first, side * y_[i].second};
      const Pair largest = frame_.errors.largest[i];
      PlaneVariable rho{side * worst_state_[i].second, split.bus_radii[i], Doubles{}};
      PlaneVariable active{side * worst_error_[i].first, largest[0], y.first};
      PlaneVariable reactive{side * worst_error_[i].second, largest[1], y.second};
      constant += cover_square(y.first * split.curvature[i][0] + y.second * split.curvature[i][1], rho);
      if (largest[0] > 0) constant += cover_product(-2 * y.first, active, rho);
      if (largest[1] > 0) constant += cover_product(-2 * y.second, reactive, rho);
      store(by_state_[i], Two<Doubles>{Doubles{}, rho.slope});
      store(by_error_[i], Two<Doubles>{active.slope, reactive.slope});
    }
    const double* radii = split.branch_radii.data();
    for (const BranchRemainder& branch : split.rest.branches) {
      const Two<Doubles> p = weighted(y_[branch.from], branch.forward);
      const Two<Doubles> q = weighted(y_[branch.to], branch.backward);
      const Two<Doubles>& here = worst_state_[branch.from];
      const Two<Doubles>& there = worst_state_[branch.to];
      PlaneVariable a{side * (there.second - here.second), radii[0], Doubles{}};
      PlaneVariable b{side * (there.first - here.first), radii[1], Doubles{}};
      radii += 2;
      const Doubles half = side / 2 * (p.first + q.first);
      constant += cover_square(-half, a) + cover_square(half, b);
      constant += cover_product(-side * (p.second + q.second), a, b);
      by_state_[branch.from].first -= b.slope;
      by_state_[branch.from].second -= a.slope;
      by_state_[branch.to].first += b.slope;
      by_state_[branch.to].second += a.slope;
    }
    return constant;
  }

  const ProofFrame& frame_;
  LaneJacobian jacobian_;
  Vector y_, worst_error_, worst_state_, by_state_, by_error_;
};

}  // namespace

std::unique_ptr<LaneEncloser> make_lane_encloser(const ProofFrame& frame) {
  return std::make_unique<Encloser>(frame);
}

GRIDLANE_END_TARGET
