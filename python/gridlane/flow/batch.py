"""Many power flows of one network, side by side in the processor's vector lanes."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from gridlane import _core
from gridlane._arguments import choice, floats, reporter, thread_count
from gridlane._types import Bools, Complexes, Floats, Progress
from gridlane.errors import InputError
from gridlane.flow._options import MAX_ITERATIONS, TOLERANCE, QLimits, solve_options
from gridlane.flow._quantities import RowSummaries, Summaries, VoltageQuantities, branch_name
from gridlane.network.model import Network, require_network
from gridlane.result import Result
from gridlane.status import failure_counts, status_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike, NDArray

_CHUNK_ROWS = 1 << 16
_CHUNK_VALUES = 1 << 23  # of an array that must be converted, so much is copied at a time
_LEAST_CHUNK_ROWS = 256

Block: TypeAlias = tuple[Any, Any, Any, Any, Any, Any]
"""The fields of a `Batch` after its network, which need not travel back from a worker."""


def power_flow_batch(
    net: Network,
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    gen_q_mvar: ArrayLike | None = None,
    q_limits: QLimits = False,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    keep: Literal["voltages", "summary", "flows"] = "voltages",
    out: Complexes | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Batch:
    """Solve one power flow per row.

    If an input is a Dask array, nothing is solved yet, and the result is a `gridlane.cluster.LazyBatch`.

    Args:
        load_p_mw, load_q_mvar: (rows, buses). What is left out keeps the network's own values, and a single
            row serves all.
        gen_p_mw, gen_q_mvar: (rows, generators). Reactive power counts only for generators on PQ buses.
        keep: "summary" keeps only a few figures per row. "voltages" also keeps those, and works out flows
            when they are asked for; "flows" does so at once.
        out: a complex array of (rows, buses), such as a memory map, that receives the voltages.
    """
    require_network(net)
    choice("keep", keep, ("voltages", "summary", "flows"))
    options, workers = solve_options(q_limits, tolerance, max_iterations), thread_count(threads)
    given = {
        "load_p_mw": load_p_mw,
        "load_q_mvar": load_q_mvar,
        "gen_p_mw": gen_p_mw,
        "gen_q_mvar": gen_q_mvar,
    }
    if "dask.array" in sys.modules and _any_lazy(given):
        from gridlane.cluster.lazy import lazy_batch

        if out is not None or progress is not None:
            raise InputError(
                "Dask arrays take neither out nor progress: see to_zarr, and Dask's progress bars"
            )
        return lazy_batch(
            net,
            given,
            keep=keep,
            threads=threads,
            q_limits=q_limits,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
    inputs, rows = scenario_arrays(net, **given)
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

    status, iterations, mismatch, in_lanes = _joined(verdicts)
    batch = Batch(
        net,
        status,
        iterations,
        mismatch,
        voltage,
        Summaries(*_joined(summaries)) if summarize else None,
        in_lanes,
    )
    if keep == "flows":
        batch._flows  # noqa: B018 (computes and keeps them)
    return batch


def _any_lazy(given: Mapping[str, Any]) -> bool:
    # The class is absent while another thread is still importing its module.
    lazy: Any = getattr(sys.modules["dask.array"], "Array", ())
    return any(isinstance(value, lazy) for value in given.values())


def solve_block(net: Network, inputs: Mapping[str, Any], **options: Any) -> Block:
    """One task's share of a batch; `Batch(net, *block)` is its result."""
    batch = power_flow_batch(net, **inputs, **options)
    return batch.status, batch.iterations, batch.mismatch_pu, batch.voltage, batch._summaries, batch._in_lanes


def join_batches(parts: Sequence[Batch]) -> Batch:
    """The rows of several batches of one network, in order."""
    status, iterations, mismatch, in_lanes = _joined(
        [(b.status, b.iterations, b.mismatch_pu, b._in_lanes) for b in parts]
    )
    voltages = [batch.voltage for batch in parts if batch.voltage is not None]
    voltage = np.concatenate(voltages) if len(voltages) == len(parts) else None
    summaries = Summaries(*_joined([batch._summaries for batch in parts]))
    return Batch(parts[0].network, status, iterations, mismatch, voltage, summaries, in_lanes)


def _joined(chunks: list[Any]) -> Any:
    return chunks[0] if len(chunks) == 1 else [np.concatenate(column) for column in zip(*chunks, strict=True)]


def scenario_arrays(net: Network, **given: Any) -> tuple[list[NDArray[Any] | None], int]:
    """Each input as (rows, columns) or (1, columns), not yet converted; and the number of rows."""
    arrays: dict[str, Any] = {}
    for name, value in given.items():
        if value is None:
            continue
        numeric = isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and not hasattr(value, "mask")
        array = np.asarray(value) if numeric else floats(name, value)
        columns, element = (
            (len(net.bus), "buses") if name.startswith("load") else (len(net.gen), "generators")
        )
        if array.ndim not in (1, 2) or array.shape[-1] != columns:
            raise InputError(
                f"{name} must have shape (rows, {columns}) for {columns} {element}, not {array.shape}"
            )
        arrays[name] = np.atleast_2d(array)
    if not arrays:
        raise InputError(f"a batch needs at least one of {', '.join(given)}")
    lengths = {len(array) for array in arrays.values()} - {1}
    if len(lengths) > 1:
        raise InputError(
            "the rows do not match: " + ", ".join(f"{name} has {len(a)}" for name, a in arrays.items())
        )
    rows = lengths.pop() if lengths else 1
    # A broadcast array repeats one row, which need not be copied.
    arrays = {
        name: array[:1] if array.strides[0] == 0 and len(array) else array for name, array in arrays.items()
    }
    return [arrays.get(name) for name in given], rows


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


@dataclass(frozen=True, eq=False, repr=False)
class Batch(VoltageQuantities, RowSummaries, Result):
    """One row per scenario. A row that did not converge is NaN, and its `status` says why."""

    network: Network
    status: NDArray[np.int8]
    iterations: NDArray[np.int32]
    mismatch_pu: Floats
    voltage: Complexes | None
    """(rows, buses); None if only the summary was kept."""
    _kept_summaries: Summaries | None
    _in_lanes: Bools

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"status": status_names(self.status), **self._summaries.columns(self.network)}
        return pd.DataFrame(columns | {"mismatch_pu": self.mismatch_pu}).rename_axis("row")

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        tables = {"scenarios": self.table}
        if self.voltage is not None:
            for name in ("vm_pu", "va_deg"):
                tables[name] = pd.DataFrame(getattr(self, name), columns=self.network.bus_ids).rename_axis(
                    "row"
                )
        return tables

    def summary(self) -> dict[str, Any]:
        solved = self.converged
        return {
            "network": self.network.name,
            "rows": len(self),
            "converged": int(solved.sum()),
            "min_vm_pu": np.fmin.reduce(self.min_vm_pu, initial=np.nan),
            "max_vm_pu": np.fmax.reduce(self.max_vm_pu, initial=np.nan),
            "max_loading": np.fmax.reduce(self.max_loading, initial=np.nan),
            "mean_loss_mw": self.loss_mw[solved].mean() if solved.any() else np.nan,
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The range of each bus's voltage; or, without the voltages, each row's lowest and highest."""
        from gridlane.flow._plots import plot_batch

        return plot_batch(self, ax)

    def __len__(self) -> int:
        return len(self.status)

    def __str__(self) -> str:
        net, solved = self.network, self.converged
        lines = [f"{net.name}: {solved.sum():,} of {len(self):,} scenarios solved."]
        if not solved.all():
            lines.append(f"  not solved  {failure_counts(self.status)}; the first is row {solved.argmin()}")
        if solved.any():
            low = np.nanargmin(self.min_vm_pu)
            lines += [
                f"  voltage  {self.min_vm_pu[low]:.4f} p.u. (bus {self.min_vm_bus[low]}, row {low}) "
                f"to {np.nanmax(self.max_vm_pu):.4f} p.u.",
                f"  losses   {np.nanmin(self.loss_mw):,.6g} to {np.nanmax(self.loss_mw):,.6g} MW",
            ]
        if np.isfinite(self.max_loading).any():
            row = np.nanargmax(self.max_loading)
            lines.append(
                f"  loading  up to {self.max_loading[row]:.1%}, "
                f"on {branch_name(net, self.worst_branch[row])} in row {row}"
            )
        return "\n".join(lines)

    def _voltages(self) -> Complexes:
        if self.voltage is None:
            raise InputError('this batch kept only its summary; solve it with keep="voltages" for more')
        return self.voltage

    @cached_property
    def _summaries(self) -> Summaries:  # type: ignore[override]
        return self._kept_summaries or Summaries(*_core.summarize(self.network._engine, self._voltages()))
