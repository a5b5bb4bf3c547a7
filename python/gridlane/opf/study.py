"""Optimal power flow: from a network and options to a result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from gridlane._arguments import choice, count, positive, thread_count
from gridlane._types import Progress
from gridlane.errors import InputError, listed, warn
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.model import require_network
from gridlane.opf.case_fields import read_grid
from gridlane.opf.costs import generator_costs
from gridlane.opf.dc import dc_problem
from gridlane.opf.grid import Grid
from gridlane.opf.interior import MAX_ITERATIONS
from gridlane.opf.methods import METHODS, Settings, solve, solve_again
from gridlane.opf.objective import Objective, objective_weights
from gridlane.opf.outcome import Outcome
from gridlane.opf.publishing import published
from gridlane.opf.result import OpfResult
from gridlane.opf.secure import MOST_ROUNDS, secure_dispatch
from gridlane.opf.security import Requirement, listed_outages
from gridlane.opf.status import OpfStatus
from gridlane.options import QLimits, solve_options
from gridlane.outages import Outage


def posed(
    net: Network, objective: str | Mapping[str, float], vm_target_pu: float, flow_limit: str, method: str
) -> tuple[Grid | None, Objective]:
    """The problem that these arguments describe. It has no grid if no bus has a source."""
    goal = Objective(objective_weights(objective), [], positive("vm_target_pu", vm_target_pu))
    grid = read_grid(net, choice("flow_limit", flow_limit, ("power", "current", "none")))
    if grid is None:
        return None, goal
    if "cost" in goal.weights:
        goal = replace(goal, costs=generator_costs(grid))
    return dc_problem(grid, goal) if method == "dc" else (grid, goal)


def optimal_power_flow(
    net: Network,
    objective: str | Mapping[str, float] = "loss",
    *,
    method: Literal["auto", "ac", "cone", "dc"] = "auto",
    vm_target_pu: float = 1.0,
    flow_limit: Literal["power", "current", "none"] = "power",
    outages: Literal["all"] | Iterable[Outage] | Iterable[int | Iterable[int]] | None = None,
    outage_loading: float = 1.0,
    secure_voltages: bool = False,
    q_limits: QLimits = None,
    taps: bool = False,
    shunts: bool = False,
    phase_shifters: bool = False,
    max_iterations: int = MAX_ITERATIONS,
    loop_constraints: bool = False,
    max_recovery_steps: int = 60,
    threads: int | None = None,
    progress: Progress | None = None,
) -> OpfResult:
    """The best dispatch within the network's limits.

    Args:
        net: Limits, costs, DC lines and linear constraints are read from it as MATPOWER reads them.
        objective: "loss" (MW), "cost" (per hour), "voltage" (the sum of squared deviations from
            `vm_target_pu`), "voltage_drop", "voltage_level", or weights such as {"cost": 1, "loss": 50}.
        method: "ac" finds a local optimum, and is by far the quickest. "cone" solves a relaxation, which
            gives a lower bound, and recovers a dispatch from it. "auto" gives the better dispatch, and the
            bound too unless the mesh is large. "dc" minimises the cost in the lossless linear model.
        vm_target_pu: The voltage at which the "voltage" objective aims.
        flow_limit: Whether RATE_A limits the apparent power, the current (as MVA at 1 p.u.) or nothing.
            Ratings that the file gives as currents stay currents.
        outages: The ratings must also hold after each of these, with no change of dispatch: "all" branches,
            a list of `Outage`, or rows of branches. The result's `security` tells how far they do.
        outage_loading: The loading that is allowed after an outage: 1.2 is 120 % of RATE_A.
        secure_voltages: Whether the voltage limits must hold after each outage too.
        q_limits, taps, shunts, phase_shifters: As in `power_flow`, for the power flows after outages. The
            dispatch itself always keeps the reactive limits, and moves no tap, shunt or phase shifter.
        max_iterations: The most that one call of the interior-point method takes.
        loop_constraints: In a meshed network, take the cone's first dispatch from a program in which the
            linear angles sum to zero around every loop.
        max_recovery_steps: The most convex steps to take from an inexact relaxation towards an AC-feasible
            dispatch. With 0, the relaxed dispatch is only checked, in "auto" too.
        threads: For the outages.
        progress: Called with the iterations, recovery steps or rounds of outages taken, and their limit.
    """
    require_network(net)
    choice("method", method, METHODS)
    steps = count("max_recovery_steps", max_recovery_steps, least=0)
    settings = Settings(
        min(count("max_iterations", max_iterations), 10**6), loop_constraints, steps, progress
    )
    settings.report(steps)  # checks `progress`
    solve_options(net, q_limits, taps, shunts, phase_shifters)
    controls = {"q_limits": q_limits, "taps": taps, "shunts": shunts, "phase_shifters": phase_shifters}
    requirement = Requirement(
        [] if outages is None else listed_outages(net, outages),
        positive("outage_loading", outage_loading),
        bool(secure_voltages),
        method == "dc",
        flow_limit == "current",
        controls,
        1 if outages is None and threads is None else thread_count(threads),
    )
    if outages is not None:
        _check_security(net, requirement, method, flow_limit)
    elif idle := _ac_options(requirement) + ["outage_loading"] * (outage_loading != 1):
        warn(f"no outages are given, and only those are affected by {' and '.join(idle)}")

    net = net._with_opf_limits()
    grid, goal = posed(net, objective, vm_target_pu, flow_limit, method)
    if grid is None:
        return published(net, None, goal, Outcome(OpfStatus.LOAD_UNSERVED, method))
    outcome = solve(method, grid, goal, settings if outages is None else replace(settings, progress=None))
    security = None
    if outages is not None and outcome.dispatch is not None:
        again = partial(solve_again, max_iterations=settings.max_iterations)
        outcome, security = secure_dispatch(outcome, goal, requirement, again, settings.report(MOST_ROUNDS))
    total = MOST_ROUNDS if outages is not None else settings.max_iterations if outcome.iterations else steps
    settings.report(total)(total)
    return published(net, grid, goal, outcome, security)


def _ac_options(requirement: Requirement) -> list[str]:
    """The names of those that are on."""
    return [
        name for name, on in {"secure_voltages": requirement.voltages, **requirement.controls}.items() if on
    ]


def _check_security(net: Network, requirement: Requirement, method: str, flow_limit: Any) -> None:
    if method == "cone":
        raise InputError('the cone program cannot secure outages; use method "auto", "ac" or "dc"')
    if flow_limit == "none":
        raise InputError('a secure dispatch keeps the ratings, so flow_limit must be "power" or "current"')
    if not 1 <= requirement.max_loading < np.inf:
        raise InputError(f"outage_loading must be at least 1, not {requirement.max_loading:g}")
    if requirement.dc and (given := _ac_options(requirement)):
        raise InputError(f"the DC model is linear, so it cannot honour {' or '.join(given)}")
    if not requirement.dc and net.regulation is not None:
        held = net.regulation[:, col.REGULATED_BUS]
        if (remote := net.gen_in_service & (held != 0) & (held != net.gen[:, col.GEN_BUS])).any():
            warn(
                f"{net.name}: after outages, generator {listed(np.flatnonzero(remote))} holds its own bus at "
                "the dispatched voltage, and not the remote bus that the case gives it"
            )
