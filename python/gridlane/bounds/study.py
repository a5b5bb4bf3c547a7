"""`voltage_bounds`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from gridlane._base.arguments import choice, positive, reporter, thread_count
from gridlane._base.errors import InputError, listed, warn
from gridlane._base.status import Status
from gridlane._base.types import Bools, Floats, Progress
from gridlane._study.criteria import network_limits
from gridlane._study.options import (
    SolverKeywords,
    takes_solver_options,
)
from gridlane.bounds.problem import MAGNITUDE, SIGNS, Problem
from gridlane.bounds.proof import Proof
from gridlane.bounds.proof import prove as find_proof
from gridlane.bounds.result import VoltageBounds
from gridlane.bounds.search import Range, greatest, search_range
from gridlane.bounds.uncertainty import REACTIVE, Ellipsoid, uncertainty_from
from gridlane.feeder.bounds import feeder_bounds
from gridlane.feeder.handover import hands_feeders_to
from gridlane.flow import PowerFlow, power_flow
from gridlane.flow.injection import Injector, bus_rows
from gridlane.network.model import Network, require_network

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_MOST_BUSES_ALL_SEARCHED = 2000
_UNPROVED_WIDENING = 2  # without a proof, a bus is open if it would cross a limit by moving this much farther
_FULLY_SEARCHED_BUSES = 30


@hands_feeders_to(feeder_bounds)
@takes_solver_options
def voltage_bounds(
    net: Network,
    *,
    p_mw: Mapping[int, float] | None = None,
    q_mvar: Mapping[int, float] | None = None,
    ellipsoid: Ellipsoid | None = None,
    vm_min_pu: ArrayLike | None = None,
    vm_max_pu: ArrayLike | None = None,
    ac: bool = True,
    prove: bool = True,
    search: Literal["auto", "open", "all"] = "auto",
    buses: ArrayLike | None = None,
    near_limit_pu: float | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **solver: Unpack[SolverKeywords],
) -> VoltageBounds:
    """How far each voltage can move if injections miss their forecasts, which are the network's own.

    Args:
        p_mw, q_mvar: by bus number, the half-widths of a box of independent errors in generation or load.
        ellipsoid: errors that are tied to each other, instead of a box.
        vm_min_pu, vm_max_pu: one limit for all buses or one for each, instead of the network's own.
        ac: False gives only the linear bounds, and judges by them.
        prove: False skips the proof, whose cost grows with the square of the network's size.
        search: "all" searches every bus, and "open" only those whose proved band crosses a limit. "auto"
            is "all" up to 2,000 buses.
        buses: search and judge only these. The linear bounds and the proved band always cover every bus.
        near_limit_pu: search only the buses that come this close to a limit, by the linear bound or in any
            power flow that is solved on the way.
    """
    require_network(net)
    uncertainty = uncertainty_from(net, p_mw, q_mvar, ellipsoid)
    limits, workers = network_limits(net, vm_min_pu, vm_max_pu), thread_count(threads)
    near = None if near_limit_pu is None else positive("near_limit_pu", near_limit_pu, or_zero=True)
    choice("search", search, ("auto", "open", "all"))
    if search != "auto" and (near is not None or not ac):
        raise InputError(f"search={search!r} cannot go with {'near_limit_pu' if ac else 'ac=False'}")
    if near is not None and not ac:
        warn("near_limit_pu has no effect with ac=False, which searches no bus")
    reporter(progress, 0)  # refuses what cannot be called
    forecast = power_flow(net, **solver)
    injector = Injector(forecast, uncertainty.injections // 2, workers)
    problem = Problem(injector, uncertainty, limits, _judged(forecast, buses))
    _check_sources(problem)

    large = problem.judged.sum() > _MOST_BUSES_ALL_SEARCHED and buses is None
    only_open = search == "open" or (search == "auto" and near is None and bool(large))
    proving = None
    if progress is not None and len(net.bus) > _MOST_BUSES_ALL_SEARCHED and prove and ac:
        proving, progress = _halves(progress)
    proof = None  # with ac=False, it is sought only if its fields are read
    if not prove:
        proof = Proof.absent(problem, "none was asked for")
    elif ac:
        proof = find_proof(problem, proving)

    if forecast.converged and np.isnan(problem.linear_half_widths[0][:, forecast.energized]).any():
        found = Range.unknown(len(net.bus), Status.SINGULAR)
    elif forecast.converged and ac and proof is not None:
        found = _search(problem, proof, near, only_open, progress)
    else:
        found = Range.unknown(len(net.bus), forecast.status)
    return VoltageBounds(forecast, problem, found, proof, bool(ac), only_open)


def _halves(progress: Progress) -> tuple[Callable[[float], object], Progress]:
    """The proof takes the first 50 of 100, and the search the rest."""
    furthest = 0

    def advance(percent: float) -> None:
        nonlocal furthest
        furthest = max(furthest, int(percent))
        progress(furthest, 100)

    return lambda share: advance(50 * share), lambda done, total: advance(
        50 + 50 * (done / total if total else 1)
    )


def _search(
    problem: Problem, proof: Proof, near: float | None, only_open: bool, progress: Progress | None
) -> Range:
    forecast, linear = problem.forecast.vm_pu, problem.linear_half_widths[0][MAGNITUDE]

    def open_sides(seen: Floats) -> Bools:
        """(2, buses): the limits that may be crossed."""
        if not proof.obstacle:
            return problem.beyond(proof.vm_pu) > 0
        reach = _UNPROVED_WIDENING * np.maximum(linear, np.abs(seen - forecast))
        return problem.beyond(forecast + SIGNS * reach) > 0

    def watch(low: Floats, high: Floats) -> Bools:
        if only_open:
            return problem.judged & open_sides(np.array([low, high])).any(axis=0)
        if near is None:
            return problem.judged
        room = np.minimum(problem.room(forecast - linear, forecast + linear), problem.room(low, high))
        return problem.judged & ((room <= near) | (problem.room(*proof.vm_pu) < 0))

    def refine(seen: Floats) -> Bools:
        """One solution beyond a limit settles a bus's verdict. Only the worst of those get more work."""
        beyond = np.where(problem.judged & ~problem.held, problem.beyond(seen).max(axis=0), np.nan)
        return (open_sides(seen) & (beyond <= 0)) | greatest(beyond, _FULLY_SEARCHED_BUSES)

    return search_range(problem, watch, progress=progress, refine=refine if only_open else None)


def _judged(forecast: PowerFlow, buses: Any) -> Bools:
    if buses is None:
        return forecast.energized
    net, judged = forecast.network, np.zeros_like(forecast.energized)
    judged[bus_rows(net, "buses", buses)] = True
    if not judged.any():
        raise InputError("buses is empty; leave it out to watch every bus")
    if (dead := judged & ~forecast.energized).any():
        raise InputError(f"buses: bus {listed(net.bus_ids[dead])} is not energized")
    return judged


def _check_sources(problem: Problem) -> None:
    net = problem.network
    rows, halves = np.divmod(problem.uncertainty.injections, 2)
    if problem.forecast.converged and (dead := ~problem.forecast.energized[rows]).any():
        warn(
            f"bus {listed(np.unique(net.bus_ids[rows[dead]]))} is not energized, so its source has no effect"
        )
    problem.injector.check_reactive(rows[halves == REACTIVE], "uncertain reactive power")
