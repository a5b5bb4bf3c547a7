// One iteration of anchor.hpp's equation, in every lane. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <memory>

#include "gridlane/parallel/transposes.hpp"
#include "gridlane/threephase/lane_devices.hpp"
#include "gridlane/threephase/lane_laws.hpp"
#include "gridlane/threephase/lanes.hpp"

GRIDLANE_BEGIN_THREEPHASE

template <class Real>
class Iteration : public Lanes {
 public:
  Iteration(const Layout& layout, int columns)
      : layout_(layout),
        columns_(columns),
        values_(columns + 2 * layout.circuit->inverters.size()),
        nodes_(layout.size + 1 + y_offset(layout)),
        excess_(layout.legs.size()),
        x_(nodes_.data()),
        y_(x_ + y_offset(layout)),
        inverters_(layout) {
    for (const LoadLaw& law : layout.circuit->laws) laws_.push_back(LaneLaw<Scalar>(law));
    if (layout.device_pattern) devices_.reset(new LaneDevices<Real>(layout));
  }

  [[nodiscard]] int count() const final { return kCount; }

  void start(const Anchor& anchor, const Demand& demand, std::span<const std::size_t> rows,
             unsigned warm) final {
    load(demand, rows);
    if (warm == 0) {
      clear(x_);
    } else {
      Real kept{};
      for (int lane = 0; lane < kCount; ++lane) kept[lane] = warm >> lane & 1U;
      for (int k = layout_.first_active; k < layout_.size; ++k) {
        const Two<Real> x = x_[k] + phasor<Real>(anchor_->voltage[k] - anchor.voltage[k]);
        store(x_[k], {kept > 0 ? x.first : Real{}, kept > 0 ? x.second : Real{}});
      }
    }
    if (devices_) devices_->start(anchor);
    inverters_.restart();
    anchor_ = &anchor;
    tables_ = &anchor.tables<Scalar>();
    demand_ = &demand;
  }

  void set_weights(int lane, std::span<const double> weights) final {
    if (devices_) devices_->set_weights(lane, weights);
  }

  void iterate(ByLane<Step>& steps) final {
    const FlushSubnormals flush;
    Real damping = all_lanes<Real>(1);
    if (!layout_.circuit->inverters.empty())
      damping = inverters_.follow(*anchor_, *demand_, x_, values_.data(), values_.data() + columns_);
    const Real gap = inject();
    substitute_forward();
    const Real size = root_of(substitute_back());
    for (int lane = 0; lane < kCount; ++lane) steps[lane] = {size[lane], gap[lane], damping[lane]};
  }

  void sense(std::span<Complex> sensors) final {
    if (!devices_) return;
    const int stride = layout_.circuit->sensor_count;
    devices_->read(layout_.sensors, [&](int row, const Two<ExactOf<Real>>& value) {
      for (int lane = 0; lane < kCount; ++lane)
        sensors[lane * stride + row] = {lane_of(value.first, lane), lane_of(value.second, lane)};
    });
  }

  [[nodiscard]] OperatingPoint point(int lane) const final {
    OperatingPoint found{std::vector<double>(values_.size()), {}, anchor_->voltage};
    for (std::size_t k = 0; k < values_.size(); ++k) found.values[k] = values_[k].value[lane];
    for (int k = layout_.first_active; k < layout_.size; ++k)
      found.voltage[k] += Complex(x_[k].first[lane], x_[k].second[lane]);
    return found;
  }

 protected:
  using Scalar = ScalarOf<Real>;
  using AnchorLeg = typename AnchorTables<Scalar>::Leg;
  static constexpr int kCount = kLanesOf<Real>;

  GRIDLANE_INLINE static Two<Real> slope_times(const AnchorLeg& leg, const Two<Real>& x) {
    return {leg.a * x.first + leg.b * x.second, leg.c * x.first + leg.d * x.second};
  }

  const Layout& layout_;
  const int columns_;
  LaneArray<One<Real>> values_;  // as in OperatingPoint
  LaneArray<Two<Real>> nodes_;   // x, and then y
  LaneArray<Two<Real>> excess_;  // of each leg, I0 + D x - I at the start of the last iteration
  Two<Real>* const x_;
  Two<Real>* const y_;  // the right side, which the forward substitution overwrites
  std::unique_ptr<LaneDevices<Real>> devices_;
  const Anchor* anchor_ = nullptr;
  const AnchorTables<Scalar>* tables_ = nullptr;

 private:
  void clear(Two<Real>* vector) const {
    std::memset(static_cast<void*>(vector + layout_.first_active), 0, y_offset(layout_) * sizeof *vector);
  }

  void load(const Demand& demand, std::span<const std::size_t> rows) {
    One<Real>* next = values_.data();
    for (const Demand::Table& table : demand.tables) {
      LaneRows sources{};
      for (std::size_t lane = 0; lane < kLanes; ++lane)
        sources[lane] = table.row(rows[std::min(lane, rows.size() - 1)]);
      for_each_column(sources, table.columns,
                      [next](int column, const Wide& values) __attribute__((always_inline)) {
                        if constexpr (kCount == kLanes) {
                          next[column].value = narrow(values);
                        } else {
                          next[column].value = values.low;
                        }
                      });
      next += table.columns;
    }
  }

  // Fills y, and returns the distance to the nearest jump.
  Real inject() {
    clear(y_);
    Real gap = all_lanes<Real>(kInfinity);
    int first = 0;
    for (const Layout::LegRun& run : layout_.leg_runs) {
      const LawForm form = laws_[run.law].form;
      gap = form == LawForm::kConstantPower ? inject<LawForm::kConstantPower>(first, run, gap)
            : form == LawForm::kPolynomial  ? inject<LawForm::kPolynomial>(first, run, gap)
                                            : inject<LawForm::kSeries>(first, run, gap);
      first = run.end;
    }
    return gap / 2;
  }

  template <LawForm kForm>
  Real inject(int first, const Layout::LegRun& run, Real gap) {
    const LaneLaw<Scalar> law = laws_[run.law];
    const AnchorLeg* const legs = tables_->legs.data();
    const One<Real>* const values = values_.data();
    const Two<Real>* const x = x_;
    Two<Real>* const y = y_;
    Two<Real>* const excess = excess_.data();
    const bool grounded = run.grounded;
    for (std::ptrdiff_t k = first, end = run.end; k < end; ++k) {
      const AnchorLeg& leg = legs[k];
      const Two<Real> offset = grounded ? x[leg.from] : x[leg.from] - x[leg.to];
      const Two<Real> v = offset + phasor<Real>(leg.voltage);
      const Real squared = real_product(v, v) * leg.per_rated_squared;
      if (law.jumps) gap = smaller_of(law.distance_to_jump(squared), gap);
      const Two<Real> factor = law.template at<kForm>(squared);
      const Real g = values[leg.p_column].value * leg.p_factor * factor.first;
      const Real b = values[leg.q_column].value * leg.q_factor * factor.second;
      const Two<Real> rest{
          leg.current.real() + leg.a * offset.first + leg.b * offset.second - g * v.first - b * v.second,
          leg.current.imag() + leg.c * offset.first + leg.d * offset.second - g * v.second + b * v.first};
      store(excess[k], rest);
      store(y[leg.from], y[leg.from] + rest);
      if (!grounded) store(y[leg.to], y[leg.to] - rest);
    }
    return gap;
  }

  void substitute_forward() {
    const int* const column = layout_.upper.column.data();
    const BlockOf<Scalar>* const lower = tables_->lower.data();
    Two<Real>* const y = y_;
    const Two<Real>* const own = y + layout_.first_active;
    for_each_row<false>(layout_.upper, 0, layout_.first_device - layout_.first_active,
                        [=](std::ptrdiff_t row, std::ptrdiff_t entry, auto length)
                            __attribute__((always_inline)) {
                              const Two<Real> side = own[row];
                              for (int k = 0; k < length; ++k) {
                                Two<Real> target = y[column[entry + k]];
                                subtract_product(target, lower[entry + k], side);
                                store(y[column[entry + k]], target);
                              }
                            });
  }

  // Returns the square of the largest change.
  Real substitute_back() {
    Real largest{};
    Real total{};  // keeps a NaN, which a maximum drops
    const auto replace = [&](Two<Real>& old, const Two<Real>& fresh) __attribute__((always_inline)) {
      const Real change = real_product(fresh - old, fresh - old);
      largest = larger_of(change, largest);
      total += change;
      store(old, fresh);
    };
    Two<Real>* const x = x_;
    if (const int first = layout_.first_device; devices_) {
      devices_->solve(y_ + first, [&](int node, const Two<Real>& fresh)
                                      __attribute__((always_inline)) { replace(x[first + node], fresh); });
    }
    const int* const column = layout_.upper.column.data();
    const BlockOf<Scalar>* const upper = tables_->upper.data();
    const BlockOf<Scalar>* const inverse_pivot = tables_->inverse_pivot.data();
    const Two<Real>* const side = y_ + layout_.first_active;
    Two<Real>* const own = x + layout_.first_active;
    for_each_row<true>(layout_.upper, 0, layout_.first_device - layout_.first_active,
                       [&](std::ptrdiff_t row, std::ptrdiff_t entry, auto length)
                           __attribute__((always_inline)) {
                             Two<Real> sum = times(inverse_pivot[row], side[row]);
                             // The first column is the nearest, and the last to have been computed. A long
                             // row keeps two sums, so that each product need not wait for the one before.
                             int k = length - 1;
                             if constexpr (std::is_same_v<decltype(length), int>) {
                               Two<Real> other{};
                               for (; k > 1; k -= 2) {
                                 subtract_product(other, upper[entry + k], x[column[entry + k]]);
                                 subtract_product(sum, upper[entry + k - 1], x[column[entry + k - 1]]);
                               }
                               sum = sum + other;
                             }
                             for (; k >= 0; --k)
                               subtract_product(sum, upper[entry + k], x[column[entry + k]]);
                             replace(own[row], sum);
                           });
    return largest + 0 * total;
  }

  const Demand* demand_ = nullptr;
  std::vector<LaneLaw<Scalar>> laws_;
  LaneInverters<Real> inverters_;
};

GRIDLANE_END_TARGET
