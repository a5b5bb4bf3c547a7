"""From an outcome on the energised grid, in per unit, to a result in the file's order and units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gridlane._types import Bools, Floats
from gridlane.errors import InputError
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.costs import generator_costs
from gridlane.opf.grid import Grid
from gridlane.opf.objective import Objective
from gridlane.opf.operation import Dispatch
from gridlane.opf.outcome import Outcome
from gridlane.opf.result import OpfResult
from gridlane.opf.security import Security
from gridlane.opf.state import cone_gaps, loop_gaps
from gridlane.opf.status import OpfStatus
from gridlane.quantities import ratings_mva

_ARRAYS = {
    "gen": ("gen_p_mw", "gen_q_mvar"),
    "bus": ("vm_pu", "va_deg", "price_per_mw", "price_per_mvar"),
    "branch": ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading", "shadow_price_per_mva"),
}


def without_source(net: Network, grid: Grid | None) -> Bools:
    """The buses that are in service, but in no island of the grid."""
    dead = net.bus[:, col.BUS_TYPE] != col.ISOLATED
    if grid is not None:
        dead[grid.buses.rows] = False
    return dead


def in_file_order(grid: Grid, table: str, values: Floats) -> Floats:
    """Along the last axis. A bus without supply is NaN; a branch or a generator that is off is 0."""
    rows = {"gen": grid.generators.rows, "bus": grid.buses.rows, "branch": grid.branches.rows}[table]
    full = np.full((*values.shape[:-1], len(getattr(grid.net, table))), np.nan if table == "bus" else 0.0)
    full[..., rows] = values
    return full[..., : grid.units] if table == "gen" else full


def with_costs(grid: Grid, objective: Objective) -> Objective | None:
    """None if the case has no usable costs. Those that were not asked for need not be."""
    try:
        return replace(objective, costs=objective.costs or generator_costs(grid))
    except InputError:
        return None


def _operating_point(objective: Objective, dispatch: Dispatch) -> dict[str, Any]:
    operation, prices = dispatch.operation, dispatch.prices
    grid, base, sent, received = (
        operation.grid,
        operation.grid.net.base_mva,
        operation.into_from,
        operation.into_to,
    )
    ratings = prices.limits.get("rating", np.zeros(len(sent)))
    flows = sent.real, sent.imag, received.real, received.imag, operation.rated_flow
    values = {
        "gen": (operation.gen_p * base, operation.supplied_q * base),
        "bus": (operation.vm, operation.va_deg, prices.load.real / base, prices.load.imag / base),
        "branch": (*(flow * base for flow in flows), ratings / base),
    }
    arrays = {
        name: in_file_order(grid, table, value)
        for table, names in _ARRAYS.items()
        for name, value in zip(names, values[table], strict=True)
    }
    arrays["loading"] /= ratings_mva(grid.net)
    costed = with_costs(grid, objective)
    return {
        **arrays,
        "objective": objective.value(operation),
        "loss_mw": operation.loss_mw,
        "cost_per_hour": costed.cost(operation) if costed else np.nan,
        "mismatch_pu": dispatch.mismatch,
    }


def published(
    net: Network, grid: Grid | None, objective: Objective, outcome: Outcome, security: Security | None = None
) -> OpfResult:
    unserved = without_source(net, grid) & ((net.load_p_mw != 0) | (net.load_q_mvar != 0))
    if outcome.dispatch is None:
        point: dict[str, Any] = dict.fromkeys(
            ("objective", "loss_mw", "cost_per_hour", "mismatch_pu"), np.nan
        )
        point |= {
            name: np.full(len(getattr(net, table)), np.nan) for table in _ARRAYS for name in _ARRAYS[table]
        }
    else:
        point = _operating_point(objective, outcome.dispatch)
    relaxed = outcome.relaxed
    return OpfResult(
        status=OpfStatus.LOAD_UNSERVED if outcome.dispatch and unserved.any() else outcome.status,
        method=outcome.method,
        weights=objective.weights,
        lower_bound=float(outcome.lower_bound),
        exact=outcome.status is OpfStatus.OPTIMAL,
        iterations=outcome.iterations,
        relaxed_objective=outcome.relaxed_objective,
        cone_gap_mva=float(cone_gaps(relaxed).max(initial=0) * net.base_mva) if relaxed else np.nan,
        loop_gap_deg=float(np.degrees(loop_gaps(relaxed).max(initial=0))) if relaxed else np.nan,
        relaxation_error_pu=outcome.voltage_error,
        recovery_steps=outcome.steps,
        violations=outcome.violations,
        unserved_buses=net.bus_ids[unserved],
        unserved_mw=float(net.load_p_mw[unserved].sum()),
        security=security,
        _given=net,
        _dispatch=outcome.dispatch,
        **point,
    )
