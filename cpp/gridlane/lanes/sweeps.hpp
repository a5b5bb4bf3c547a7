// One iteration of the lanes: the inner loops of batches and outages. Only for *_kernels.cpp files.
//
// The step comes from the anchor's factors in single precision, and its errors only slow the convergence. An
// iteration is a backward sweep (substitute, move the voltages) and a forward sweep (mismatch, substitute).
// Each is written once over the forms of voltages.hpp.
#pragma once

#include <type_traits>

#include "gridlane/lanes/voltages.hpp"
#include "gridlane/linalg/lane_substitution.hpp"

GRIDLANE_BEGIN_TARGET

struct alignas(kVectorBytes) Norms {
  // The largest mismatch at other buses, at kStiff buses, and at those relative to their rounding floor.
  Floats plain, stiff, stiff_over_floor;
  Floats squared;                    // of inv(L) mismatch, which is near the size of the next step
  Floats reach;                      // the largest angle of the first step
  Floats along_before, along_after;  // the mismatch along the step, before and after it was taken
};

// Adds load(1 p.u.) - load(V) to a bus's mismatch.
GRIDLANE_INLINE void apply_load_dependence(const LaneState& state, int bus, Two<Wide>& gap) {
  const auto& [current, admittance] = state.model.grid->load_shares[bus];
  const Two<Wide>& load = state.injections.load[bus];
  const Wide square = inner(state.voltage[bus], state.voltage[bus]);
  const Wide fall = 1.0 - square_root(square);
  const Wide fall_of_square = 1.0 - square;
  gap.first = gap.first + load.first * (current.real() * fall + admittance.real() * fall_of_square);
  gap.second = gap.second + load.second * (current.imag() * fall + admittance.imag() * fall_of_square);
  const VoltageDependence& fixed = state.model.fixed_q_dependence[bus];
  gap.second = gap.second - fixed.current * fall - fixed.admittance * fall_of_square;
}

GRIDLANE_INLINE void note_error(const LaneState& state, int bus, Floats error, Norms& norms) {
  if (state.roles.data()[bus] & kStiff) {
    norms.stiff = larger_size(norms.stiff, error);
    norms.stiff_over_floor =
        larger_size(norms.stiff_over_floor, error * static_cast<float>(1 / state.model.rounding_floor[bus]));
  } else {
    norms.plain = larger_size(norms.plain, error);
  }
}

template <class Form>
GRIDLANE_INLINE Wide square_magnitude(const LaneState& state, int bus) {
  if constexpr (std::is_same_v<Form, Exact>) return inner(state.voltage[bus], state.voltage[bus]);
  return spread(squared(state.anchor->equations().state.voltage[bus]));
}

// The step in relative magnitude that takes a bus from its `v2_change` to each lane's set-point.
template <class Form>
GRIDLANE_INLINE Floats set_point_gap(const LaneState& state, int bus, Floats v2_change) {
  const Wide& wanted = state.set_points.square(state.model.source_at[bus]);
  const Anchor::Magnitude& anchor = state.anchor->magnitudes()[bus];
  if constexpr (std::is_same_v<Form, Exact>)
    return narrow(wanted - square_magnitude<Form>(state, bus)) * (0.5F * anchor.inverse_square);
  return 0.5F * (narrow(wanted - spread(anchor.square)) * anchor.inverse_square - v2_change);
}

template <class Form>
Two<Floats> regulation_mismatch(LaneState& state, int node, Norms& norms) {
  const int k = state.sources.group_at(node);
  const RowMismatch row =
      state.sources.observe_group(k, square_magnitude<Form>(state, state.model.groups[k].bus),
                                  [&](int bus, Floats error) { note_error(state, bus, error, norms); });
  norms.plain = larger_size(norms.plain, row.error);
  return {row.right_side, Floats{}};
}

// The right-hand side at a bus that is neither plain PQ nor plain PV. A held equation does not depend on the
// bus's power, but adds 0 times it, so that a scenario with NaN there fails.
template <class Form>
GRIDLANE_INLINE Two<Floats> unusual_mismatch(LaneState& state, const Form& voltages, int bus,
                                             Balance<typename Form::Real> balance, Norms& norms) {
  const Role role = state.roles.data()[bus];
  if (role & kRegulationNode) return regulation_mismatch<Form>(state, bus, norms);
  Two<typename Form::Real>& gap = balance.gap;
  if constexpr (std::is_same_v<Form, Exact>) {
    if (role & kStiff) gap = voltages.gap_by_drops(state, bus);
  }
  LaneSet released = 0;
  LaneSet reference = role & kAngleHeld ? ~0U : 0;
  if (role & kPatched) {
    const Patch& patch = state.roles.patch(bus);
    for (const LaneChange& change : patch.changes) voltages.apply_change(change, balance);
    released = patch.released;
    reference = (reference & ~patch.old_reference) | patch.new_reference;
  }
  if constexpr (std::is_same_v<Form, Exact>) {
    if (role & kDependentLoad) apply_load_dependence(state, bus, gap);
  }
  const LaneSet dead = role & kDeadInSome ? state.roles.dead_in(bus) : 0;
  reference &= ~dead;

  RowMismatch p{narrow(gap.first), narrow(gap.first)};
  if (reference != 0) {
    p.right_side = members(reference) ? 0 * p.error : p.error;
    if (!state.slack.observe(bus, reference, p.error)) p.error = p.right_side;
  }
  RowMismatch q{narrow(gap.second), narrow(gap.second)};
  if (role & kSource) {
    const RowMismatch source = state.sources.observe(state.model.source_at[bus], 0.0 - widen(gap.second),
                                                     square_magnitude<Form>(state, bus), dead);
    q = {0 * q.error + source.error, source.right_side};
  } else if (role & kMagnitudeHeld) {
    const Floats to_set_point =
        role & kOwnSetPoint ? set_point_gap<Form>(state, bus, balance.v2_change) : -0.5F * balance.v2_change;
    q.right_side = q.error = members(released) ? q.error : 0 * q.error + to_set_point;
  }
  if (dead != 0) {
    for (Floats* value : {&p.error, &p.right_side, &q.error, &q.right_side})
      *value = members(dead) ? 0 : *value;
  }
  note_error(state, bus, larger_size(larger_size(Floats{}, p.error), q.error), norms);
  return {p.right_side, q.right_side};
}

template <class Form>
[[gnu::noinline]] void sweep_forward(LaneState& state, int begin, int end, Norms& total) {
  constexpr bool kFirst = std::is_same_v<Form, AtAnchor>;
  Form voltages(state, begin);
  const FactorsOf<float>& factors = state.anchor->factors();
  RowReader<+1> lower(factors.pattern->lower, factors.lower, begin);
  const BlockOf<float>* const inverse_pivot = factors.inverse_pivot.data();
  const Anchor::Bus* const buses = state.anchor->buses();
  const Role* const role = state.roles.data();
  Two<Floats>* const step = state.step.data();
  One<Ints>* const mismatch = state.mismatch.data();

  Floats largest{};
  Floats squared{};
  Floats along{};
  for (std::ptrdiff_t i = begin; i < end; ++i) {
    const Anchor::Bus& bus = buses[i];
    const auto balance = voltages.next(i, bus);
    Two<Floats> r;
    if (role[i] & ~kMagnitudeHeld) [[unlikely]] {
      if (role[i] == (kMagnitudeHeld | kOwnSetPoint)) {
        r = {narrow(balance.gap.first),
             0 * narrow(balance.gap.second) + set_point_gap<Form>(state, i, balance.v2_change)};
        largest = larger_size(larger_size(largest, r.first), r.second);
      } else {
        r = unusual_mismatch(state, voltages, i, balance, total);
      }
    } else {
      r = {narrow(balance.gap.first),
           bus.of_power * narrow(balance.gap.second) + bus.of_v2_change * balance.v2_change};
      largest = larger_size(larger_size(largest, r.first), r.second);
    }
    if constexpr (!kFirst) {
      // The Jacobian's row has grown with |V|^2. Dividing the mismatch by that saves up to an iteration.
      const Floats shrink = (balance.v2_change - 1) * balance.v2_change;
      r = {r.first + shrink * r.first, r.second + shrink * r.second};
      along = along + r.first * step[i].first + r.second * step[i].second;
    }
    mismatch[i].value = pack(r);
    const Two<Floats> y = times(inverse_pivot[i], lower.reduce(bus.lower, r, step));
    if constexpr (std::is_same_v<Form, Exact>) squared += inner(y, y);
    store(step[i], y);
  }
  total.plain = larger_size(total.plain, largest);
  total.squared += squared;
  total.along_after += along;
}

// (1 + growth) exp(j angle) - 1. Only the first step is long enough to need more than the second order.
template <bool kLong>
GRIDLANE_INLINE Two<Floats> relative_change(Floats angle, Floats growth) {
  if constexpr (!kLong) return {growth - 0.5F * angle * angle, angle + growth * angle};
  // exp(j angle) = (1 + jt) / (1 - jt), with t = tan(angle / 2).
  const Floats square = angle * angle;
  const Floats t = angle * (0.5F + square * (1.0F / 24 + square * (1.0F / 240)));
  const Floats across = (2 + 2 * growth) * t / (1 + t * t);
  return {growth - t * across, across};
}

// Takes `length` times the step. Lanes outside `active` stay where they are.
template <class Form, bool kBordered = false>
[[gnu::noinline]] void sweep_backward(LaneState& state, int begin, int end, Floats length, Ints active,
                                      Norms& total) {
  constexpr bool kFirst = std::is_same_v<Form, AtAnchor>;
  Form voltages(state, begin);
  const FactorsOf<float>& factors = state.anchor->factors();
  RowReader<-1> upper(factors.pattern->upper, factors.upper, end);
  const Anchor::Bus* const buses = state.anchor->buses();
  const BorderFactors::Entry* const border = state.anchor->borders().column.data();
  Two<Floats>* const step = state.step.data();
  const One<Ints>* const mismatch = state.mismatch.data();

  Floats along{};
  Floats reach{};
  for (std::ptrdiff_t i = end - 1; i >= begin; --i) {
    const Two<Floats> x =
        upper.reduce(buses[i].upper, kBordered ? less_border(border[i], step[i], step) : step[i], step);
    store(step[i], x);
    along += inner(x, unpack(mismatch[i].value));
    if constexpr (kFirst) reach = larger_size(reach, x.first);
    voltages.move(i, relative_change<kFirst>(active ? length * x.first : Floats{},
                                             active ? length * x.second : Floats{}));
  }
  total.along_before += along;
  total.reach = larger_size(total.reach, reach);
}

GRIDLANE_END_TARGET
