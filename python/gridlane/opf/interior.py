"""The AC and the DC optimal power flow, by the interior-point method of the core."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridlane import _core
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.access import engine_of
from gridlane.opf.problem.costs import Costs
from gridlane.opf.problem.devices import reactive_gains
from gridlane.opf.problem.grid import Constraints, Grid, Range
from gridlane.opf.problem.limits import shed_loads, violations
from gridlane.opf.problem.objective import Objective
from gridlane.opf.problem.operation import Dispatch, Operation, Prices
from gridlane.opf.problem.outcome import OpfStatus, Outcome

MAX_ITERATIONS = 500

# Relative penalties where no dispatch meets every limit: a generator's limits are broken last.
_GENERATOR_BREACH, _CONSTRAINT_BREACH = 1.0, 0.1


class Outputs:
    """The unknowns other than voltages, with their bounds, their costs and the linear equations between them.

    The first are the generators' P, their Q and the case's own unknowns. A piecewise-linear cost adds one per
    segment, and a linear inequality one for its value. Columns count the angles and the magnitudes of the
    buses, and then these.
    """

    def __init__(self, grid: Grid, objective: Objective) -> None:
        gens = grid.generators
        self._weight = objective.weights.get("cost", 0.0)
        self._degree = max((costs.polynomial.shape[1] - 1 for costs in objective.costs.values()), default=2)
        self._columns = 2 * len(grid.buses.rows)
        self._rows = 0
        self._outputs: list[tuple[Any, ...]] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._values: list[Floats] = []
        self.limited: dict[str, Ints] = {}
        """By the keys of `limits_of`, the columns whose bounds are those limits."""

        costs = objective.costs
        factors = {kind: self._weight * of.polynomial[:, 1:] for kind, of in costs.items()}
        p = self._add(gens.p, bus=gens.bus, injection=1, breach=_GENERATOR_BREACH, costs=factors.get("p"))
        q = self._add(
            gens.q_alone, bus=gens.bus, injection=1j, breach=_GENERATOR_BREACH, costs=factors.get("q")
        )
        own = self._add(grid.own_unknowns, breach=_CONSTRAINT_BREACH, costs=factors.get("own"))
        self.limited |= {"p": p, "q": q, "own": own}
        for kind, limits in ("p", gens.p), ("q", gens.q):
            if kind in costs and costs[kind].owner.size:
                self._add_segments(self.limited[kind], limits, costs[kind])
        self._add_reactive_rules(grid, p, q)
        for constraints in grid.constraints:
            self._add_constraints(constraints)

        self.bus, self.injection, self.low, self.high, self.breach_cost, self.costs = map(
            np.concatenate, zip(*self._outputs, strict=True)
        )
        self.row_values = np.concatenate([np.empty(0), *self._values])
        nothing = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        self.entry_row, self.entry_column, self.entry_value = map(
            np.concatenate, zip(nothing, *self._entries, strict=True)
        )

    def _add(
        self,
        limits: Range,
        *,
        bus: Ints | int = -1,
        injection: complex = 0,
        breach: float = np.inf,
        costs: Floats | None = None,
    ) -> Ints:
        """The columns of new outputs, whose `costs` are the factors of their first and higher powers."""
        count = len(limits.low)
        padded = np.zeros((count, self._degree))
        if costs is not None:
            padded[:, : costs.shape[1]] = costs
        self._outputs.append(
            (np.full(count, bus), np.full(count, injection, complex), *limits, np.full(count, breach), padded)
        )
        self._columns += count
        return np.arange(self._columns - count, self._columns)

    def _equations(self, values: Floats) -> Ints:
        self._values.append(values)
        self._rows += len(values)
        return np.arange(self._rows - len(values), self._rows)

    def _enter(self, rows: Ints, columns: Ints, factors: Floats | float) -> None:
        self._entries.append((rows, columns, np.full(len(rows), factors, float)))

    def _inequalities(self, limits: Range, constant: Floats, breach: float) -> tuple[Ints, Ints]:
        """Rows whose sum with `constant` is a new output within `limits`; and those outputs."""
        rows, values = self._equations(-constant), self._add(limits, breach=breach)
        self._enter(rows, values, -1)
        return rows, values

    def _add_segments(self, output: Ints, limits: Range, costs: Costs) -> None:
        """output = the first point + the segments, which fill in turn since their slopes rise."""
        owners, first, own = np.unique(costs.owner, return_index=True, return_inverse=True)
        last = np.append(first[1:], len(own)) - 1
        low, high = np.zeros(len(own)), np.diff(costs.start, append=0)
        # The outer ones run on past the output's own limits, which are the ones that should bind.
        bottom, top = limits.low[owners] - costs.start[first], limits.high[owners] - costs.start[last]
        beyond = np.abs(np.nan_to_num([bottom, top, costs.start[last]], posinf=0, neginf=0)).max(axis=0)
        low[first], high[last] = bottom.clip(max=0) - beyond, top.clip(min=0) + beyond
        segments = self._add(Range(low, high), costs=self._weight * costs.slope[:, None])
        rows = self._equations(costs.start[first])
        self._enter(rows, output[owners], 1)
        self._enter(rows[own], segments, -1)

    def _add_reactive_rules(self, grid: Grid, p: Ints, q: Ints) -> None:
        """The power factors of flexible loads, and the sloping sides of capability curves."""
        gens = grid.generators
        if (flexible := np.flatnonzero(~np.isnan(gens.q_per_p))).size:
            rows = self._equations(np.zeros(len(flexible)))
            self._enter(rows, q[flexible], 1)
            self._enter(rows, p[flexible], -gens.q_per_p[flexible])
        for kind, slope, side in gens.curve_sides():
            rows, self.limited[kind] = self._inequalities(side, np.zeros(len(slope)), _GENERATOR_BREACH)
            self._enter(rows, q[gens.curved], 1)
            self._enter(rows, p[gens.curved], -slope)

    def _add_constraints(self, constraints: Constraints) -> None:
        breach = np.inf if constraints.physical else _CONSTRAINT_BREACH
        rows, self.limited[constraints.element] = self._inequalities(
            constraints.limits, constraints.constant, breach
        )
        entries = constraints.matrix.tocoo()
        self._enter(rows[entries.row], entries.col, entries.data)


def _statuses(grid: Grid) -> tuple[OpfStatus, ...]:
    """In the order of the core's `Outcome`. The DC problem is convex, so its verdicts are proofs."""
    unsettled = OpfStatus.UNBOUNDED, OpfStatus.ITERATION_LIMIT, OpfStatus.NUMERICAL_FAILURE
    if grid.dc:
        return OpfStatus.OPTIMAL, OpfStatus.INFEASIBLE, *unsettled
    return OpfStatus.FEASIBLE, OpfStatus.LOCALLY_INFEASIBLE, *unsettled


def _core_case(grid: Grid, objective: Objective, outputs: Outputs) -> _core.opf.Case:
    buses, branches, weights = grid.buses, grid.branches, objective.weights
    held_angle = np.full(len(buses.rows), np.nan)
    held_angle[buses.references] = buses.reference_angle[buses.references]
    return _core.opf.Case(
        engine_of(grid.net),
        bus_rows=buses.rows,
        held_angle=held_angle,
        magnitude=np.array(buses.voltage),
        level_cost=objective.level_costs(grid),
        reactive_gain=reactive_gains(grid),
        branch_rows=branches.rows,
        rating=branches.rating,
        angle=np.array(branches.angle),
        rates_current=branches.rates_current,
        dc=grid.dc,
        outputs=outputs,
        loss_cost=weights.get("loss", 0) * grid.net.base_mva,
        deviation_cost=weights.get("voltage", 0) / (2 * objective.target_pu) ** 2,
        target=objective.target_pu,
    )


def _operation(grid: Grid, x: Floats, into_from: Complexes, into_to: Complexes) -> Operation:
    b, buses, gens = grid.branches, len(grid.buses.rows), len(grid.generators.rows)
    ends = np.cumsum([buses, buses, gens, gens, len(grid.own_unknowns.low)]).tolist()
    va, vm, p, q, own = (x[start:end] for start, end in zip([0, *ends], ends, strict=False))
    sent, received = np.abs(into_from), np.abs(into_to)
    rated = np.maximum(sent, received)
    if b.rates_current.any():
        rated = np.where(
            b.rates_current, np.maximum(sent / vm[b.i], received / (vm[b.j] * b.to_rating_ratio)), rated
        )
    return Operation(grid, vm, va, va[b.i] - va[b.j], p, q, into_from, into_to, rated, own)


class DenseLimits(NamedTuple):
    """Limits that depend on most generators, and may be broken at a penalty. The core keeps them out of its
    sparse factors. Each holds a row's value, or the length of the vector of two rows, at or below a bound."""

    columns: Ints
    slopes: Floats
    """(rows, columns)."""
    constants: Floats
    circle: Bools
    """Per limit: whether it has two rows."""
    bounds: Floats
    penalties: Floats


class InteriorPoint:
    """A problem that the core has analysed, and can solve many times."""

    def __init__(self, grid: Grid, objective: Objective) -> None:
        self.grid, self.objective, self._outputs = grid, objective, Outputs(grid, objective)
        self.case = _core_case(grid, objective, self._outputs)

    def solve(
        self,
        max_iterations: int,
        start: Operation | None = None,
        report: Callable[[int], object] | None = None,
    ) -> Outcome:
        """A local optimum, or else the point that breaks the limits least."""
        return self.outcome(
            self.case.solve(max_iterations, None if start is None else start.unknowns, report)
        )

    def solve_again(
        self,
        max_iterations: int,
        x: Floats,
        last: _core.opf.Dispatch | None,
        added: DenseLimits,
        prices: Floats,
        damping: Floats,
    ) -> _core.opf.Dispatch:
        """With `added` limits, and a cost `damping` (x' - x)^2 on the move from x.

        It starts warm if x is the `last` solution, from that and from the limits' shadow `prices`.
        """
        if last is None:
            return self.case.solve(max_iterations, x, dense_limits=added, damping=damping)
        multipliers, damping = (last.y, np.r_[last.z, prices]), np.pad(damping, (0, len(last.x) - len(x)))
        return self.case.solve(max_iterations, last.x, None, multipliers, added, damping)

    def outcome(self, found: _core.opf.Dispatch) -> Outcome:
        grid, buses = self.grid, len(self.grid.buses.rows)
        outcome = Outcome(
            _statuses(grid)[found.outcome], "dc" if grid.dc else "ac", iterations=found.iterations
        )
        if outcome.status in (OpfStatus.UNBOUNDED, OpfStatus.ITERATION_LIMIT, OpfStatus.NUMERICAL_FAILURE):
            return outcome
        point = _operation(grid, found.x, found.into_from, found.into_to)
        if outcome.status in (OpfStatus.LOCALLY_INFEASIBLE, OpfStatus.INFEASIBLE):
            return replace(
                outcome, violations=shed_loads(grid, found.served) + violations(point, found.power_unit)
            )
        limits = {key: found.bound_prices[columns] for key, columns in self._outputs.limited.items()} | {
            "voltage": found.bound_prices[buses : 2 * buses],
            "rating": found.rating_prices,
            "angle": found.angle_prices,
        }
        dispatch = Dispatch(point, Prices(found.prices, limits), found.mismatch)
        return replace(
            outcome, dispatch=dispatch, lower_bound=self.objective.value(point) if grid.dc else np.nan
        )
