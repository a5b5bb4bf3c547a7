"""A problem, handed to the interior-point method of the core."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridlane import _core
from gridlane._types import Complexes, Floats
from gridlane.opf.devices import reactive_gains
from gridlane.opf.grid import Grid
from gridlane.opf.limits import shed_loads, violations
from gridlane.opf.objective import Objective
from gridlane.opf.operation import Dispatch, Operation, Prices
from gridlane.opf.outcome import Outcome
from gridlane.opf.outputs import Outputs
from gridlane.opf.status import OpfStatus

MAX_ITERATIONS = 500


def statuses(grid: Grid) -> tuple[OpfStatus, ...]:
    """In the order of the core's `Outcome`. The DC problem is convex, so what is local is global there."""
    unsettled = OpfStatus.UNBOUNDED, OpfStatus.ITERATION_LIMIT, OpfStatus.NUMERICAL_FAILURE
    if grid.dc:
        return OpfStatus.OPTIMAL, OpfStatus.INFEASIBLE, *unsettled
    return OpfStatus.FEASIBLE, OpfStatus.LOCALLY_INFEASIBLE, *unsettled


def core_case(grid: Grid, objective: Objective, outputs: Outputs) -> _core.opf.Case:
    buses, branches, weights = grid.buses, grid.branches, objective.weights
    held_angle = np.full(len(buses.rows), np.nan)
    held_angle[buses.references] = buses.reference_angle[buses.references]
    return _core.opf.Case(
        grid.net._engine,
        bus_rows=buses.rows,
        held_angle=held_angle,
        magnitude=np.array(buses.voltage),
        level_cost=objective.level_costs(grid),
        damping=np.zeros((2, len(buses.rows))) if objective.damping is None else objective.damping,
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


def operation_at(grid: Grid, x: Floats, into_from: Complexes, into_to: Complexes) -> Operation:
    b, buses, gens = grid.branches, len(grid.buses.rows), len(grid.generators.rows)
    ends = np.cumsum([buses, buses, gens, gens, len(grid.own_unknowns.low)]).tolist()
    va, vm, p, q, own = (x[start:end] for start, end in zip([0, *ends], ends, strict=False))
    sent, received = np.abs(into_from), np.abs(into_to)
    rated = np.maximum(sent, received)
    if b.rates_current.any():
        rated = np.where(b.rates_current, np.maximum(sent / vm[b.i], received / vm[b.j]), rated)
    return Operation(grid, vm, va, va[b.i] - va[b.j], p, q, into_from, into_to, rated, own)


def interior_point(
    grid: Grid,
    objective: Objective,
    *,
    max_iterations: int = MAX_ITERATIONS,
    start: Operation | None = None,
    report: Callable[[int], object] | None = None,
) -> Outcome:
    """A local optimum, or else the point that breaks the limits least."""
    outputs = Outputs(grid, objective)
    first: Floats | None = None if start is None else start.unknowns
    found = core_case(grid, objective, outputs).solve(max_iterations, first, report)
    outcome = Outcome(statuses(grid)[found.outcome], "dc" if grid.dc else "ac", iterations=found.iterations)
    if outcome.status in (OpfStatus.LOCALLY_INFEASIBLE, OpfStatus.INFEASIBLE):
        broken = shed_loads(grid, found.served) + violations(
            operation_at(grid, found.x, found.into_from, found.into_to), found.power_unit
        )
        return replace(outcome, violations=broken)
    if outcome.status not in (OpfStatus.FEASIBLE, OpfStatus.OPTIMAL):
        return outcome
    buses = len(grid.buses.rows)
    limits = {key: found.bound_prices[columns] for key, columns in outputs.limited.items()} | {
        "voltage": found.bound_prices[buses : 2 * buses],
        "rating": found.rating_prices,
        "angle": found.angle_prices,
    }
    dispatch = Dispatch(
        operation_at(grid, found.x, found.into_from, found.into_to),
        Prices(found.prices, limits),
        found.mismatch,
    )
    return replace(outcome, dispatch=dispatch)
