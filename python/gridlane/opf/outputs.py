"""All of the problem that is not the network, as bounded outputs that linear equations join.

The interior-point method and the DC program both take this form. The first outputs are the generators' P,
their Q and the case's own unknowns. A piecewise-linear cost adds one per segment, and a linear inequality
one for its value.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gridlane._types import Floats, Ints
from gridlane.opf.costs import Costs
from gridlane.opf.grid import Constraints, Grid, Range
from gridlane.opf.objective import Objective

# Where no dispatch meets every limit, the nearest one breaks a generator's only if the network's will not do.
_GENERATOR_BREACH, _CONSTRAINT_BREACH = 1.0, 0.1


class Outputs:
    """Columns count the angles and the magnitudes of the buses, and then the outputs."""

    def __init__(self, grid: Grid, objective: Objective) -> None:
        gens = grid.generators
        self._weight = objective.weights.get("cost", 0.0)
        self._degree = max((costs.polynomial.shape[1] - 1 for costs in objective.costs), default=2)
        self._columns = 2 * len(grid.buses.rows)
        self._rows = 0
        self._outputs: list[tuple[Any, ...]] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._values: list[Floats] = []
        self.limited: dict[str, Ints] = {}
        """By the keys of `limits_of`, the columns whose bounds are those limits."""

        costs: list[Costs | None] = [*objective.costs, None, None]
        p = self._generated(gens.bus, 1, gens.p, costs[0])
        q = self._generated(gens.bus, 1j, gens.q_alone, costs[1])
        own = self._add(grid.own_unknowns, breach=_CONSTRAINT_BREACH)
        self.limited |= {"p": p, "q": q, "own": own}
        for output, limits, cost in zip((p, q), (gens.p, gens.q), objective.costs, strict=False):
            if cost.owner.size:
                self._add_segments(output, limits, cost)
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

    def _generated(self, bus: Ints, injection: complex, limits: Range, costs: Costs | None) -> Ints:
        factors = None if costs is None else self._weight * costs.polynomial[:, 1:]
        return self._add(limits, bus=bus, injection=injection, breach=_GENERATOR_BREACH, costs=factors)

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
        price = constraints.breach_price
        breach = _CONSTRAINT_BREACH if price is None and not constraints.physical else np.inf
        rows, self.limited[constraints.element] = self._inequalities(
            constraints.limits, constraints.constant, breach
        )
        entries = constraints.matrix.tocoo()
        self._enter(rows[entries.row], entries.col, entries.data)
        if price is not None:  # such constraints have upper limits only
            excess = self._add(Range(np.zeros(len(rows)), np.full(len(rows), np.inf)), costs=price[:, None])
            self._enter(rows, excess, -1)
