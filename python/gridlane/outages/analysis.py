"""Contingency analysis."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from gridlane import _core
from gridlane._arguments import choice, count, reporter, task_threads, thread_count
from gridlane._memory import require_memory
from gridlane._types import Complexes, Floats, Progress
from gridlane.errors import InputError
from gridlane.network.model import Network, require_network
from gridlane.options import MAX_ITERATIONS, TOLERANCE, QLimits, SolveOptions, solve_options
from gridlane.outages.effects import Effects
from gridlane.outages.lists import Elements, Outage, OutageList, outage_list
from gridlane.outages.result import Contingencies
from gridlane.outcomes import Outcomes, joined, stacked
from gridlane.quantities import Summaries
from gridlane.status import Status

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import NDArray

_TASK_VALUES = 1 << 22  # outages times buses: about a second's work
_MOST_SETTINGS = 1 << 24  # outages times devices that are kept unasked
_LEAST_TASK_OUTAGES = 64  # each task also solves the base case


def contingency_analysis(
    net: Network,
    *,
    branches: Elements | None = None,
    generators: Elements | None = None,
    outages: Iterable[Outage] | None = None,
    model: Literal["ac", "dc"] = "ac",
    q_limits: QLimits = None,
    p_limits: bool = False,
    taps: bool = False,
    shunts: bool = False,
    phase_shifters: bool = False,
    keep_voltages: bool = False,
    max_violations: int = 100,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> Contingencies:
    """Solve the network after each outage: by default, that of every branch in service.

    Args:
        branches, generators: one outage per entry, which is a 0-based row or a tuple of rows; or a mask.
        outages: outages of branches and generators together. The result has a row per entry of
            `branches`, then of `generators`, then of these.
        model: "dc" screens for overloads with the linear model, and gives no voltages' magnitudes or losses.
        q_limits, p_limits, taps, shunts, phase_shifters: as in `power_flow`.
        keep_voltages: keep the (outages, buses) array of voltages.
        max_violations: how many violations to list per outage, the worst first. All new ones are counted.
        client: spread the outages over this Dask cluster. `threads` is then per task, and 1 by default.
    """
    require_network(net)
    options = solve_options(net, q_limits, taps, shunts, phase_shifters, p_limits, tolerance, max_iterations)
    settings = outage_settings(options, q_limits, model, max_violations, keep_voltages)
    listed = outage_list(net, branches, generators, outages)
    keep_settings = keep_voltages or (
        options.moves_devices and len(listed) * len(net._engine.devices().stored) <= _MOST_SETTINGS
    )
    if keep_voltages:
        require_memory(
            f"keeping the voltages of {len(listed):,} outages of {len(net.bus):,} buses",
            16 * len(listed) * len(net.bus),
            "leave out keep_voltages, or ask for some of the outages at a time",
        )
    if client is None:
        found = _solve(net, settings, keep_settings, thread_count(threads), listed, progress)
    else:
        from gridlane.cluster.tasks import part_size, spread

        size = part_size(client, len(listed), least=_LEAST_TASK_OUTAGES, most=_TASK_VALUES // len(net.bus))
        job = partial(_solve, net, settings, keep_settings, task_threads(threads))
        found = _joined(spread(client, job, listed.split(size), progress), size)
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
        _violations=found.violations,
    )


class OutageSettings(NamedTuple):
    options: SolveOptions
    dc: bool
    most_violations: int
    keep_voltages: bool


def outage_settings(
    options: SolveOptions, q_limits: QLimits, model: str, max_violations: int, keep_voltages: bool
) -> OutageSettings:
    """`q_limits` is as the user gave it: the DC model does not mind a file's default."""
    dc = choice("model", model, ("ac", "dc")) == "dc"
    if dc and q_limits:
        raise InputError("the DC model has no reactive power, so it cannot honour q_limits")
    if dc:
        if given := [
            name for name in ("p_limits", "taps", "shunts", "phase_shifters") if getattr(options, name)
        ]:
            raise InputError(f"{' and '.join(given)} must go with the AC model")
        options = options._replace(q_limits=0)
    return OutageSettings(options, dc, count("max_violations", max_violations, least=0), keep_voltages)


class _Found(NamedTuple):
    base_status: int
    outcomes: Outcomes
    summaries: Summaries
    effects: Effects
    violations: NDArray[np.void]
    voltage: Complexes | None
    settings: Floats | None
    base_settings: Floats


def _solve(
    net: Network,
    settings: OutageSettings,
    keep_settings: bool,
    threads: int,
    listed: OutageList,
    progress: Progress | None = None,
) -> _Found:
    options, dc, most_violations, keep_voltages = settings
    voltage = np.empty((len(listed), len(net.bus)), np.complex128) if keep_voltages else None
    report = reporter(progress, len(listed))
    found = _core.contingency_analysis(
        options.engine(net), listed, options, dc, most_violations, voltage, keep_settings, threads, report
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
    )


def _joined(parts: list[_Found], size: int) -> _Found:
    """One answer of `_solve` from those for consecutive lists of `size` outages."""
    violations = [parts[0].violations]  # every part lists the base case's, as scenario -1
    for index, part in enumerate(parts[1:], 1):
        violations.append(part.violations[part.violations["scenario"] >= 0])
        violations[-1]["scenario"] += index * size
    return _Found(
        parts[0].base_status,
        joined([part.outcomes for part in parts]),
        joined([part.summaries for part in parts]),
        joined([part.effects for part in parts]),
        np.concatenate(violations),
        stacked([part.voltage for part in parts]),
        stacked([part.settings for part in parts]),
        parts[0].base_settings,
    )
