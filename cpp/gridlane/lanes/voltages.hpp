// The three forms that the lanes' voltages take in turn. Only for *_kernels.cpp files.
//
// Each gives the power balance of consecutive buses, from the one that it was made at. `AtAnchor` is where
// all lanes start. `Rough` comes near the solution in single precision, with two thirds of the arithmetic
// and memory of `Exact`, which finishes and gives the outcome.
#pragma once

#include <type_traits>

#include "gridlane/lanes/state.hpp"
#include "gridlane/parallel/lane_complex.hpp"

GRIDLANE_BEGIN_TARGET

template <class Real>
struct Balance {
  Two<Real> gap;     // specified less supplied power
  Floats v2_change;  // |V / V_anchor|^2 - 1
};

class Exact {
 public:
  using Real = Wide;

  Exact(LaneState& state, int first)
      : voltage_(state.voltage.data()),
        injections_(state.injections.view()),
        magnitudes_(state.anchor->magnitudes()),
        diagonal_(state.anchor->equations().admittances().diagonal.data()),
        links_(state.neighbours, state.anchor->equations().admittances().off_diagonal.data(), first) {}

  GRIDLANE_INLINE Balance<Wide> next(std::ptrdiff_t i, const Anchor::Bus& /*bus*/) {
    Two<Wide> current{};
    links_.read(i, voltage_, [&](const Complex& admittance, const Two<Wide>& there) {
      current = plus_product(current, admittance, there);
    });
    const Two<Wide> v = voltage_[i];
    const Wide square = inner(v, v);
    const Two<Wide> wanted = injections_.at(i);
    return {less_power(
                {wanted.first - diagonal_[i].real() * square, wanted.second + diagonal_[i].imag() * square},
                v, current),
            narrow(square - spread(magnitudes_[i].square)) * magnitudes_[i].inverse_square};
  }

  // The same gap from the drops of voltage, in which a huge admittance's rounding makes no false injection.
  GRIDLANE_INLINE Two<Wide> gap_by_drops(const LaneState& state, int i) const {
    const Admittances& network = state.anchor->equations().admittances();
    const SparseRows& neighbours = state.model.grid->pattern.neighbours;
    const Two<Wide> v = voltage_[i];
    Two<Wide> current = plus_product(Two<Wide>{}, network.row_sum[i], v);
    for (int k = neighbours.start[i]; k < neighbours.start[i + 1]; ++k) {
      const Two<Wide>& there = voltage_[neighbours.column[k]];
      current = plus_product(current, network.off_diagonal[k],
                             Two<Wide>{there.first - v.first, there.second - v.second});
    }
    return less_power(injections_.at(i), v, current);
  }

  // Corrects one lane's mismatch for its outage or its moved tap.
  GRIDLANE_INLINE void apply_change(const LaneChange& change, Balance<Wide>& balance) const {
    const Complex here(voltage_[change.bus].first.get(change.lane),
                       voltage_[change.bus].second.get(change.lane));
    const Complex there(voltage_[change.other].first.get(change.lane),
                        voltage_[change.other].second.get(change.lane));
    const Complex spare = change.power + here * std::conj(change.own * here + change.mutual * there);
    add_in_lane(balance.gap.first, change.lane, spare.real());
    add_in_lane(balance.gap.second, change.lane, spare.imag());
  }

 private:
  const Two<Wide>* voltage_;
  LaneInjections::View injections_;
  const Anchor::Magnitude* magnitudes_;
  const Complex* diagonal_;
  RowReader<Complex> links_;
};

// With V = V_anchor (1 + w), and the anchor's couplings a_ij = V_i conj(Y_ij V_j), a bus supplies
//
//     |1 + w_i|^2 S_anchor + (1 + w_i) sum_j a_ij conj(w_j - w_i).
//
// Every term is as small as the change of a flow, so rounding makes no false injection. It only moves each
// voltage a little against its neighbours, and one exact step undoes that.
class Rough {
 public:
  using Real = Floats;

  Rough(LaneState& state, int first)
      : offset_(state.offset.data()),
        extra_power_(state.extra_power.view()),
        links_(state.neighbours, state.anchor->couplings(), first) {}

  GRIDLANE_INLINE Balance<Floats> next(std::ptrdiff_t i, const Anchor::Bus& bus) {
    const Two<Floats> w{offset_[i].first, offset_[i].second};
    Two<Floats> current{};
    links_.read(i, offset_, [&](const std::complex<float>& coupling, const Two<Floats>& there) {
      current = plus_current(current, coupling, there, w);
    });
    const Floats real = 1 + w.first;
    const Floats v2_change = w.first + real * w.first + w.second * w.second;
    const Two<Floats>& extra = extra_power_[i];
    return {less_power<Floats>({extra.first - bus.p * v2_change, extra.second - bus.q * v2_change},
                               {real, w.second}, current),
            v2_change};
  }

  GRIDLANE_INLINE void apply_change(const LaneChange& change, Balance<Floats>& balance) const {
    const Two<Floats>& w = offset_[change.bus];
    const Two<Floats> current = plus_current(Two<Floats>{}, change.coupling, offset_[change.other], w);
    const std::complex<float> fixed = change.flow + std::complex<float>(change.power);
    const Two<Floats> drawn = less_power<Floats>({-fixed.real() - change.flow.real() * balance.v2_change,
                                                  -fixed.imag() - change.flow.imag() * balance.v2_change},
                                                 {1 + w.first, w.second}, current);
    const Ints lane = members(1U << change.lane);
    Two<Floats>& gap = balance.gap;
    gap = {lane ? gap.first - drawn.first : gap.first, lane ? gap.second - drawn.second : gap.second};
  }

 private:
  // sum + conj(coupling) (there - here)
  GRIDLANE_INLINE static Two<Floats> plus_current(const Two<Floats>& sum, const std::complex<float>& coupling,
                                                  const Two<Floats>& there, const Two<Floats>& here) {
    const Two<Floats> rise{there.first - here.first, there.second - here.second};
    return {sum.first + coupling.real() * rise.first + coupling.imag() * rise.second,
            sum.second + coupling.real() * rise.second - coupling.imag() * rise.first};
  }

  const Two<Floats>* offset_;
  ExtraPower::View extra_power_;
  RowReader<std::complex<float>> links_;
};

// The anchor's own voltages.
class AtAnchor {
 public:
  using Real = Floats;

  AtAnchor(LaneState& state, int /*first*/) : extra_power_(state.extra_power.view()) {}

  GRIDLANE_INLINE Balance<Floats> next(std::ptrdiff_t i, const Anchor::Bus& /*bus*/) {
    return {{extra_power_[i].first, extra_power_[i].second}, Floats{}};
  }

  GRIDLANE_INLINE static void apply_change(const LaneChange& change, Balance<Floats>& balance) {
    add_in_lane(balance.gap.first, change.lane, change.power.real() + change.flow.real());
    add_in_lane(balance.gap.second, change.lane, change.power.imag() + change.flow.imag());
  }

 private:
  ExtraPower::View extra_power_;
};

// (1 + growth) exp(j angle) - 1. Only a step from the anchor is long enough to need more than the second
// order.
template <bool kLong>
GRIDLANE_INLINE Two<Floats> relative_change(Floats angle, Floats growth) {
  if constexpr (!kLong) return {growth - 0.5F * angle * angle, angle + growth * angle};
  // exp(j angle) = (1 + jt) / (1 - jt), with t = tan(angle / 2).
  const Floats square = angle * angle;
  const Floats t = angle * (0.5F + square * (1.0F / 24 + square * (1.0F / 240)));
  const Floats across = (2 + 2 * growth) * t / (1 + t * t);
  return {growth - t * across, across};
}

// V += V change, from one form into the same or a later one. Only the increment is in single precision.
template <class From, class To>
class Mover {
 public:
  explicit Mover(LaneState& state)
      : anchor_(state.anchor->equations().state.voltage.data()),
        offset_(state.offset.data()),
        voltage_(state.voltage.data()) {}

  GRIDLANE_INLINE void move(std::ptrdiff_t i, const Two<Floats>& change) {
    if constexpr (std::is_same_v<From, Exact>) {
      store(voltage_[i], plus_product(voltage_[i], {widen(change.first), widen(change.second)}, voltage_[i]));
    } else if constexpr (std::is_same_v<From, Rough>) {
      using Real = To::Real;
      const Two<Floats> increment = plus_product(change, change, offset_[i]);
      set(i, Two<Real>{as<Real>(offset_[i].first) + as<Real>(increment.first),
                       as<Real>(offset_[i].second) + as<Real>(increment.second)});
    } else {
      using Real = To::Real;
      set(i, Two<Real>{as<Real>(change.first), as<Real>(change.second)});
    }
  }

 private:
  GRIDLANE_INLINE void set(std::ptrdiff_t i, const Two<Floats>& offset) { store(offset_[i], offset); }
  GRIDLANE_INLINE void set(std::ptrdiff_t i, const Two<Wide>& offset) {
    store(voltage_[i],
          plus_product({spread(anchor_[i].real()), spread(anchor_[i].imag())}, anchor_[i], offset));
  }

  const Complex* anchor_;
  Two<Floats>* offset_;
  Two<Wide>* voltage_;
};

GRIDLANE_END_TARGET
