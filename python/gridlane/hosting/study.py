"""`hosting_capacity`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from gridlane._base.arguments import mvar_per_mw, positive, reporter, thread_count
from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Ints, Progress
from gridlane._study.capacities import NOT_SOLVED, Capacities
from gridlane._study.criteria import network_limits, real_buses
from gridlane._study.options import (
    SolverKeywords,
    takes_solver_options,
)
from gridlane._study.scenarios import read_scenarios
from gridlane._study.supply import Unserved
from gridlane.feeder.handover import hands_feeders_to
from gridlane.feeder.hosting import feeder_hosting
from gridlane.flow import power_flow
from gridlane.flow.injection import Injector, Inputs, bus_rows
from gridlane.hosting.limits import Extremes
from gridlane.hosting.result import HostingCapacity
from gridlane.hosting.search import Search, rows_of
from gridlane.network.model import Network, require_network

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike


@hands_feeders_to(feeder_hosting)
@takes_solver_options
def hosting_capacity(
    net: Network,
    buses: ArrayLike | None = None,
    *,
    vm_max_pu: ArrayLike | None = None,
    vm_min_pu: ArrayLike | None = None,
    max_loading: float = 1.0,
    power_factor: float = 1.0,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    allow_existing: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **solver: Unpack[SolverKeywords],
) -> HostingCapacity:
    """The most generation that each bus can take, one bus at a time, before the first limit in AC.

    A reference stands for the grid beyond, and takes any power. With `p_limits` the units that share the
    slack give way down to their PMIN, which is then a limit too.

    Args:
        buses: bus numbers or a mask; by default, all.
        vm_max_pu, vm_min_pu: one limit for all buses or one for each, instead of the network's own.
        max_loading: the share of its rating that a branch may carry; infinity ignores ratings.
        power_factor: positive supplies reactive power, negative absorbs it.
        load_p_mw, load_q_mvar, gen_p_mw: scenarios, a row each, as in `power_flow_batch`. The worst counts.
        allow_existing: a limit that is broken without new generation leaves no capacity in its island.
            With True it may stay broken, as long as it gets no worse.
        progress: is told how many pairs of a bus and a scenario are done.
    """
    require_network(net)
    rows = np.flatnonzero(real_buses(net)) if buses is None else bus_rows(net, "buses", buses)
    if not len(rows):
        raise InputError("buses is empty; leave it out to ask for every bus")
    unrated = isinstance(max_loading, float) and max_loading == np.inf
    limits = network_limits(
        net, vm_min_pu, vm_max_pu, np.inf if unrated else positive("max_loading", max_loading)
    )
    ratio, workers = mvar_per_mw(power_factor), thread_count(threads)
    given, count, labels = _scenarios(net, load_p_mw=load_p_mw, load_q_mvar=load_q_mvar, gen_p_mw=gen_p_mw)
    reporter(progress, 0)  # refuses what cannot be called
    injector = Injector(power_flow(net, **solver), rows, workers)
    if ratio:
        injector.check_reactive(rows, "a power factor other than 1")

    scenarios, island = injector.inputs(given), injector.base.island
    extremes, solved = _without_generation(injector, scenarios, count)
    found = Capacities.endless(len(rows))
    found.set((island[rows] < 0) | (not solved.all()), np.nan, NOT_SOLVED)
    if solved.all() and not allow_existing:
        for number in np.unique(island[rows[island[rows] >= 0]]):
            if (broken := extremes.worst_broken(limits, island == number)) is not None:
                found.set(island[rows] == number, 0, *broken)

    places = np.flatnonzero(found.p_mw > 0)
    report = reporter(progress, len(places) * count)
    search = Search(injector, scenarios, limits, ratio, rows, found, np.zeros(len(rows)), report)
    search.run(places, _lightest_first(scenarios, count))
    if report is not None:
        report(len(places) * count)
    return HostingCapacity(
        net,
        net.bus_ids[rows],
        found.p_mw,
        float(power_factor),
        np.flatnonzero(~solved),
        limits.broken(vm_pu=extremes.vm_pu, loading=extremes.loading).sentences(),
        search.p_excess_mw,
        found,
        {"power_flows": search.power_flows, "curves": search.curves},
        bool(allow_existing),
        count,
        labels,
        injector.base.options,
        Unserved.of(net, scenarios["load_p_mw"].max(axis=0)),
    )


def _scenarios(net: Network, **given: Any) -> tuple[Inputs, int, pd.Index | None]:
    if all(value is None for value in given.values()):
        return {}, 1, None
    scenarios = read_scenarios(net, given)
    inputs = {name: np.asarray(array, float) for name, array in scenarios.arrays.items()}
    if not len(scenarios):
        raise InputError(f"{next(iter(inputs))} has no rows; give at least one scenario")
    for name, values in inputs.items():
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            element = f"bus {net.bus_ids[column]}" if name.startswith("load") else f"generator {column}"
            raise InputError(f"{name} is not finite in row {row}, at {element}")
    return inputs, max(map(len, inputs.values())), scenarios.labels


def _without_generation(injector: Injector, scenarios: Inputs, count: int) -> tuple[Extremes, Bools]:
    extremes, solved = Extremes(injector.network), []
    for first in range(0, count, injector.chunk_rows):
        base = injector.solve(rows_of(scenarios, slice(first, first + injector.chunk_rows)))
        extremes.include(base, first)
        solved.append(base.converged)
    return extremes, np.concatenate(solved)


def _lightest_first(scenarios: Inputs, count: int) -> Ints:
    """The least net load is likeliest to be the worst."""
    net_load = scenarios["load_p_mw"].sum(axis=1) - scenarios["gen_p_mw"].sum(axis=1)
    return np.broadcast_to(net_load, count).argsort(kind="stable")
