// What is read from the lanes once they are solved.
#include <cmath>

#include "gridlane/threephase/iteration.hpp"

GRIDLANE_BEGIN_THREEPHASE
namespace {

// The largest of many values in each lane, and which it was. A new record is rare, so a branch is cheapest.
template <class Real>
struct Record {
  Real value;
  Real index = all_lanes<Real>(-1);

  GRIDLANE_INLINE void offer(Real candidate, std::ptrdiff_t at) {
    if (!any_lane(candidate > value)) [[likely]]
      return;
    index = candidate > value ? static_cast<ScalarOf<Real>>(at) - Real{} : index;
    value = larger_of(candidate, value);
  }

  [[nodiscard]] GRIDLANE_INLINE int among(const std::vector<int>& names, int lane) const {
    return index[lane] < 0 ? -1 : names[static_cast<int>(index[lane])];
  }
};

template <class Real>
class SolvedLanes final : public Iteration<Real> {
  using Base = Iteration<Real>;
  using Base::anchor_, Base::devices_, Base::excess_, Base::kCount, Base::layout_, Base::tables_, Base::x_;
  using Scalar = ScalarOf<Real>;

 public:
  SolvedLanes(const Layout& layout, int columns) : Base(layout, columns) {}

  void summarize(ByLane<Summary>& summaries) override {
    const FlushSubnormals flush;
    Record<Real> highest{all_lanes<Real>(-kInfinity)};
    Record<Real> lowest = highest;  // of the negative
    Record<Real> loading = highest;
    for_each_phase([&](std::ptrdiff_t position, Real squared) __attribute__((always_inline)) {
      highest.offer(squared, position);
      lowest.offer(-squared, position);
    });
    for_each_meter([&](std::ptrdiff_t meter, const Two<Real>& current) __attribute__((always_inline)) {
      loading.offer(real_product(current, current), meter);
    });
    const Real unbalance = largest_unbalance();
    const Two<Real> source = added_port_power(0, layout_.first_shunt);
    const Real taken =
        source.first + added_port_power(layout_.first_shunt, layout_.ports.rows()).first + added_leg_power();
    for (int lane = 0; lane < kCount; ++lane) {
      summaries[lane] = {std::sqrt(lowest.index[lane] < 0 ? kNaN : -double{lowest.value[lane]}),
                         std::sqrt(double{highest.value[lane]}),
                         std::sqrt(double{loading.value[lane]}),
                         std::sqrt(double{unbalance[lane]}),
                         anchor_->loss - taken[lane],
                         anchor_->supply - Complex(source.first[lane], source.second[lane]),
                         lowest.among(layout_.node, lane),
                         highest.among(layout_.node, lane),
                         loading.among(layout_.meter_branch, lane)};
    }
  }

  // A current's share is t where base + (current - base) / t lies on the limit's circle.
  void use_room(const Room& room, ByLane<RoomUsed>& used) override {
    Record<Real> rise{};
    Record<Real> fall{};
    Real moved{};
    for_each_phase([&](std::ptrdiff_t position, Real squared) __attribute__((always_inline)) {
      const Room::Voltage& limit = room.voltages[position];
      rise.offer((squared - Scalar(limit.squared)) * Scalar(limit.per_rise), position);
      fall.offer((squared - Scalar(limit.squared)) * Scalar(limit.per_fall), position);
    });
    for (int k = layout_.first_active; k < layout_.size; ++k)
      moved = larger_of(real_product(x_[k], x_[k]), moved);
    Record<Real> loading{larger_of(rise.value, fall.value)};
    for_each_meter([&](std::ptrdiff_t meter, const Two<Real>& current) __attribute__((always_inline)) {
      const Two<Real> base = phasor<Real>(room.currents[meter].base);
      const Scalar left = room.currents[meter].left;
      const Real along = real_product(base, current - base);
      const Real length = real_product(current - base, current - base);
      if (any_lane(length + 2 * along * loading.value > left * loading.value * loading.value))
        loading.offer((along + root_of(along * along + length * left)) / left, meter);
    });
    for (int lane = 0; lane < kCount; ++lane) {
      const bool high = rise.value[lane] >= fall.value[lane];
      used[lane] = {loading.value[lane], Limit::kRating, loading.among(layout_.meter_branch, lane),
                    std::sqrt(moved[lane])};
      if (used[lane].element >= 0) continue;
      used[lane].limit = high ? Limit::kHighVoltage : Limit::kLowVoltage;
      used[lane].element = (high ? rise : fall).among(layout_.node, lane);
    }
  }

  void write_voltages(const ByLane<Complex*>& rows) const override {
    for (int node = 0; node < layout_.circuit->nodes; ++node) {
      const int position = layout_.position[node];
      const Complex base = anchor_->voltage[position];
      const Two<Real>& x = x_[position];
      for (int lane = 0; lane < kCount; ++lane) {
        if (rows[lane]) rows[lane][node] = base + Complex(x.first[lane], x.second[lane]);
      }
    }
  }

  void write_loading(const ByLane<double*>& rows) override {
    for (double* const row : rows) {
      if (row) std::fill_n(row, layout_.circuit->branches, 0.0);
    }
    for_each_meter([&](std::ptrdiff_t meter, const Two<Real>& current) {
      const Real size = root_of(real_product(current, current));
      const int branch = layout_.meter_branch[meter];
      for (int lane = 0; lane < kCount; ++lane) {
        if (rows[lane]) rows[lane][branch] = std::max<double>(rows[lane][branch], size[lane]);
      }
    });
  }

  void write_powers(const ByLane<Complex*>& rows) const override {
    for (Complex* const row : rows) {
      if (row) std::fill_n(row, layout_.circuit->units, Complex{});
    }
    for (std::size_t k = 0; k < layout_.legs.size(); ++k) {
      const auto& leg = tables_->legs[k];
      const Two<Real> offset = x_[leg.from] - x_[leg.to];
      const Two<Real> v = phasor<Real>(leg.voltage) + offset;
      const Two<Real> i = phasor<Real>(leg.current) + Base::slope_times(leg, offset) - excess_[k];
      const double sign = layout_.legs[k].share > 0 ? 1 : -1;
      for (int lane = 0; lane < kCount; ++lane) {
        if (!rows[lane]) continue;
        rows[lane][layout_.legs[k].unit] +=
            sign * Complex(v.first[lane], v.second[lane]) * Complex(i.first[lane], -i.second[lane]);
      }
    }
  }

 private:
  // Finds the passive nodes' offsets, and calls visit(position, |V|^2), which is NaN for what is no phase.
  template <class Visit>
  GRIDLANE_INLINE void for_each_phase(const Visit& visit) {
    const std::complex<Scalar>* const base = tables_->phase_voltage.data();
    const std::complex<Scalar>* const values = layout_.passive.template in<Scalar>().data();
    const int* const column = layout_.passive.shape.column.data();
    Two<Real>* const x = x_;
    const auto judge = [&](std::ptrdiff_t position, const Two<Real>& offset) __attribute__((always_inline)) {
      const Two<Real> v = phasor<Real>(base[position]) + offset;
      visit(position, real_product(v, v));
    };
    for (std::ptrdiff_t position = layout_.size - 1; position >= layout_.first_active; --position)
      judge(position, x[position]);
    for_each_row<true>(layout_.passive.shape, 0, layout_.first_active,
                       [&](std::ptrdiff_t row, std::ptrdiff_t entry, auto length)
                           __attribute__((always_inline)) {
                             Two<Real> sum{};
                             for (int k = 0; k < length; ++k)
                               add_product(sum, values[entry + k], x[column[entry + k]]);
                             store(x[row], sum);
                             judge(row, sum);
                           });
  }

  // Calls visit(meter, its current over the rating).
  template <class Visit>
  GRIDLANE_INLINE void for_each_meter(const Visit& visit) {
    const std::complex<Scalar>* const base = tables_->meters.data();
    const std::complex<Scalar>* const values = layout_.meters.template in<Scalar>().data();
    const int* const column = layout_.meters.shape.column.data();
    const Two<Real>* const x = x_;
    for_each_row<false>(layout_.meters.shape, 0, layout_.first_stiff,
                        [&](std::ptrdiff_t row, std::ptrdiff_t entry, auto length)
                            __attribute__((always_inline)) {
                              Two<Real> sum = phasor<Real>(base[row]);
                              for (int k = 0; k < length; ++k)
                                add_product(sum, values[entry + k], x[column[entry + k]]);
                              visit(row, sum);
                            });
    const Triangle<Scalar> stiff(anchor_->stiff_meters, tables_->stiff_meters);
    for (int row = layout_.first_stiff; row < layout_.meters.rows(); ++row)
      visit(row, phasor<Real>(base[row]) - stiff.reduce(row - layout_.first_stiff, Two<Real>{}, x));
    if (!devices_) return;
    devices_->read(layout_.device_meters,
                   [&](int row, const Two<ExactOf<Real>>& current) __attribute__((always_inline)) {
                     visit(layout_.meters.rows() + row,
                           Two<Real>{from_exact(current.first), from_exact(current.second)});
                   });
  }

  // The square of the smaller of the negative and the positive sequence over the larger; -1 without a bus.
  [[nodiscard]] Real largest_unbalance() const {
    constexpr Scalar kSine = 0.8660254037844386;
    const std::complex<Scalar>* const base = tables_->phase_voltage.data();
    Real largest = all_lanes<Real>(-1);
    for (const auto& [first, second, third] : layout_.three_phase_buses) {
      const Two<Real> a = phasor<Real>(base[first]) + x_[first];
      const Two<Real> b = phasor<Real>(base[second]) + x_[second];
      const Two<Real> c = phasor<Real>(base[third]) + x_[third];
      const Two<Real> even{a.first - Scalar(0.5) * (b.first + c.first),
                           a.second - Scalar(0.5) * (b.second + c.second)};
      const Two<Real> odd{kSine * (c.second - b.second), kSine * (b.first - c.first)};
      const Real positive = real_product(even + odd, even + odd);
      const Real negative = real_product(even - odd, even - odd);
      largest = larger_of(smaller_of(positive, negative) / larger_of(positive, negative), largest);
    }
    return largest;
  }

  // The powers that these take beyond the anchor's. The currents are those that the network carries in the
  // last substitution, so the balance that gives the loss is exact.
  [[nodiscard]] Real added_leg_power() const {
    Real sum{};
    for (std::size_t k = 0; k < excess_.size(); ++k) {
      const auto& leg = tables_->legs[k];
      const Two<Real> offset = x_[leg.from] - x_[leg.to];
      sum += real_product(phasor<Real>(leg.voltage) + offset, Base::slope_times(leg, offset) - excess_[k]) +
             real_product(offset, phasor<Real>(leg.current));
    }
    return sum;
  }

  [[nodiscard]] Two<Real> added_port_power(int first, int end) const {
    const ComplexRows& ports = layout_.ports;
    Two<Real> sum{};
    const auto add_power = [&](const Two<Real>& v, const Two<Real>& i) __attribute__((always_inline)) {
      sum = sum + Two<Real>{real_product(v, i), v.second * i.first - v.first * i.second};
    };
    for (int row = first; row < end; ++row) {
      const int position = layout_.port_position[row];
      Two<Real> added{};
      for (int k = ports.shape.start[row]; k < ports.shape.start[row + 1]; ++k)
        add_product(added, ports.in<Scalar>()[k], x_[ports.shape.column[k]]);
      add_power(phasor<Real>(anchor_->voltage[position]) + x_[position], added);
      add_power(x_[position], phasor<Real>(anchor_->port_current[row]));
    }
    return sum;
  }
};

}  // namespace

GRIDLANE_END_TARGET

GRIDLANE_BEGIN_TARGET

std::unique_ptr<threephase::Lanes> make_feeder_lanes(const threephase::Layout& layout, int columns,
                                                     bool single_precision) {
  using threephase::GRIDLANE_TARGET::SolvedLanes;
  if (single_precision) return std::make_unique<SolvedLanes<Floats>>(layout, columns);
  return std::make_unique<SolvedLanes<Doubles>>(layout, columns);
}

GRIDLANE_END_TARGET
