// The three forms that the lanes' voltages take in turn. Only for *_kernels.cpp files.
//
// Each gives the power balance of consecutive buses, from the one that it was made at. `AtAnchor` is where
// all lanes start. `Rough` comes near the solution in single precision, with two thirds of the arithmetic
// and memory of `Exact`, which finishes and gives the outcome.
#pragma once

#include <algorithm>
#include <cstring>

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
        neighbour_(state.model.grid->pattern.neighbours.column.data() + first_link(state, first)),
        admittance_(state.anchor->equations().admittances().off_diagonal.data() + first_link(state, first)) {}

  static int first_link(const LaneState& state, int bus) {
    return state.model.grid->pattern.neighbours.start[bus];
  }

  GRIDLANE_INLINE Balance<Wide> next(std::ptrdiff_t i, const Anchor::Bus& bus) {
    Two<Wide> current{};
    for (const int* const end = neighbour_ + bus.links; neighbour_ != end; ++neighbour_, ++admittance_)
      current = plus_product(current, *admittance_, voltage_[*neighbour_]);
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

  // V += V change. Only the increment is in single precision.
  GRIDLANE_INLINE void move(std::ptrdiff_t i, const Two<Floats>& change) {
    voltage_[i] =
        plus_product(voltage_[i], Two<Wide>{widen(change.first), widen(change.second)}, voltage_[i]);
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
  Two<Wide>* voltage_;
  LaneInjections::View injections_;
  const Anchor::Magnitude* magnitudes_;
  const Complex* diagonal_;
  const int* neighbour_;
  const Complex* admittance_;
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
        extra_power_(state.extra_power.data()),
        extra_power_at_(state.extra_power_at.data()),
        link_(state.anchor->links() + Exact::first_link(state, first)) {}

  GRIDLANE_INLINE Balance<Floats> next(std::ptrdiff_t i, const Anchor::Bus& bus) {
    const Two<Floats> w = offset_[i];
    Two<Floats> current{};
    for (const Anchor::Link* const end = link_ + bus.links; link_ != end; ++link_)
      current = plus_current(current, link_->coupling, offset_[link_->bus], w);
    const Floats real = 1 + w.first;
    const Floats v2_change = w.first + real * w.first + w.second * w.second;
    const Two<Floats>& extra = extra_power_[extra_power_at_[i]];
    return {less_power<Floats>({extra.first - bus.p * v2_change, extra.second - bus.q * v2_change},
                               {real, w.second}, current),
            v2_change};
  }

  GRIDLANE_INLINE void move(std::ptrdiff_t i, const Two<Floats>& change) {
    const Two<Floats> w = offset_[i];
    const Two<Floats> increment = plus_product(change, change, w);
    offset_[i] = {w.first + increment.first, w.second + increment.second};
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

  // For lanes that have the anchor's injections. Returns each lane's largest change of angle.
  static Floats start_at(LaneState& state, const StartGuess& guess) {
    std::ranges::fill(state.extra_power_at, 0);
    One<Floats> weights[kStartTerms];  // NOLINT(modernize-avoid-c-arrays)
    for (int k = 0; k < kStartTerms; ++k)
      std::memcpy(&weights[k].value, guess.weights[k].data(), sizeof(Floats));
    const auto* shape = reinterpret_cast<const Two<Floats>*>(guess.shapes);
    Floats reach{};
    for (Two<Floats>& offset : state.offset) {
      Two<Floats> w{};
#pragma GCC unroll 5
      for (int k = 0; k < kStartTerms; ++k, ++shape)
        w = {w.first + weights[k].value * shape->first, w.second + weights[k].value * shape->second};
      store(offset, w);
      reach = larger_size(reach, w.second);
    }
    return reach;
  }

  static void make_exact(LaneState& state, int begin, int end) {
    const Complex* const anchor = state.anchor->equations().state.voltage.data();
    const Two<Floats>* const offset = state.offset.data();
    Two<Wide>* const voltage = state.voltage.data();
    for (int i = begin; i < end; ++i) {
      voltage[i] = plus_product({spread(anchor[i].real()), spread(anchor[i].imag())}, anchor[i],
                                {widen(offset[i].first), widen(offset[i].second)});
    }
  }

 private:
  // sum + conj(coupling) (there - here)
  GRIDLANE_INLINE static Two<Floats> plus_current(const Two<Floats>& sum, const std::complex<float>& coupling,
                                                  const Two<Floats>& there, const Two<Floats>& here) {
    const Two<Floats> rise{there.first - here.first, there.second - here.second};
    return {sum.first + coupling.real() * rise.first + coupling.imag() * rise.second,
            sum.second + coupling.real() * rise.second - coupling.imag() * rise.first};
  }

  Two<Floats>* offset_;
  const Two<Floats>* extra_power_;
  const int* extra_power_at_;
  const Anchor::Link* link_;
};

// The anchor's own voltages. `next` also fills in `extra_power`, and `move` sets `offset`.
class AtAnchor {
 public:
  using Real = Floats;

  AtAnchor(LaneState& state, int /*first*/)
      : offset_(state.offset.data()),
        injections_(state.injections.view()),
        supplied_(state.anchor->equations().supplied.data()),
        extra_power_(state.extra_power.data()),
        extra_power_at_(state.extra_power_at.data()) {}

  GRIDLANE_INLINE Balance<Floats> next(std::ptrdiff_t i, const Anchor::Bus& /*bus*/) {
    const Complex common = injections_.common[i] - supplied_[i];
    const Two<Floats> gap{narrow(spread(common.real()) + injections_.own(i, 0)),
                          narrow(spread(common.imag()) + injections_.own(i, 1))};
    const bool matters =
        lanes_where(larger_size(larger_size(Floats{}, gap.first), gap.second) > kNegligible) != 0;
    extra_power_[count_ + 1] = gap;
    count_ += matters;
    extra_power_at_[i] = matters ? count_ : 0;
    return {gap, Floats{}};
  }

  GRIDLANE_INLINE void move(std::ptrdiff_t i, const Two<Floats>& change) { offset_[i] = change; }

  GRIDLANE_INLINE static void apply_change(const LaneChange& change, Balance<Floats>& balance) {
    add_in_lane(balance.gap.first, change.lane, change.power.real() + change.flow.real());
    add_in_lane(balance.gap.second, change.lane, change.power.imag() + change.flow.imag());
  }

 private:
  static constexpr float kNegligible = 1e-8F;  // to rough steps

  Two<Floats>* offset_;
  LaneInjections::View injections_;
  const Complex* supplied_;
  Two<Floats>* extra_power_;
  int* extra_power_at_;
  int count_ = 0;
};

GRIDLANE_END_TARGET
