"""Every outage in every scenario."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from gridlane import _core
from gridlane._arguments import choice, reporter, task_threads, thread_count
from gridlane._memory import require_memory
from gridlane._types import Complexes, Progress
from gridlane.errors import InputError
from gridlane.network.model import Network, require_network
from gridlane.options import MAX_ITERATIONS, TOLERANCE, QLimits, solve_options
from gridlane.outages.analysis import OutageSettings, outage_settings
from gridlane.outages.batch_result import ContingencyBatch
from gridlane.outages.effects import Effects
from gridlane.outages.lists import Elements, Outage, OutageList, outage_list
from gridlane.outcomes import Outcomes, stacked
from gridlane.quantities import Summaries
from gridlane.scenarios import INPUTS, Scenarios, output_array, read_scenarios

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import ArrayLike

_CHUNK_CELLS = 1 << 16
_CHUNK_VALUES = 1 << 20  # scenarios times buses: the core keeps each one's solution while it works on a chunk
_TASK_VALUES = 1 << 24  # cells times buses: a few seconds' work
_CELL_BYTES = 250  # with one violation


def contingency_batch(
    net: Network,
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    gen_q_mvar: ArrayLike | None = None,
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
    keep: Literal["voltages", "summary", "flows"] | None = None,
    out: Complexes | None = None,
    max_violations: int = 1,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> ContingencyBatch:
    """Solve each outage in each scenario, such as N-1 for every hour of a year.

    The scenarios are given as to `power_flow_batch`, and the rest as to `contingency_analysis`. Each outage
    is judged against its own scenario's base case.

    Args:
        keep_voltages: keep the (rows, outages, buses) array of voltages. So do `keep="voltages"` and
            `keep="flows"`, and `out`, which is an array of that shape, such as a memory map.
        max_violations: how many violations to list for each outage in each row, the worst first.
        progress: is told how many of the rows times outages are done.
    """
    require_network(net)
    if keep is None:
        keep = "voltages" if keep_voltages else "summary"
    elif choice("keep", keep, ("voltages", "summary", "flows")) == "summary" and keep_voltages:
        raise InputError('keep="summary" and keep_voltages=True contradict each other')
    options = solve_options(net, q_limits, taps, shunts, phase_shifters, p_limits, tolerance, max_iterations)
    settings = outage_settings(options, q_limits, model, max_violations, keep != "summary" or out is not None)
    given = dict(zip(INPUTS, (load_p_mw, load_q_mvar, gen_p_mw, gen_q_mvar), strict=True))
    scenarios, labels = read_scenarios(net, given)
    listed = outage_list(net, branches, generators, outages)
    shape = len(scenarios), len(listed)
    require_memory(
        f"keeping the {keep} of {shape[1]:,} outages in {shape[0]:,} scenarios",
        shape[0] * shape[1] * (_CELL_BYTES + 16 * len(net.bus) * (keep != "summary" and out is None)),
        "ask for fewer rows at a time"
        if keep == "summary"
        else "keep no voltages, or pass a memory map as out",
    )
    voltage = output_array(out, (*shape, len(net.bus)), keep)
    if client is None:
        parts = _solve_here(net, listed, settings, thread_count(threads), scenarios, progress)
    else:
        parts = _solve_on_cluster(client, net, listed, settings, task_threads(threads), scenarios, progress)
    result = ContingencyBatch(
        net, listed, model, voltage, labels, _options=settings.options, **_gathered(parts, shape, voltage)
    )
    if keep == "flows":
        result._flows  # noqa: B018 (computes and keeps them)
    return result


class _Part(NamedTuple):
    found: _core.OutageBatchFields
    voltage: Complexes | None


def _solve(
    net: Network,
    listed: OutageList,
    settings: OutageSettings,
    threads: int,
    part: Scenarios,
    report: Callable[[int], object] | None = None,
) -> _Part:
    options, dc, most_violations, keep_voltages = settings
    voltage = np.empty((len(part) * len(listed), len(net.bus)), np.complex128) if keep_voltages else None
    found = _core.contingency_batch(
        options.engine(net), part, listed, options, dc, most_violations, voltage, threads, report
    )
    return _Part(found, voltage)


def _chunk_rows(net: Network, listed: OutageList, settings: OutageSettings) -> int:
    cells = min(_CHUNK_CELLS, 4 * _CHUNK_VALUES // len(net.bus)) if settings.keep_voltages else _CHUNK_CELLS
    return max(min(cells // max(len(listed), 1), _CHUNK_VALUES // len(net.bus)), 1)


def _solve_here(
    net: Network,
    listed: OutageList,
    settings: OutageSettings,
    threads: int,
    scenarios: Scenarios,
    progress: Progress | None,
) -> Iterator[_Part]:
    size = _chunk_rows(net, listed, settings)
    for index, part in enumerate(scenarios.split(size)):
        report = reporter(progress, len(scenarios) * len(listed), index * size * len(listed))
        yield _solve(net, listed, settings, threads, part, report)


def _solve_on_cluster(
    client: Client,
    net: Network,
    listed: OutageList,
    settings: OutageSettings,
    threads: int,
    scenarios: Scenarios,
    progress: Progress | None,
) -> Iterator[_Part]:
    from gridlane.cluster.tasks import part_size, spread

    most = min(_chunk_rows(net, listed, settings), _TASK_VALUES // (max(len(listed), 1) * len(net.bus)))
    parts = scenarios.split(part_size(client, len(scenarios), least=1, most=most))
    report = reporter(progress, len(scenarios) * len(listed))
    in_cells: Progress | None = None if report is None else lambda rows, _: report(rows * len(listed))
    yield from spread(client, partial(_solve, net, listed, settings, threads), parts, in_cells)


def _gathered(parts: Iterable[_Part], shape: tuple[int, int], voltage: Complexes | None) -> dict[str, Any]:
    """The result's other fields. Each part goes into arrays of the full size at once, and is then let go."""
    cells: dict[str, dict[str, Any]] = {"outcomes": {}, "summaries": {}, "effects": {}}
    lists: dict[str, list[Any]] = {
        "base_status": [],
        "base_violations": [],
        "worst_of_base": [],
        "violations": [],
    }
    first, settings = 0, []
    for found, voltages in parts:
        rows = len(found.base_status)
        for group, columns in cells.items():
            for name, values in vars(getattr(found, group)).items():
                if name not in columns:
                    columns[name] = np.empty(shape, values.dtype)
                columns[name][first : first + rows] = values.reshape(rows, shape[1])
        if voltage is not None and voltages is not None:
            voltage[first : first + rows] = voltages.reshape(rows, *voltage.shape[1:])
        moved = found.settings
        settings.append(None if moved is None else moved.reshape(rows, shape[1], moved.shape[1]))
        for name, collected in lists.items():
            collected.append(getattr(found, name).copy())
        lists["worst_of_base"][-1]["scenario"] += first
        lists["violations"][-1]["scenario"] += first * shape[1]
        first += rows
    return {
        "base_status": np.concatenate(lists["base_status"]),
        "base_violations": np.concatenate(lists["base_violations"]),
        "_worst_of_base": np.concatenate(lists["worst_of_base"]),
        "_violations": np.concatenate(lists["violations"]),
        "_settings": stacked(settings),
        "_outcomes": Outcomes(**cells["outcomes"]),
        "_summaries": Summaries(**cells["summaries"]),
        "_effects": Effects(**cells["effects"]),
    }
