"""Contingency analysis."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gridlane import _core
from gridlane._arguments import choice, count, reporter, task_threads, thread_count
from gridlane._memory import require_memory
from gridlane._types import Progress
from gridlane.errors import InputError
from gridlane.network.model import Network, require_network
from gridlane.options import MAX_ITERATIONS, TOLERANCE, QLimits, SolveOptions, solve_options
from gridlane.outages.lists import Elements, Outage, OutageList, outage_list
from gridlane.outages.result import Contingencies
from gridlane.quantities import Summaries
from gridlane.status import Status

if TYPE_CHECKING:
    from distributed import Client

_TASK_VALUES = 1 << 22  # outages times buses: about a second's work
_LEAST_TASK_OUTAGES = 64  # each task also solves the base case


def contingency_analysis(
    net: Network,
    *,
    branches: Elements | None = None,
    generators: Elements | None = None,
    outages: Iterable[Outage] | None = None,
    model: Literal["ac", "dc"] = "ac",
    q_limits: QLimits = False,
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
        keep_voltages: keep the (outages, buses) array of voltages.
        max_violations: how many violations to list per outage, the worst first. All new ones are counted.
        client: spread the outages over this Dask cluster. `threads` is then per task, and 1 by default.
    """
    require_network(net)
    options = solve_options(q_limits, tolerance, max_iterations)
    dc = choice("model", model, ("ac", "dc")) == "dc"
    if dc and q_limits:
        raise InputError("the DC model has no reactive power, so it cannot honour q_limits")
    listed = outage_list(net, branches, generators, outages)
    if keep_voltages:
        require_memory(
            f"keeping the voltages of {len(listed):,} outages of {len(net.bus):,} buses",
            16 * len(listed) * len(net.bus),
            "leave out keep_voltages, or ask for some of the outages at a time",
        )
    settings = (options, dc, count("max_violations", max_violations, least=0), keep_voltages)
    if client is None:
        found = _solve(net, settings, thread_count(threads), listed, progress)
    else:
        from gridlane.cluster.tasks import part_size, spread

        size = part_size(client, len(listed), least=_LEAST_TASK_OUTAGES, most=_TASK_VALUES // len(net.bus))
        job = partial(_solve, net, settings, task_threads(threads))
        found = _joined(spread(client, job, listed.split(size), progress), size)
    base, (status, iterations, mismatch, in_lanes), summaries, split, lost, counts, violations, voltage = (
        found
    )
    return Contingencies(
        network=net,
        outages=listed,
        model=model,
        base_status=Status(base),
        status=status,
        iterations=iterations,
        mismatch_pu=mismatch,
        islanded=split.view(np.bool_),
        lost_load_mw=lost["load"] * net.base_mva,
        lost_generation_mw=lost["generation"] * net.base_mva,
        new_violations=counts["count"],
        severity=counts["severity"],
        voltage=voltage,
        _summaries=Summaries(*summaries),
        _violations=violations,
        _in_lanes=in_lanes,
    )


def _solve(
    net: Network,
    settings: tuple[SolveOptions, bool, int, bool],
    threads: int,
    listed: OutageList,
    progress: Progress | None = None,
) -> tuple[Any, ...]:
    """What the core finds, then the voltages."""
    options, dc, most_violations, keep_voltages = settings
    voltage = np.empty((len(listed), len(net.bus)), np.complex128) if keep_voltages else None
    report = reporter(progress, len(listed))
    found = _core.contingency_analysis(
        net._engine, listed.start, listed.elements, options, dc, most_violations, voltage, threads, report
    )
    return *found, voltage


def _joined(parts: list[tuple[Any, ...]], size: int) -> tuple[Any, ...]:
    """One answer of `_solve` from those for consecutive lists of `size` outages."""
    bases, verdicts, summaries, split, lost, counts, violations, voltages = zip(*parts, strict=True)
    renumbered = [violations[0]]  # every part lists the base case's violations, as scenario -1
    for index, found in enumerate(violations[1:], 1):
        renumbered.append(found[found["scenario"] >= 0])
        renumbered[-1]["scenario"] += index * size
    return (
        bases[0],
        *([np.concatenate(column) for column in zip(*group, strict=True)] for group in (verdicts, summaries)),
        *map(np.concatenate, (split, lost, counts, renumbered)),
        None if voltages[0] is None else np.concatenate(voltages),
    )
