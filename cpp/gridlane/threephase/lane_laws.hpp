// `LoadLaw::at` and the inverters' curves, in the lanes. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "gridlane/threephase/anchor.hpp"
#include "gridlane/threephase/vectors.hpp"

GRIDLANE_BEGIN_THREEPHASE

enum class LawForm : std::uint8_t { kConstantPower, kPolynomial, kSeries };

template <class Scalar>
class LaneLaw {
 public:
  explicit LaneLaw(const LoadLaw& law)
      : jumps(law.jumps()),
        law_(&law),
        low_(law.low * law.low),
        min_(std::max(law.min * law.min, law.low * law.low)),
        max_(law.max * law.max) {
    bool constant_power = true;
    bool has_exponent = false;
    for (int k = 0; k < 2; ++k) {
      const LoadLaw::Curve& c = law.curves[k];
      curves_[k] = {Scalar(c.below), Scalar(c.ramp_z), Scalar(c.ramp_i), Scalar(c.z),
                    Scalar(c.i),     Scalar(c.p),      Scalar(c.above)};
      constant_power &= c.z == 0 && c.i == 0 && c.p == 1 && std::abs(c.above * law.max * law.max - 1) < 1e-12;
      has_exponent |= c.exponent != 0;
    }
    form = has_exponent ? LawForm::kSeries : constant_power ? LawForm::kConstantPower : LawForm::kPolynomial;
    if (has_exponent) expand();
    if (law.cutoff > 0) plain_from_ = std::max<Scalar>(plain_from_, std::pow(law.cutoff + kFadeWidth, 2));
    has_exceptions_ = plain_from_ > 0 || plain_to_ < kInfinity;
  }

  // The factors of the conductance and of the susceptance, from u^2.
  template <LawForm kForm, class Real>
  GRIDLANE_INLINE Two<Real> at(Real squared) const {
    const auto& [p, q] = curves_;
    Two<Real> factor;
    if constexpr (kForm == LawForm::kConstantPower) {
      factor.first = factor.second = 1 / smaller_of(max_ - Real{}, squared);
    } else {
      if constexpr (kForm == LawForm::kPolynomial) {
        const Real inverse = 1 / root_of(squared);
        factor = {p.z + (p.i + p.p * inverse) * inverse, q.z + (q.i + q.p * inverse) * inverse};
      } else {
        const Real offset = root_of(squared) - 1;
        factor = {series_[terms_ - 1][0] - Real{}, series_[terms_ - 1][1] - Real{}};
        for (int k = terms_ - 2; k >= 0; --k)
          factor = {factor.first * offset + series_[k][0], factor.second * offset + series_[k][1]};
      }
      factor = {squared > max_ ? p.above - Real{} : factor.first,
                squared > max_ ? q.above - Real{} : factor.second};
    }
    if (any_lane(squared <= min_)) {
      const Real inverse = 1 / root_of(squared);
      const auto ramp = [&](const Curve& curve, Real usual) __attribute__((always_inline)) {
        return squared <= low_   ? curve.below - Real{}
               : squared <= min_ ? curve.ramp_z + curve.ramp_i * inverse
                                 : usual;
      };
      factor = {ramp(p, factor.first), ramp(q, factor.second)};
    }
    if (has_exceptions_ && any_lane((squared < plain_from_) | (squared > plain_to_))) [[unlikely]]
      return one_by_one(squared);
    return factor;
  }

  // In u^2.
  template <class Real>
  GRIDLANE_INLINE Real distance_to_jump(Real squared) const {
    return smaller_of(larger_of(squared - min_, min_ - squared), larger_of(squared - max_, max_ - squared));
  }

  LawForm form;
  bool jumps;

 private:
  struct Curve {
    Scalar below, ramp_z, ramp_i, z, i, p, above;
  };
  static constexpr int kMostTerms = 24;
  static constexpr double kWidestSeries = 0.2;
  static constexpr double kFadeWidth = 0.04;  // above which the fading is lost to rounding

  // The binomial series in u - 1, of z u^e + i u^(e - 1) + p u^(e - 2).
  void expand() {
    const double reach = std::min(std::max(std::abs(1 - law_->min), std::abs(law_->max - 1)), kWidestSeries);
    const double negligible = sizeof(Scalar) == sizeof(float) ? 1e-7 : 1e-12;
    for (int k = 0; k < 2; ++k) {
      const LoadLaw::Curve& c = law_->curves[k];
      std::array parts{c.z, c.i, c.p};
      for (int term = 0; term < kMostTerms; ++term) {
        const double sum = parts[0] + parts[1] + parts[2];
        series_[term][k] = sum;
        if (std::abs(sum) * std::pow(reach, term) > negligible) terms_ = std::max(terms_, term + 1);
        for (int part = 0; part < 3; ++part) parts[part] *= (c.exponent - part - term) / (term + 1);
      }
    }
    if (law_->min < 1 - kWidestSeries) plain_from_ = std::pow(1 - kWidestSeries, 2);
    if (law_->max > 1 + kWidestSeries) plain_to_ = std::pow(1 + kWidestSeries, 2);
    if (terms_ == kMostTerms) plain_to_ = 0;
  }

  template <class Real>
  [[gnu::noinline]] Two<Real> one_by_one(Real squared) const {
    Two<Real> factor{};
    for (int lane = 0; lane < kLanesOf<Real>; ++lane) {
      const auto [p, q] = law_->at(std::sqrt(double{squared[lane]}));
      factor.first[lane] = p;
      factor.second[lane] = q;
    }
    return factor;
  }

  const LoadLaw* law_;
  Scalar low_, min_, max_;                        // squares, like the next two
  Scalar plain_from_ = 0, plain_to_ = kInfinity;  // outside these, the lanes go one by one
  bool has_exceptions_;
  int terms_ = 1;
  std::array<Curve, 2> curves_;
  std::array<std::array<Scalar, 2>, kMostTerms> series_{};
};

// Steep curves would swing from one end to the other, so the inverters go only a share of their way. That
// share is the secant's, from their last two residuals (Aitken's relaxation).
template <class Real>
class LaneInverters {
 public:
  explicit LaneInverters(const Layout& layout)
      : layout_(&layout), residuals_(layout.circuit->inverters.size()) {}

  void restart() { rounds_ = 0; }

  // Writes P and Q of each inverter to `outputs`, and returns the share.
  Real follow(const Anchor& anchor, const Demand& demand, const Two<Real>* x, const One<Real>* values,
              One<Real>* outputs) {
    const std::vector<Inverter>& inverters = layout_->circuit->inverters;
    Real along{};
    Real length{};
    for (std::size_t k = 0; k < inverters.size(); ++k) {
      const Inverter& inverter = inverters[k];
      Real sum{};
      for (const int node : inverter.nodes) {
        const Two<Real> v = phasor<Real>(anchor.voltage[layout_->at(node)]) + x[layout_->at(node)];
        sum += root_of(real_product(v, v));
      }
      const auto fed = [&](const Demand::Feed& feed) { return all(feed.factor) * values[feed.column].value; };
      const Two<Real> wanted = output(inverter, sum / all(inverter.rated_pu * inverter.nodes.size()),
                                      {fed(demand.p[inverter.unit]), fed(demand.q[inverter.unit])});
      if (rounds_ == 0) outputs[2 * k].value = outputs[2 * k + 1].value = Real{};
      const Two<Real> residual = wanted - Two<Real>{outputs[2 * k].value, outputs[2 * k + 1].value};
      if (rounds_ > 1) {
        along += real_product(residuals_[k], residuals_[k] - residual);
        length += real_product(residuals_[k] - residual, residuals_[k] - residual);
      }
      store(residuals_[k], residual);
    }
    Real& share = share_[0].value;
    share =
        rounds_ > 1
            ? smaller_of(larger_of(length > 0 ? share * along / length : all(1), all(kLeastShare)), all(1))
            : all(rounds_ == 0 ? 1 : 0.7);
    ++rounds_;
    for (std::size_t k = 0; k < inverters.size(); ++k) {
      outputs[2 * k].value += share * residuals_[k].first;
      outputs[2 * k + 1].value += share * residuals_[k].second;
    }
    return share;
  }

 private:
  static constexpr double kLeastShare = 0.02;

  GRIDLANE_INLINE static Real all(double value) { return all_lanes<Real>(value); }

  static Real on_curve(const Polyline& curve, Real u) {
    Real y = all(curve.y[0]);
    for (std::size_t k = 1; k < curve.x.size(); ++k) {
      const double width = curve.x[k] - curve.x[k - 1];
      Real along = u - all(curve.x[k - 1]);
      if (k > 1) along = larger_of(along, Real{});
      if (k + 1 < curve.x.size()) along = smaller_of(along, all(width));
      y += all((curve.y[k] - curve.y[k - 1]) / width) * along;
    }
    return y;
  }

  // NaN in `given` stays NaN.
  static Two<Real> output(const Inverter& inverter, Real u, const Two<Real>& given) {
    const Real rating = all(inverter.rating_mva);
    const auto left_by = [&](Real other) {
      return root_of(larger_of(rating * rating - other * other, Real{}));
    };
    Real p = given.first;
    Real q = given.second;
    if (!inverter.volt_watt.x.empty()) {
      const Real base = inverter.watt_base > 0 ? all(inverter.watt_base) : p;
      p = smaller_of(larger_of(base * on_curve(inverter.volt_watt, u), Real{}), p);
      if (inverter.holds_power_factor) q = p < given.first ? q * p / given.first : q;
    }
    Real allowed = p < all(inverter.all_vars_from) ? p / all(inverter.all_vars_from) : all(1);
    allowed = p < all(inverter.no_vars_below) ? Real{} : allowed;
    if (!inverter.volt_var.x.empty()) {
      const Real y = on_curve(inverter.volt_var, u);
      q = y * (inverter.vars_of_headroom ? left_by(p)
               : y > 0                   ? all(inverter.most_supplied)
                                         : all(inverter.most_absorbed));
    }
    const Real room = inverter.watts_first ? left_by(p) : rating;
    q = smaller_of(smaller_of(allowed * all(inverter.most_supplied), room), q);
    q = larger_of(-smaller_of(allowed * all(inverter.most_absorbed), room), q);
    return {smaller_of(left_by(q), p) + 0 * given.first, q};
  }

  const Layout* layout_;
  LaneArray<Two<Real>> residuals_;
  LaneArray<One<Real>> share_{LaneArray<One<Real>>(1)};
  int rounds_ = 0;
};

GRIDLANE_END_TARGET
