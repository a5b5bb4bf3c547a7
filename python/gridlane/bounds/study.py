"""`voltage_bounds`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._arguments import floats, listed, positive, reporter, thread_count
from gridlane._types import Bools, Floats, Progress
from gridlane.bounds.problem import MAGNITUDE, Problem
from gridlane.bounds.result import VoltageBounds
from gridlane.bounds.search import Range, search_range
from gridlane.bounds.uncertainty import REACTIVE, Ellipsoid, bus_rows, uncertainty_from
from gridlane.errors import InputError, warn
from gridlane.flow import PowerFlow, power_flow
from gridlane.network import columns as col
from gridlane.network.model import Network, require_network
from gridlane.options import QLimits
from gridlane.status import Status

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def voltage_bounds(
    net: Network,
    *,
    p_mw: Mapping[int, float] | None = None,
    q_mvar: Mapping[int, float] | None = None,
    ellipsoid: Ellipsoid | None = None,
    vm_min_pu: ArrayLike | None = None,
    vm_max_pu: ArrayLike | None = None,
    ac: bool = True,
    buses: ArrayLike | None = None,
    near_limit_pu: float | None = None,
    q_limits: QLimits = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> VoltageBounds:
    """How far each voltage can move if injections miss their forecasts, which are the network's own.

    Args:
        p_mw, q_mvar: by bus number, the half-widths of a box of independent errors in generation or load.
        ellipsoid: errors that are tied to each other, instead of a box.
        vm_min_pu, vm_max_pu: one limit for all buses or one for each, instead of the network's own.
        ac: False gives only the linear bounds, and judges by them.
        buses: search and judge only these. The linear bounds always cover every bus.
        near_limit_pu: search only the buses that come this close to a limit, by the linear bound or in any
            power flow that is solved on the way.
    """
    require_network(net)
    uncertainty = uncertainty_from(net, p_mw, q_mvar, ellipsoid)
    limits, workers = _limits(net, vm_min_pu, vm_max_pu), thread_count(threads)
    near = np.inf if near_limit_pu is None else positive("near_limit_pu", near_limit_pu, or_zero=True)
    reporter(progress, 0)  # refuses what cannot be called
    forecast = power_flow(net, q_limits=q_limits)
    problem = Problem(forecast, uncertainty, limits, _judged(forecast, buses), q_limits, workers)
    _check_sources(problem)

    linear, enclosing = problem.linear_half_widths()
    linear_room = problem.room(forecast.vm_pu - linear[MAGNITUDE], forecast.vm_pu + linear[MAGNITUDE])

    def watch(low: Floats, high: Floats) -> Bools:
        return problem.judged & (np.minimum(linear_room, problem.room(low, high)) <= near)

    if forecast.converged and np.isnan(linear[:, forecast.energized]).any():
        found = Range.unknown(len(net.bus), Status.SINGULAR)
    elif forecast.converged and ac:
        found = search_range(problem, watch, progress=progress)
    else:
        found = Range.unknown(len(net.bus), forecast.status)
    return VoltageBounds(forecast, problem, linear, enclosing, found, bool(ac))


def _limits(net: Network, low: Any, high: Any) -> Floats:
    limits = net.bus.T[[col.VMIN, col.VMAX]]
    for side, (name, given) in enumerate({"vm_min_pu": low, "vm_max_pu": high}.items()):
        if given is None:
            continue
        values = floats(name, given)
        if values.shape not in ((), (len(net.bus),)) or np.isnan(values).any():
            raise InputError(
                f"{name} must be one number, or one for each of {len(net.bus)} buses, without NaN"
            )
        limits[side] = values
    crossed = ~(limits[0] <= limits[1]) & (net.bus[:, col.BUS_TYPE] != col.ISOLATED)
    if crossed.any():
        row = crossed.argmax()
        raise InputError(
            f"bus {net.bus_ids[row]}: no voltage lies between its limits, {limits[0, row]:g} and "
            f"{limits[1, row]:g} p.u.; see vm_min_pu and vm_max_pu"
        )
    return limits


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
    if problem.q_limits:
        regulating = np.isin(rows, net.gen_bus_rows[net.gen_in_service]) & (
            net.bus[rows, col.BUS_TYPE] != col.PQ
        )
        if (lost := regulating & problem.at_dependent_load & (halves == REACTIVE)).any():
            raise InputError(
                f"bus {listed(net.bus_ids[rows[lost]])}: with q_limits, uncertain reactive power is not "
                "modelled at a bus that has both a regulating generator and a voltage-dependent load"
            )
