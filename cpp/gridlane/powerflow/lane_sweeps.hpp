// One iteration of the lanes: the inner loops of batches and outages. Only for *_kernels.cpp files.
//
// The mismatch is exact, in double precision. The step comes from the anchor's factors in single precision,
// and its errors only slow the convergence. An iteration is a backward sweep (substitute, move the voltages)
// and a forward sweep (mismatch, substitute), both done block by block while the block is in cache.
#pragma once

#include <memory>
#include <vector>

#include "gridlane/linalg/lane_substitution.hpp"
#include "gridlane/powerflow/lane_io.hpp"
#include "gridlane/powerflow/lane_limits.hpp"
#include "gridlane/powerflow/lane_summary.hpp"

GRIDLANE_BEGIN_TARGET

// Beside the Held bits, what takes a bus off the plain path.
using Role = std::uint8_t;
constexpr Role kStiff = 4;  // rounding alone can exceed the tolerance
constexpr Role kDependentLoad = 8;
constexpr Role kLimited = 16;
constexpr Role kPatched = 32;  // disturbed in some lane
constexpr Role kDying = 64;    // dead in some lane

struct Patch {
  std::vector<std::pair<int, Disturbance::Change>> changes;  // by lane
  LaneSet released;
  int bus;
};

struct alignas(kVectorBytes) Norms {
  Floats plain, stiff, stiff_over_floor;
  // Of the forward-substituted mismatch, which is near the size of the next step.
  Floats squared, change_times_value, change_squared;
};

struct LaneState {
  explicit LaneState(const Model& network)
      : model(network),
        voltage(network.size()),
        injections(network),
        step(network.size()),
        last(network.size()),
        withheld(network.size()) {}

  const Model& model;
  const Anchor* anchor = nullptr;
  LaneArray<Two<Wide>> voltage;
  LaneInjections injections;
  LaneArray<Two<Floats>> step;  // inv(L) mismatch between the sweeps, then inv(U) of that
  // For the acceleration, packed: on large networks the sweeps wait for memory, not for arithmetic.
  LaneArray<One<Ints>> last;      // inv(L) mismatch of the previous iteration
  LaneArray<One<Ints>> withheld;  // the part of the previous step that was not taken
  std::vector<Role> role;
  std::vector<int> patch_at;
  std::vector<Patch> patches;
  std::vector<LaneSet> dead_in;
  std::unique_ptr<LaneLimits> limits;  // null if they are ignored
};

GRIDLANE_INLINE Wide square_root(Wide x) {
  for (int lane = 0; lane < kHalfLanes; ++lane) {
    x.low[lane] = __builtin_sqrt(x.low[lane]);
    x.high[lane] = __builtin_sqrt(x.high[lane]);
  }
  return x;
}

GRIDLANE_INLINE Floats voltage_gap(const Two<Wide>& v, double set_point) {
  const double square = set_point * set_point;
  return narrow(square - inner(v, v)) * (0.5F / static_cast<float>(square));
}

// specified - v conj(current)
GRIDLANE_INLINE Two<Wide> power_gap(const Two<Wide>& specified, const Two<Wide>& v,
                                    const Two<Wide>& current) {
  return {specified.first - v.first * current.first - v.second * current.second,
          specified.second - v.second * current.first + v.first * current.second};
}

// The right-hand side at a bus that is neither plain PQ nor plain PV.
[[gnu::noinline]] inline Two<Floats> unusual_mismatch(LaneState& state, int bus, Two<Wide> gap,
                                                      Norms& norms) {
  const Model& model = state.model;
  const Role role = state.role[bus];
  const Two<Wide>& v = state.voltage[bus];
  LaneSet released = 0;
  if (role & kPatched) {
    const Patch& patch = state.patches[state.patch_at[bus]];
    for (const auto& [lane, change] : patch.changes) {
      const Two<Wide>& far = state.voltage[change.other];
      const Complex here(v.first.get(lane), v.second.get(lane));
      const Complex there(far.first.get(lane), far.second.get(lane));
      const Complex spare = change.power + here * std::conj(change.own * here + change.mutual * there);
      gap.first.set(lane, gap.first.get(lane) + spare.real());
      gap.second.set(lane, gap.second.get(lane) + spare.imag());
    }
    released = patch.released;
  }
  if (role & kDependentLoad) {
    const auto& [current, admittance] = model.grid->load_shares[bus];
    const Wide square = inner(v, v);
    const Wide fall = 1.0 - square_root(square);
    const Wide fall_of_square = 1.0 - square;
    gap.first = gap.first + state.injections.load[bus].first *
                                (current.real() * fall + admittance.real() * fall_of_square);
    gap.second = gap.second + state.injections.load[bus].second *
                                  (current.imag() * fall + admittance.imag() * fall_of_square);
  }

  // A held equation ignores its power, but not a NaN in it: that scenario must fail.
  Two<Floats> r{narrow(gap.first), narrow(gap.second)};
  const LaneSet dead = role & kDying ? state.dead_in[bus] : 0;
  if (role & kAngleHeld) r.first *= 0;
  if (role & kLimited) {
    const Floats off_set_point = voltage_gap(v, model.set_point[bus]);
    r.second =
        0 * r.second + state.limits->observe(model.source_at[bus], 0.0 - gap.second, off_set_point, dead);
  } else if (role & kMagnitudeHeld) {
    r.second = members(released) ? r.second : 0 * r.second + voltage_gap(v, model.set_point[bus]);
  }
  if (dead != 0) r = {members(dead) ? Floats{} : r.first, members(dead) ? Floats{} : r.second};

  const Floats size = larger_size(larger_size(Floats{}, r.first), r.second);
  if (role & kStiff) {
    norms.stiff = larger_size(norms.stiff, size);
    norms.stiff_over_floor =
        larger_size(norms.stiff_over_floor, size * static_cast<float>(1 / model.rounding_floor[bus]));
  } else {
    norms.plain = larger_size(norms.plain, size);
  }
  if (role & kLimited) r.second = members(state.limits->flipped(model.source_at[bus])) ? Floats{} : r.second;
  return r;
}

// kFirst: the voltages are still the anchor's.
template <bool kFirst>
void sweep_forward(LaneState& state, int begin, int end, Norms& total) {
  const Model& model = state.model;
  const Equations& anchor = state.anchor->equations();
  const FactorsOf<float>& factors = state.anchor->factors();
  const Triangle<float> lower(factors.pattern->lower, factors.lower);
  const BlockOf<float>* const inverse_pivot = factors.inverse_pivot.data();
  const int* const start = factors.pattern->neighbours.start.data();
  const int* const column = factors.pattern->neighbours.column.data();
  const Complex* const admittance = model.off_diagonal.data();
  const Complex* const diagonal = model.diagonal.data();
  const Role* const role = state.role.data();
  const Two<Wide>* const voltage = state.voltage.data();
  const LaneInjections::View injections = state.injections.view();
  Two<Floats>* const step = state.step.data();
  One<Ints>* const last = state.last.data();

  Norms norms{};
  for (int i = begin; i < end; ++i) {
    Two<Wide> gap = injections.at(i);
    if (kFirst && !(role[i] & kDependentLoad)) {
      gap = {gap.first - spread(anchor.supplied[i].real()), gap.second - spread(anchor.supplied[i].imag())};
    } else {
      Two<Wide> current = product(diagonal[i], voltage[i]);
      for (int k = start[i], stop = start[i + 1]; k < stop; ++k) {
        current = plus_product(current, admittance[k], voltage[column[k]]);
      }
      gap = power_gap(gap, voltage[i], current);
    }

    Two<Floats> r;
    if (role[i] & ~kMagnitudeHeld) [[unlikely]] {
      r = unusual_mismatch(state, i, gap, total);
    } else {
      r = {narrow(gap.first), narrow(gap.second)};
      if (role[i] != 0) r.second = 0 * r.second + voltage_gap(voltage[i], model.set_point[i]);
      norms.plain = larger_size(larger_size(norms.plain, r.first), r.second);
    }

    const Two<Floats> y = times(inverse_pivot[i], lower.reduce(i, r, step));
    norms.squared += y.first * y.first + y.second * y.second;
    if constexpr (!kFirst) {
      const Two<Floats> before = unpack(last[i].value);
      const Two<Floats> change{y.first - before.first, y.second - before.second};
      norms.change_times_value += change.first * y.first + change.second * y.second;
      norms.change_squared += change.first * change.first + change.second * change.second;
    }
    step[i].first = y.first;
    step[i].second = y.second;
    last[i].value = pack(y);
  }
  total.plain = larger_size(total.plain, norms.plain);
  total.squared += norms.squared;
  total.change_times_value += norms.change_times_value;
  total.change_squared += norms.change_squared;
}

// Anderson acceleration of depth one: of the chord step x, the part mix (x - the part withheld last time) is
// withheld. Lanes outside `active` stay where they are.
template <bool kFirst>
void sweep_backward(LaneState& state, int begin, int end, Floats mix, Ints active) {
  const FactorsOf<float>& factors = state.anchor->factors();
  const Triangle<float> upper(factors.pattern->upper, factors.upper);
  Two<Wide>* const voltage = state.voltage.data();
  Two<Floats>* const step = state.step.data();
  One<Ints>* const withheld = state.withheld.data();
  const One<Ints>* const last = state.last.data();
  const LaneInjections::View injections = state.injections.view();
  const bool streaming = factors.pattern->blocks.size() > 3;
  constexpr int kAhead = 16;

  for (int i = end - 1; i >= begin; --i) {
    if (streaming && i >= kAhead) {
      // The forward sweep's own arrays are fetched now too, while this sweep has time to spare.
      prefetch(voltage[i - kAhead]);
      prefetch(step[i - kAhead]);
      prefetch(withheld[i - kAhead]);
      prefetch(last[i]);
      prefetch(injections.own(i, 0));
      prefetch(injections.own(i, 1));
    }
    const Two<Floats> x = upper.reduce(i, step[i], step);
    step[i] = x;
    Ints packed{};
    if constexpr (!kFirst) {
      const Two<Floats> before = unpack(withheld[i].value);
      packed = pack({mix * (x.first - before.first), mix * (x.second - before.second)});
    }
    withheld[i].value = packed;
    const Two<Floats> kept = unpack(packed);
    const Floats angle = active ? x.first - kept.first : Floats{};
    const Floats growth = active ? x.second - kept.second : Floats{};

    // V (1 + growth) (1 + jt) / (1 - jt) with t = tan(angle / 2). Only the increment is in single precision.
    const Floats square = angle * angle;
    const Floats t = angle * (0.5F + square * (1.0F / 24 + square * (1.0F / 240)));
    const Floats across = (2 + 2 * growth) * t / (1 + t * t);
    const Wide real = widen(growth - t * across);
    const Wide imaginary = widen(across);
    const Two<Wide> v = voltage[i];
    voltage[i] = {v.first + real * v.first - imaginary * v.second,
                  v.second + real * v.second + imaginary * v.first};
  }
}

GRIDLANE_END_TARGET
