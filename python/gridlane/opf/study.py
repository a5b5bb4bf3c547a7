"""Optimal power flow: from a network and options to a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gridlane._arguments import choice, count, positive, reporter
from gridlane._types import Floats, Ints, Progress
from gridlane.errors import InputError
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.model import require_network
from gridlane.opf.certificate import Check, dispatched
from gridlane.opf.costs import generator_costs
from gridlane.opf.grid import Grid, energised_grid
from gridlane.opf.limits import apparent_flows
from gridlane.opf.objective import Objective, objective_weights
from gridlane.opf.result import OpfResult
from gridlane.opf.search import Outcome, search
from gridlane.opf.state import bus_angles, cone_gaps, linear_angle_differences, loop_gaps
from gridlane.opf.status import OpfStatus

_ARRAYS = {
    "gen": ("gen_p_mw", "gen_q_mvar"),
    "bus": ("vm_pu", "va_deg", "va_linear_deg", "price_per_mw", "price_per_mvar"),
    "branch": ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading"),
}


def optimal_power_flow(
    net: Network,
    objective: str | Mapping[str, float] = "loss",
    *,
    vm_target_pu: float = 1.0,
    flow_limit: Literal["power", "current", "none"] = "power",
    loop_constraints: bool = False,
    max_recovery_steps: int = 60,
    progress: Progress | None = None,
) -> OpfResult:
    """The best dispatch, by a cone relaxation whose answer is checked by an AC power flow.

    Args:
        net: Limits and costs are read from its tables, as MATPOWER reads them.
        objective: "loss" (MW), "cost" (per hour), "voltage" (the sum of squared deviations from
            `vm_target_pu`), "voltage_drop", "voltage_level", or weights such as {"cost": 1, "loss": 50}.
        vm_target_pu: The voltage at which the "voltage" objective aims.
        flow_limit: Whether RATE_A limits the apparent power, the current (as MVA at 1 p.u.) or nothing.
        loop_constraints: In a meshed network, take the first dispatch from a program in which the linear
            angles sum to zero around every loop.
        max_recovery_steps: The most convex steps to take from an inexact relaxation towards an AC-feasible
            dispatch. With 0, the relaxed dispatch is only checked.
        progress: Called with the recovery steps taken and their limit.
    """
    require_network(net)
    weights = objective_weights(objective)
    target = positive("vm_target_pu", vm_target_pu)
    steps = count("max_recovery_steps", max_recovery_steps, least=0)
    report = reporter(progress, steps) or (lambda _: None)
    grid = energised_grid(net, choice("flow_limit", flow_limit, ("power", "current", "none")))
    if grid is None:
        return _without_dispatch(net, weights, Outcome(OpfStatus.LOAD_UNSERVED), np.empty(0, np.int64))

    goal = Objective(weights, generator_costs(grid) if "cost" in weights else [], target)
    outcome = search(grid, goal, loop_constraints=loop_constraints, max_steps=steps, report=report)
    report(steps)
    result = _without_dispatch(net, weights, outcome, grid.buses.rows)
    if outcome.operating is None:
        return result
    return replace(
        result,
        status=OpfStatus.LOAD_UNSERVED if result.unserved_buses.size else outcome.status,
        **_operating_point(grid, goal, outcome.operating),
    )


def _without_dispatch(
    net: Network, weights: dict[str, float], outcome: Outcome, energised: Ints
) -> OpfResult:
    unserved = (net.bus[:, col.BUS_TYPE] != col.ISOLATED) & ((net.load_p_mw != 0) | (net.load_q_mvar != 0))
    unserved[energised] = False
    blank: dict[str, Any] = {
        name: np.full(len(getattr(net, table)), np.nan) for table, names in _ARRAYS.items() for name in names
    }
    relaxed = outcome.relaxed
    return OpfResult(
        status=outcome.status,
        weights=weights,
        objective=np.nan,
        lower_bound=float(outcome.lower_bound),
        exact=outcome.status is OpfStatus.OPTIMAL,
        network=net,
        loss_mw=np.nan,
        cost_per_hour=np.nan,
        mismatch_pu=np.nan,
        relaxed_objective=outcome.relaxed_objective,
        cone_gap_mva=float(cone_gaps(relaxed).max(initial=0) * net.base_mva) if relaxed else np.nan,
        loop_gap_deg=float(np.degrees(loop_gaps(relaxed).max(initial=0))) if relaxed else np.nan,
        relaxation_error_pu=outcome.voltage_error,
        recovery_steps=outcome.steps,
        violations=outcome.violations,
        unserved_buses=net.bus_ids[unserved],
        unserved_mw=float(net.load_p_mw[unserved].sum()),
        **blank,
    )


def _operating_point(grid: Grid, goal: Objective, operating: Check) -> dict[str, Any]:
    net, point, base = grid.net, operating.point, grid.net.base_mva
    rows = {"gen": grid.generators.rows, "bus": grid.buses.rows, "branch": grid.branches.rows}

    def in_file_order(table: str, values: Floats) -> Floats:
        full = np.full(len(getattr(net, table)), np.nan if table == "bus" else 0.0)
        full[rows[table]] = values
        return full

    linear = bus_angles(grid, linear_angle_differences(point))
    values = {
        "gen": (point.gen_p * base, point.gen_q * base),
        "bus": (
            np.abs(operating.voltage),
            np.angle(operating.voltage, deg=True),
            np.angle(np.exp(1j * linear), deg=True),
            operating.prices.real,
            operating.prices.imag,
        ),
        "branch": [part * base for part in (*point.power_from, *point.power_to, apparent_flows(point))],
    }
    arrays = {
        name: in_file_order(table, value)
        for table, names in _ARRAYS.items()
        for name, value in zip(names, values[table], strict=True)
    }
    rating = net.branch[:, col.RATE_A]
    arrays["loading"] /= np.where(rating > 0, rating, np.nan)
    try:
        cost = replace(goal, costs=goal.costs or generator_costs(grid)).term("cost", point)
    except InputError:  # costs that were not asked for need not be usable
        cost = np.nan
    return {
        **arrays,
        "objective": goal.value(point),
        "network": dispatched(point, operating.voltage),
        "loss_mw": goal.term("loss", point),
        "cost_per_hour": cost,
        "mismatch_pu": operating.mismatch,
    }
