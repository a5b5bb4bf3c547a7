"""Solving the rows of a batch in this process, a chunk at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane import _core
from gridlane._arguments import reporter, thread_count
from gridlane._types import Complexes, Progress
from gridlane.errors import InputError
from gridlane.flow.batch import Batch, Block, joined_columns
from gridlane.network.model import Network
from gridlane.options import SolveOptions
from gridlane.quantities import Summaries
from gridlane.scenarios import INPUTS, labelled_scenarios, require_batch_memory, scenario_arrays

if TYPE_CHECKING:
    pass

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
    given, labels = labelled_scenarios(net, given)
    inputs, rows = scenario_arrays(net, **dict.fromkeys(INPUTS) | given)
    require_batch_memory(net, rows, keep, voltages_elsewhere=out is not None)
    voltage = _output_array(out, (rows, len(net.bus)), keep)
    direct = voltage is None or (voltage.dtype == np.complex128 and voltage.flags.carray)
    copied = not direct or any(
        a is not None and (a.dtype != np.float64 or not a.flags.c_contiguous) for a in inputs
    )
    chunk = min(_CHUNK_ROWS, max(_CHUNK_VALUES // len(net.bus), _LEAST_CHUNK_ROWS)) if copied else _CHUNK_ROWS
    summarize = keep != "voltages" or out is not None

    verdicts, summaries = [], []
    for first in range(0, max(rows, 1), chunk):
        span, count = slice(first, first + chunk), min(chunk, rows - first)
        p, q, gen_p, gen_q = (a if a is None or len(a) == 1 else a[span] for a in inputs)
        target = (
            None if voltage is None else voltage[span] if direct else np.empty((count, len(net.bus)), complex)
        )
        report = reporter(progress, rows, first)
        verdict, summary = _core.power_flow_batch(
            net._engine, count, p, q, gen_p, gen_q, options, target, summarize, workers, report
        )
        if voltage is not None and not direct:
            voltage[span] = target
        verdicts.append(verdict)
        if summary is not None:
            summaries.append(summary)

    status, iterations, mismatch, in_lanes = joined_columns(verdicts)
    batch = Batch(
        net,
        status,
        iterations,
        mismatch,
        voltage,
        Summaries(*joined_columns(summaries)) if summarize else None,
        in_lanes,
        labels,
    )
    if keep == "flows":
        batch._flows  # noqa: B018 (computes and keeps them)
    return batch


def solve_block(net: Network, inputs: Mapping[str, Any], **settings: Any) -> Block:
    """One task's share of a batch; `Batch(net, *block)` is its result."""
    return as_block(solve_rows(net, inputs, **settings))


def as_block(batch: Batch, *, with_voltages: bool = True) -> Block:
    voltage = batch.voltage if with_voltages else None
    return batch.status, batch.iterations, batch.mismatch_pu, voltage, batch._summaries, batch._in_lanes


def _output_array(out: Complexes | None, shape: tuple[int, int], keep: str) -> Complexes | None:
    if out is None:
        return None if keep == "summary" else np.empty(shape, np.complex128)
    if (
        not isinstance(out, np.ndarray)
        or out.dtype.kind != "c"
        or out.shape != shape
        or not out.flags.writeable
    ):
        raise InputError(f"out must be a writable complex NumPy array of shape {shape}")
    return out
