"""The DC optimal power flow: lossless, at 1 p.u., and without reactive power."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gridlane._types import Floats
from gridlane.errors import InputError, listed, warn
from gridlane.opf.dc_program import DcProgram
from gridlane.opf.devices import MOVING_LIMITS
from gridlane.opf.grid import Grid, Range
from gridlane.opf.highs import solve_in_rounds
from gridlane.opf.interior import interior_point
from gridlane.opf.objective import Objective
from gridlane.opf.operation import Dispatch, Operation, Prices
from gridlane.opf.outcome import Outcome
from gridlane.opf.outputs import Outputs
from gridlane.opf.status import OpfStatus


def dc_problem(grid: Grid, objective: Objective) -> tuple[Grid, Objective]:
    """Without all that the DC model cannot hold."""
    if others := objective.weights.keys() - {"cost"}:
        raise InputError(
            f"the DC model has no losses and no voltages, so it cannot minimise {min(others)}: "
            'pass objective="cost"'
        )
    objective = replace(objective, costs=objective.costs[:1])
    if objective.fault:
        raise InputError(f'{objective.fault}, which the DC method cannot take; use method="ac"')
    buses, gens = len(grid.buses.rows), len(grid.generators.rows)
    absent = np.r_[buses : 2 * buses, 2 * buses + gens : 2 * (buses + gens)]
    kept = []
    for constraints in grid.constraints:
        if constraints.element == MOVING_LIMITS:
            continue
        if (unfit := constraints.holding(absent)).any():
            warn(
                f"{grid.net.name}: the DC model has no magnitudes and no reactive power, so it leaves out "
                f"constraint {listed(constraints.indices[unfit])} of mpc.A"
            )
        kept.append(constraints.only(~unfit))
    zero, none = np.zeros(gens), np.full(gens, np.inf)
    active = replace(
        grid.generators, q=Range(zero, zero), q_per_p=zero * np.nan, q_intercept=Range(-none, none)
    )
    level = replace(grid.buses, voltage=Range(np.ones(buses), np.ones(buses)))
    branches = replace(grid.branches, rates_current=np.zeros_like(grid.branches.rates_current))
    return replace(
        grid, buses=level, branches=branches, generators=active, constraints=tuple(kept), dc=True
    ), objective


def _operation(grid: Grid, program: DcProgram, x: Floats) -> Operation:
    b, n, va = grid.branches, len(grid.buses.rows), program.angles(x)
    across = va[b.i] - va[b.j]
    flow = ((across - b.shift) / b.dc_reactance).astype(complex)
    p, own = (x[program.outputs.limited[kind] - 2 * n] for kind in ("p", "own"))
    return Operation(grid, np.ones(n), va, across, p, np.zeros(len(p)), flow, 0 - flow, np.abs(flow), own)


def _on_highs(grid: Grid, objective: Objective) -> Dispatch | None:
    outputs = Outputs(grid, objective)
    try:
        program = DcProgram(grid, outputs)
    except RuntimeError:  # reactances of both signs cancel, and leave the angles undetermined
        return None
    if (found := solve_in_rounds(program)) is None:
        return None
    operation, first = _operation(grid, program, found.x), 2 * len(grid.buses.rows)
    of_flows, of_angles = np.split(found.row_savings[program.equations :], 2)
    limits = {kind: found.bound_savings[columns - first] for kind, columns in outputs.limited.items()}
    limits |= {"rating": np.abs(of_flows), "angle": of_angles}
    mismatch = float(np.abs(program.values(found.x)[: len(grid.buses.references)]).max())
    return Dispatch(
        operation, Prices(program.load_prices(found.row_savings).astype(complex), limits), mismatch
    )


def solve_dc(grid: Grid, objective: Objective, max_iterations: int) -> Outcome:
    """For what `dc_problem` returns. The interior-point method takes whatever HiGHS leaves unsettled."""
    if dispatch := _on_highs(grid, objective):
        outcome = Outcome(OpfStatus.OPTIMAL, "dc", dispatch)
    else:
        outcome = interior_point(grid, objective, max_iterations=max_iterations)
    if outcome.dispatch is None:
        return outcome
    return replace(outcome, lower_bound=objective.value(outcome.dispatch.operation))
