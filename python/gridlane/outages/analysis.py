"""Contingency analysis."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, Unpack

import numpy as np

from gridlane import _core
from gridlane._base.arguments import choice, count
from gridlane._base.errors import InputError
from gridlane._base.memory import ALWAYS_FITS, require_memory
from gridlane._base.status import Status
from gridlane._base.types import Complexes, Floats, Progress
from gridlane._study.access import engine_of
from gridlane._study.criteria import Criteria, given_criteria
from gridlane._study.options import (
    ControlKeywords,
    SolveOptions,
    SolverKeywords,
    solve_options,
    takes_solver_options,
)
from gridlane._study.outcomes import Outcomes
from gridlane._study.quantities import Summaries
from gridlane._study.run import Call, Job, renumbered, run, same_in_all
from gridlane.network.model import Network, require_network
from gridlane.network.outages import Elements, Outage, OutageList, outage_list
from gridlane.outages.effects import Effects
from gridlane.outages.elements import Extremes, merged_extremes
from gridlane.outages.limits import CoreCriteria, core_criteria
from gridlane.outages.result import Contingencies

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import NDArray

_MOST_SETTINGS = 1 << 24  # outages times devices that are kept unasked
_LEAST_TASK_OUTAGES = 64  # each task also solves the base case


@takes_solver_options
def contingency_analysis(
    net: Network,
    *,
    branches: Elements | None = None,
    generators: Elements | None = None,
    outages: Iterable[Outage] | None = None,
    criteria: Criteria | None = None,
    model: Literal["ac", "dc"] = "ac",
    keep_voltages: bool = False,
    max_violations: int = 100,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
    **solver: Unpack[SolverKeywords],
) -> Contingencies:
    """Solve the network after each outage: by default, that of every line and transformer in service.

    Args:
        branches, generators: one outage per entry, which is a 0-based row or a tuple of rows; or a mask.
        outages: outages of branches and generators together. The result has a row per entry of
            `branches`, then of `generators`, then of these.
        criteria: the limits, and what is monitored. By default RATE_A, VMIN and VMAX, everywhere.
        model: "dc" screens for overloads with the linear model, and gives no voltages' magnitudes or losses.
        keep_voltages: keep the (outages, buses) array of voltages.
        max_violations: how many violations to list per outage, the worst first. All new ones are counted.
        client: spread the outages over this Dask cluster. `threads` is then per task, and 1 by default.
    """
    require_network(net)
    settings = outage_settings(net, solver, criteria, model, max_violations, keep_voltages)
    options = settings.options
    listed = outage_list(net, branches, generators, outages)
    net = listed.ready(net)
    keep_settings = keep_voltages or (
        options.moves_devices and len(listed) * len(engine_of(net).devices().stored) <= _MOST_SETTINGS
    )
    if keep_voltages and (size := 16 * len(listed) * len(net.bus)) > ALWAYS_FITS:
        require_memory(
            f"keeping the voltages of {len(listed):,} outages of {len(net.bus):,} buses",
            size,
            "leave out keep_voltages, or ask for some of the outages at a time",
        )
    # Only `compare` needs the worst values within the limits, so a study with no criteria leaves them to it.
    found = _run(net, settings, listed, keep_settings, criteria is not None, threads, progress, client)
    return Contingencies(
        network=net,
        outages=listed,
        model=model,
        base_status=Status(found.base_status),
        voltage=found.voltage,
        _options=settings.options,
        _settings=found.settings,
        _base_settings=found.base_settings,
        _outcomes=found.outcomes,
        _summaries=found.summaries,
        _effects=found.effects,
        criteria=settings.criteria,
        records=found.violations,
        _limits=settings.limits,
        _extremes=found.extremes,
        _find_all_extremes=None if criteria else partial(_all_extremes, net, settings, listed, threads),
    )


class OutageSettings(NamedTuple):
    options: SolveOptions
    dc: bool
    most_violations: int
    keep_voltages: bool
    criteria: Criteria
    limits: CoreCriteria


def outage_settings(
    net: Network,
    solver: SolverKeywords,
    criteria: Criteria | None,
    model: str,
    max_violations: int,
    keep_voltages: bool,
) -> OutageSettings:
    """The DC model refuses a control that the user asks for, and does not mind one that the file has on."""
    dc, options = choice("model", model, ("ac", "dc")) == "dc", solve_options(net, **solver)
    if dc:
        if given := [name for name in ControlKeywords.__annotations__ if solver.get(name)]:
            raise InputError(f"{' and '.join(given)} must go with the AC model: DC cannot honour it")
        options = SolveOptions(options.tolerance, options.max_iterations)
    most_violations, chosen = count("max_violations", max_violations, least=0), given_criteria(criteria)
    return OutageSettings(options, dc, most_violations, keep_voltages, chosen, core_criteria(net, criteria))


class _Found(NamedTuple):
    base_status: int
    outcomes: Outcomes
    summaries: Summaries
    effects: Effects
    violations: NDArray[np.void]
    voltage: Complexes | None
    settings: Floats | None
    base_settings: Floats
    extremes: Extremes


def _run(
    net: Network,
    settings: OutageSettings,
    listed: OutageList,
    keep_settings: bool,
    all_extremes: bool,
    threads: int | None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> _Found:
    job = Job(
        partial(_solve, net, settings, keep_settings, all_extremes),
        values=0,
        work=len(net.bus),
        least=_LEAST_TASK_OUTAGES,
        merge={
            "base_status": same_in_all,
            "base_settings": same_in_all,
            "violations": renumbered,
            "extremes": merged_extremes,
        },
    )
    return run(job, listed, threads=threads, progress=progress, client=client)


def _all_extremes(
    net: Network, settings: OutageSettings, listed: OutageList, threads: int | None
) -> Extremes:
    return _run(
        net, settings._replace(keep_voltages=False, most_violations=0), listed, False, True, threads
    ).extremes


def _solve(
    net: Network,
    settings: OutageSettings,
    keep_settings: bool,
    all_extremes: bool,
    listed: OutageList,
    call: Call,
) -> _Found:
    options, dc, most_violations, keep_voltages, _, limits = settings
    voltage = np.empty((len(listed), len(net.bus)), np.complex128) if keep_voltages else None
    found = _core.contingency_analysis(
        options.engine(net),
        listed,
        limits,
        options,
        dc,
        most_violations,
        voltage,
        keep_settings,
        all_extremes,
        call.threads,
        call.report,
    )
    return _Found(
        found.base_status,
        Outcomes(**vars(found.outcomes)),
        Summaries(**vars(found.summaries)),
        Effects(**vars(found.effects)),
        found.violations,
        voltage,
        found.settings,
        found.base_settings,
        Extremes(**vars(found.extremes)),
    )
