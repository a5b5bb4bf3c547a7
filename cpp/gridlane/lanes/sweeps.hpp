// One iteration of the lanes: the inner loops of batches and outages. Only for *_kernels.cpp files.
//
// The step comes from the anchor's factors in single precision, and its errors only slow the convergence. An
// iteration is a backward sweep (substitute, move the voltages) and a forward sweep (mismatch, substitute).
// Each is written once over the forms of voltages.hpp.
#pragma once

#include <cstring>
#include <span>
#include <type_traits>

#include "gridlane/lanes/voltages.hpp"
#include "gridlane/linalg/lane_substitution.hpp"
#include "gridlane/linalg/tree_paths.hpp"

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
  const double at_anchor = squared(state.anchor->equations().state.voltage[bus]);
  if constexpr (std::is_same_v<Form, AtAnchor>) return spread(at_anchor);
  const Two<Wide> ratio{spread(1) + widen(state.offset[bus].first), widen(state.offset[bus].second)};
  return at_anchor * inner(ratio, ratio);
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

// The right-hand side at any bus. A held equation does not depend on the bus's power, but adds 0 times it, so
// that a scenario with NaN there fails.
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

// The Jacobian's row has grown with |V|^2. Dividing the mismatch by that saves up to an iteration.
template <class Form>
GRIDLANE_INLINE Two<Floats> scaled_to_anchor(const Two<Floats>& r, Floats v2_change) {
  if constexpr (std::is_same_v<Form, AtAnchor>) return {r.first, r.second};
  const Floats shrink = (v2_change - 1) * v2_change;
  return {r.first + shrink * r.first, r.second + shrink * r.second};
}

// The inner loop, which calls nothing and so keeps its sums in registers. Returns how many buses it has left
// in `state.unusual`.
template <class Form, bool kSources>
[[gnu::noinline]] int find_usual_mismatch(LaneState& state, int begin, int end, Norms& total) {
  Form voltages(state, begin);
  const Anchor::Bus* const buses = state.anchor->buses();
  const Role* const role = state.roles.data();
  Two<Floats>* const mismatch = state.mismatch.data();
  UnusualBus* unusual = state.unusual.data();

  Floats largest{};
  for (std::ptrdiff_t i = begin; i < end; ++i) {
    const Anchor::Bus& bus = buses[i];
    const auto [gap, v2_change] = voltages.next(i, bus);
    if (role[i] & ~kOfInnerLoop) [[unlikely]] {
      store(unusual->gap, {widen(gap.first), widen(gap.second)});
      unusual->v2_change = v2_change;
      unusual++->bus = static_cast<int>(i);
      continue;
    }
    const Floats p = narrow(gap.first);
    RowMismatch q;
    if (kSources && role[i] & (kSource | kOwnSetPoint)) {
      const Floats to_set_point = set_point_gap<Form>(state, i, v2_change);
      q = role[i] & kSource
              ? state.sources.observe_plain(state.model.source_at[i], 0 - gap.second, to_set_point)
              : RowMismatch{to_set_point, to_set_point};
      q.error += 0 * narrow(gap.second);
    } else {
      q.error = q.right_side = bus.of_power * narrow(gap.second) + bus.of_v2_change * v2_change;
    }
    largest = larger_size(larger_size(largest, p), q.error);
    store(mismatch[i], scaled_to_anchor<Form>({p, q.right_side}, v2_change));
  }
  total.plain = larger_size(total.plain, largest);
  return static_cast<int>(unusual - state.unusual.data());
}

template <class Form>
[[gnu::noinline]] void find_mismatch(LaneState& state, int begin, int end, Norms& total) {
  using Real = Form::Real;
  const int count = state.roles.has_any(kSource | kOwnSetPoint)
                        ? find_usual_mismatch<Form, true>(state, begin, end, total)
                        : find_usual_mismatch<Form, false>(state, begin, end, total);
  const Form voltages(state, begin);
  for (const auto& [gap, v2_change, bus] : std::span(state.unusual).first(count)) {
    const Balance<Real> balance{{as<Real>(gap.first), as<Real>(gap.second)}, v2_change};
    store(state.mismatch[bus],
          scaled_to_anchor<Form>(unusual_mismatch(state, voltages, bus, balance, total), v2_change));
  }
}

// `sum` less the next row times x. With four sums, each waits for only one product per entry.
template <int kDirection>
GRIDLANE_INLINE Two<Floats> reduce(RowReader<BlockOf<float>, kDirection>& rows, std::ptrdiff_t row,
                                   Two<Floats> sum, const Two<Floats>* x) {
  Two<Floats> more{};
  rows.read(row, x, [&](const BlockOf<float>& m, const Two<Floats>& known) {
    sum = {sum.first - m.a * known.first, sum.second - m.c * known.first};
    more = {more.first + m.b * known.second, more.second + m.d * known.second};
  });
  return {sum.first - more.first, sum.second - more.second};
}

template <class Form>
[[gnu::noinline]] void substitute_mismatch(LaneState& state, int begin, int end, Norms& total) {
  const FactorsOf<float>& factors = state.anchor->factors();
  RowReader lower(state.lower, factors.lower.data(), begin);
  const BlockOf<float>* const inverse_pivot = factors.inverse_pivot.data();
  const Two<Floats>* const mismatch = state.mismatch.data();
  Two<Floats>* const step = state.step.data();
  Floats squared{};
  Floats along{};
  for (std::ptrdiff_t i = begin; i < end; ++i) {
    Two<Floats> r{mismatch[i].first, mismatch[i].second};
    if constexpr (!std::is_same_v<Form, AtAnchor>)
      along = along + r.first * step[i].first + r.second * step[i].second;
    const Two<Floats> y = times(inverse_pivot[i], reduce(lower, i, r, step));
    if constexpr (std::is_same_v<Form, Exact>) squared = squared + y.first * y.first + y.second * y.second;
    store(step[i], y);
  }
  total.squared += squared;
  total.along_after += along;
}

template <class Form>
void sweep_forward(LaneState& state, int begin, int end, Norms& total) {
  find_mismatch<Form>(state, begin, end, total);
  substitute_mismatch<Form>(state, begin, end, total);
}

// The same from the anchor, for lanes that have its injections. Only the few buses with a role then have a
// mismatch, and only their paths to the root a step.
inline void sweep_forward_along(TreePaths& paths, LaneState& state, Norms& total) {
  const Pattern& pattern = state.model.grid->pattern;
  std::memset(static_cast<void*>(state.step.data()), 0, pattern.size * sizeof(Two<Floats>));
  std::memset(static_cast<void*>(state.mismatch.data()), 0, pattern.size * sizeof(Two<Floats>));
  paths.clear();
  for (int bus = 0; bus < pattern.size; ++bus) {
    if (!(state.roles.data()[bus] & ~(kMagnitudeHeld | kSource))) continue;
    find_mismatch<AtAnchor>(state, bus, bus + 1, total);
    store(state.step[bus], state.mismatch[bus]);
    paths.add(pattern, bus);
  }
  paths.sort();
  substitute_forward_along(state.anchor->factors(), paths.buses(), state.step.data());
}

// Takes `length` times the step. Lanes outside `active` stay where they are.
template <class From, class To, bool kBordered>
[[gnu::noinline]] void sweep_backward(LaneState& state, int begin, int end, Floats length, Ints active,
                                      Norms& total) {
  constexpr bool kFirst = std::is_same_v<From, AtAnchor>;
  Mover<From, To> voltages(state);
  const FactorsOf<float>& factors = state.anchor->factors();
  RowReader<BlockOf<float>, -1> upper(state.upper, factors.upper.data(), end);
  const BorderFactors::Entry* const border = state.anchor->borders().column.data();
  Two<Floats>* const step = state.step.data();
  const Two<Floats>* const mismatch = state.mismatch.data();

  Floats along{};
  Floats reach{};
  for (std::ptrdiff_t i = end - 1; i >= begin; --i) {
    Two<Floats> x =
        kBordered ? less_border(border[i], step[i], step) : Two<Floats>{step[i].first, step[i].second};
    x = reduce(upper, i, x, step);
    store(step[i], x);
    along = along + x.first * mismatch[i].first + x.second * mismatch[i].second;
    if constexpr (kFirst) reach = larger_size(reach, x.first);
    voltages.move(i, relative_change<kFirst>(active ? length * x.first : Floats{},
                                             active ? length * x.second : Floats{}));
  }
  total.along_before += along;
  total.reach = larger_size(total.reach, reach);
}

GRIDLANE_END_TARGET
