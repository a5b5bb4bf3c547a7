"""Optimal power flow: from a network and options to a result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Literal, Unpack

from gridlane._base.arguments import choice, count, thread_count
from gridlane._base.errors import InputError, warn
from gridlane._base.types import Progress
from gridlane._base.unmodelled import Ignore, ignoring
from gridlane._study.criteria import Criteria
from gridlane._study.options import ControlKeywords, solve_options, takes_solver_options
from gridlane.network import Network
from gridlane.network.model import require_network
from gridlane.opf.interior import MAX_ITERATIONS
from gridlane.opf.methods import METHODS, Settings, solve
from gridlane.opf.problem.case import build_problem
from gridlane.opf.problem.outcome import OpfStatus, Outcome
from gridlane.opf.result import OpfResult, build_result
from gridlane.opf.secure.requirement import Requirement, listed_outages, with_shorthands
from gridlane.opf.secure.rounds import MOST_ROUNDS, secure_dispatch
from gridlane.outages import Outage


class AfterOutageKeywords(ControlKeywords, total=False):
    """The solver's keywords, but for `max_iterations`, which is the interior-point method's."""

    tolerance: float


@takes_solver_options
def optimal_power_flow(
    net: Network,
    objective: str | Mapping[str, float] | None = None,
    *,
    method: Literal["auto", "ac", "cone", "dc"] = "auto",
    vm_target_pu: float = 1.0,
    flow_limit: Literal["power", "current", "none"] = "power",
    ignore: Ignore = (),
    outages: Literal["all"] | Iterable[Outage] | Iterable[int | Iterable[int]] | None = None,
    criteria: Criteria | None = None,
    outage_loading: float | None = None,
    secure_voltages: bool | None = None,
    max_iterations: int = MAX_ITERATIONS,
    loop_constraints: bool = False,
    max_recovery_steps: int = 60,
    threads: int | None = None,
    progress: Progress | None = None,
    **solver: Unpack[AfterOutageKeywords],
) -> OpfResult:
    """The best dispatch within the network's limits.

    Args:
        net: Limits, costs, DC lines and linear constraints are read from it as MATPOWER reads them.
        objective: "loss" (MW), "cost" (per hour), "voltage" (the sum of squared deviations from
            `vm_target_pu`), "voltage_drop", "voltage_level", or weights such as {"cost": 1, "loss": 50}.
            The default is "cost" if the case has costs, and else "loss".
        method: "ac" finds a local optimum, and is by far the quickest. "cone" solves a relaxation, which
            gives a lower bound, and recovers a dispatch from it. "auto" is "ac", and solves that
            too once the bound is read, unless the mesh is large.
            "dc" minimises the cost in the lossless linear model.
        vm_target_pu: The voltage at which the "voltage" objective aims.
        flow_limit: Whether RATE_A limits the apparent power, the current (as MVA at 1 p.u.) or nothing.
            Ratings that the file gives as currents stay currents.
        ignore: Fields of the case to solve without, such as "reserves", which are otherwise refused.
        outages: The `criteria` must also hold after each of these, with no change of dispatch: "all"
            branches, a list of `Outage`, or rows of branches. The result's `security` tells how far they do.
        criteria: By default, RATE_A, the voltage limits and the units' limits.
        outage_loading: Short for the criteria's `max_loading`: 1.2 is 120 % of the rating.
        secure_voltages: False is short for criteria without voltage limits.
        max_iterations: The most that one call of the interior-point method takes.
        loop_constraints: In a meshed network, take the cone's first dispatch from a program in which the
            linear angles sum to zero around every loop.
        max_recovery_steps: The most convex steps to take from an inexact relaxation towards an AC-feasible
            dispatch. With 0, the relaxed dispatch is only checked, in "auto" too.
        threads: For the outages.
        progress: Called with the iterations, recovery steps or rounds of outages taken, and their limit.

    The solver's options are for the power flows after outages. The dispatch itself always keeps the reactive
    limits, and moves no tap, shunt or phase shifter.
    """
    require_network(net)
    choice("method", method, METHODS)
    steps = count("max_recovery_steps", max_recovery_steps, least=0)
    settings = Settings(
        min(count("max_iterations", max_iterations), 10**6), loop_constraints, steps, progress
    )
    settings.report(steps)  # checks `progress`
    solve_options(net, **solver)
    requirement = None
    if outages is not None:
        criteria = with_shorthands(criteria, outage_loading, secure_voltages)
        requirement = Requirement(listed_outages(net, outages), criteria, method == "dc", solver, threads)
        _check_security(method, flow_limit, secure_voltages)
    else:
        given = {
            "criteria": criteria,
            "outage_loading": outage_loading not in (None, 1),
            "secure_voltages": secure_voltages,
            **solver,
        }
        if idle := [name for name, value in given.items() if value]:
            warn(f"no outages are given, and only those are affected by {' and '.join(idle)}")
        if threads is not None:
            thread_count(threads)

    with ignoring(ignore, at_once=True):
        grid, goal = build_problem(net, objective, vm_target_pu, flow_limit, method)
    if grid is None:
        return build_result(net, None, goal, Outcome(OpfStatus.LOAD_UNSERVED, method))
    outcome = solve(method, grid, goal, settings if outages is None else replace(settings, progress=None))
    security = None
    if requirement is not None and outcome.dispatch is not None:
        report = settings.report(MOST_ROUNDS)
        outcome, security = secure_dispatch(outcome, goal, requirement, settings.max_iterations, report)
    total = MOST_ROUNDS if outages is not None else settings.max_iterations if outcome.iterations else steps
    settings.report(total)(total)
    return build_result(net, grid, goal, outcome, security)


def _check_security(method: str, flow_limit: str, secure_voltages: bool | None) -> None:
    if method == "cone":
        raise InputError('the cone program cannot secure outages; use method "auto", "ac" or "dc"')
    if flow_limit == "none":
        raise InputError('a secure dispatch keeps the ratings, so flow_limit must be "power" or "current"')
    if method == "dc" and secure_voltages:
        raise InputError("the DC model has no voltages, so it cannot honour secure_voltages")
