"""Many power flows of one network, side by side in the processor's vector lanes."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from gridlane._arguments import choice
from gridlane._types import Complexes, Progress
from gridlane.errors import InputError
from gridlane.flow.batch import Batch
from gridlane.flow.rows import solve_rows
from gridlane.network.model import Network, require_network
from gridlane.options import MAX_ITERATIONS, TOLERANCE, QLimits, solve_options

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def power_flow_batch(
    net: Network,
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    gen_q_mvar: ArrayLike | None = None,
    q_limits: QLimits = None,
    p_limits: bool = False,
    taps: bool = False,
    shunts: bool = False,
    phase_shifters: bool = False,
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
            row serves all. A DataFrame's columns are bus numbers, and its index goes into the result.
        gen_p_mw, gen_q_mvar: (rows, generators). Reactive power counts only for generators on PQ buses.
        q_limits, p_limits, taps, shunts, phase_shifters: as in `power_flow`.
        keep: "summary" keeps only a few figures per row. "voltages" also keeps those, and works out flows
            when they are asked for; "flows" does so at once.
        out: a complex array of (rows, buses), such as a memory map, that receives the voltages.
    """
    require_network(net)
    choice("keep", keep, ("voltages", "summary", "flows"))
    options = solve_options(net, q_limits, taps, shunts, phase_shifters, p_limits, tolerance, max_iterations)
    given = {
        "load_p_mw": load_p_mw,
        "load_q_mvar": load_q_mvar,
        "gen_p_mw": gen_p_mw,
        "gen_q_mvar": gen_q_mvar,
    }
    if "dask.array" in sys.modules and _any_lazy(given):
        from gridlane.flow.lazy import lazy_batch

        if out is not None or progress is not None:
            raise InputError(
                "Dask arrays take neither out nor progress: see to_zarr, and Dask's progress bars"
            )
        return lazy_batch(net, given, keep=keep, threads=threads, options=options)
    return solve_rows(net, given, options, keep=keep, out=out, threads=threads, progress=progress)


def _any_lazy(given: Mapping[str, Any]) -> bool:
    # The class is absent while another thread is still importing its module.
    lazy: Any = getattr(sys.modules["dask.array"], "Array", ())
    return any(isinstance(value, lazy) for value in given.values())
