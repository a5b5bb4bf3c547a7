"""Solving the rows of a batch in this process, a chunk at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridlane import _core
from gridlane._arguments import reporter, thread_count
from gridlane._types import Complexes, Progress
from gridlane.flow.batch import Batch, Block
from gridlane.network.model import Network
from gridlane.options import SolveOptions
from gridlane.outcomes import Outcomes, joined, stacked
from gridlane.quantities import Summaries
from gridlane.scenarios import output_array, read_scenarios, require_batch_memory

_CHUNK_ROWS = 1 << 16
_CHUNK_VALUES = 1 << 23  # of an array that must be converted, so much is copied at a time
_LEAST_CHUNK_ROWS = 256


def solve_rows(
    net: Network,
    given: Mapping[str, Any],
    options: SolveOptions,
    *,
    keep: str,
    threads: int | None,
    out: Complexes | None = None,
    progress: Progress | None = None,
) -> Batch:
    workers = thread_count(threads)
    scenarios, labels = read_scenarios(net, given)
    rows = scenarios.rows
    require_batch_memory(net, rows, keep, voltages_elsewhere=out is not None)
    voltage = output_array(out, (rows, len(net.bus)), keep)
    direct = voltage is None or (voltage.dtype == np.complex128 and voltage.flags.carray)
    copied = not direct or any(
        a is not None and (a.dtype != np.float64 or not a.flags.c_contiguous) for a in scenarios.arrays
    )
    chunk = min(_CHUNK_ROWS, max(_CHUNK_VALUES // len(net.bus), _LEAST_CHUNK_ROWS)) if copied else _CHUNK_ROWS
    summarize = keep != "voltages" or out is not None or options.moves_devices

    engine = options.engine(net)
    outcomes, summaries, settings = [], [], []
    for index, part in enumerate(scenarios.split(chunk)):
        span = slice(index * chunk, index * chunk + part.rows)
        target = (
            None
            if voltage is None
            else voltage[span]
            if direct
            else np.empty((part.rows, len(net.bus)), complex)
        )
        report = reporter(progress, rows, span.start)
        found = _core.power_flow_batch(engine, part, options, target, summarize, workers, report)
        if voltage is not None and not direct:
            voltage[span] = target
        outcomes.append(Outcomes(**vars(found.outcomes)))
        settings.append(found.settings)
        if found.summaries is not None:
            summaries.append(Summaries(**vars(found.summaries)))

    batch = Batch(
        net,
        options,
        joined(outcomes),
        voltage,
        stacked(settings),
        joined(summaries) if summarize else None,
        labels,
    )
    if keep == "flows":
        batch._flows  # noqa: B018 (computes and keeps them)
    return batch


def solve_block(net: Network, inputs: Mapping[str, Any], **settings: Any) -> Block:
    """One task's share of a batch; `Batch(net, *block)` is its result."""
    return as_block(solve_rows(net, inputs, **settings))


def as_block(batch: Batch, *, with_voltages: bool = True) -> Block:
    voltage, settings = (batch.voltage, batch._settings) if with_voltages else (None, None)
    return batch._options, batch._outcomes, voltage, settings, batch._summaries
