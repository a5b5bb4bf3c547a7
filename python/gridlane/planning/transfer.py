"""The minimum-loss flow of one transfer between two substations.

minimise sum_e c_e a_e^2   subject to   incidence a = b,   |a_e| <= u_e
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from enum import Enum
from functools import partial
from threading import Event, Thread
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from gridlane._arguments import choice, count, positive
from gridlane._memory import require_memory
from gridlane._plotting import BLUE
from gridlane._types import Floats
from gridlane.errors import InputError
from gridlane.planning.area import (
    Area,
    Node,
    capacity_mw,
    loss_kw_per_mw2,
    node_names,
    require_area,
    row_of,
    sites,
)
from gridlane.planning.maps import Map
from gridlane.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Transfer: TypeAlias = float | Literal["share", "total"]
_NEGLIGIBLE_SHARE = 1e-7
_LONG_PROGRAM = 5000  # variables
_BYTES_PER_VARIABLE = 1000


class TransferStatus(Enum):
    OPTIMAL = "optimal"
    INFEASIBLE = "the corridors cannot carry it"
    FAILED = "the solver failed"


@dataclass(frozen=True, eq=False, repr=False)
class MinimumLossFlow(Result):
    area: Area
    source: Node
    sink: Node
    conductor: str
    transfer_mw: float
    status: TransferStatus
    loss_kw: float
    """The optimum of the program that was solved; NaN without one."""
    flow_mw: Floats
    """(corridors,), positive from `from_node` to `to_node`."""
    capacity_mw: Floats

    @property
    def converged(self) -> bool:
        return self.status is TransferStatus.OPTIMAL

    @property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        first, second = (node_names(self.area, end) for end in self.area.corridor_ends.T)
        return pd.DataFrame(
            {"from_node": first, "to_node": second, "flow_mw": self.flow_mw, "capacity_mw": self.capacity_mw}
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"corridors": self.table}

    def summary(self) -> dict[str, Any]:
        names = "converged", "status", "source", "sink", "conductor", "transfer_mw", "loss_kw"
        return {name: getattr(self, name) for name in names}

    def plot(self, ax: Axes | None = None) -> Figure:
        drawn = Map(sites(self.area), ax, str(self))
        drawn.lines(
            slice(None), color=BLUE, linewidth=9 * np.nan_to_num(np.abs(self.flow_mw)) / self.transfer_mw
        )
        if self.converged:
            drawn.ax.plot([], [], color=BLUE, linewidth=3, label="Flow (wider: more MW)")
        return drawn.finish()

    def __str__(self) -> str:
        transfer = f"{self.transfer_mw:.4g} MW from {self.source} to {self.sink} on {self.conductor}"
        if not self.converged:
            return f"No flow of {transfer}: {self.status.value}"
        used = np.count_nonzero(self.flow_mw)
        return f"{transfer} loses {self.loss_kw:.3f} kW, over {used} of {len(self.flow_mw)} corridors"


def transfer_size_mw(area: Area, transfer_mw: Transfer) -> float:
    if not isinstance(transfer_mw, str):
        return positive("transfer_mw", transfer_mw)
    whole = choice("transfer_mw, unless it is a number,", transfer_mw, ("share", "total")) == "total"
    return area.peak_mw / (1 if whole else len(area.substations))


def minimum_loss_flow(
    area: Area,
    source: Node,
    sink: Node,
    conductor: str,
    *,
    transfer_mw: Transfer = "share",
    max_drop_pu: float = 0.05,
    segments: int | None = None,
) -> MinimumLossFlow:
    """Send power between two substations with the least loss, were every corridor built with `conductor`.

    The flow spreads over many routes, so its exact loss is a lower bound for any single feeder.

    Args:
        transfer_mw: a number, "share" (the area's peak over its substations) or "total" (all of the peak).
        max_drop_pu: the voltage drop along one corridor that sets its reach current.
        segments: None solves the exact quadratic program; a number, the piecewise-linear one.
    """
    require_area(area)
    ends = np.flatnonzero(area.is_substation)[
        [row_of("substation", end, area.substations) for end in (source, sink)]
    ]
    if ends[0] == ends[1]:
        raise InputError(f"the source and the sink are both substation {source}")
    wire = row_of("conductor", conductor, area.conductors)
    size_mw, capacity = transfer_size_mw(area, transfer_mw), capacity_mw(area, max_drop_pu)[wire]

    # Flows are shares of the transfer, and costs average 1, so that the solvers' tolerances are relative.
    cost = loss_kw_per_mw2(area, wire) * size_mw**2
    supply = np.zeros(len(area.nodes))
    supply[ends] = 1, -1
    problem = cost / cost.mean(), _incidence(area)[1:], supply[1:], np.minimum(capacity / size_mw, 1)
    status, loss, share = (
        _quadratic(*problem) if segments is None else _piecewise(*problem, count("segments", segments))
    )
    if status is not TransferStatus.OPTIMAL:
        loss, share = np.nan, np.full(len(cost), np.nan)
    source, sink = node_names(area, ends)
    flow_mw = np.where(np.abs(share) < _NEGLIGIBLE_SHARE, 0, share * size_mw)
    loss_kw = float(loss * cost.mean())
    return MinimumLossFlow(
        area, source, sink, area.conductors[wire], size_mw, status, loss_kw, flow_mw, capacity
    )


def _incidence(area: Area) -> sparse.csr_array:
    corridors = np.arange(len(area.length_km))
    entries = np.tile([1.0, -1.0], len(corridors)), (area.corridor_ends.ravel(), corridors.repeat(2))
    return sparse.csr_array(entries, shape=(len(area.nodes), len(corridors)))


def _quadratic(
    cost: Floats, incidence: sparse.csr_array, supply: Floats, limit: Floats
) -> tuple[TransferStatus, float, Floats]:
    import clarabel

    # No corridor carries more than the whole transfer, and a bridge held at that limit has no interior.
    limited = limit < 1
    rows = sparse.eye_array(len(cost), format="csr")[limited]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-12
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-8
    solver = clarabel.DefaultSolver(
        sparse.diags_array(2 * cost, format="csc"),
        np.zeros(len(cost)),
        sparse.vstack([incidence, rows, -rows], format="csc"),
        np.r_[supply, limit[limited], limit[limited]],
        [clarabel.ZeroConeT(len(supply)), clarabel.NonnegativeConeT(2 * rows.shape[0])],
        settings,
    )
    if len(cost) < _LONG_PROGRAM:
        found = solver.solve()  # with no callback, which in this thread would swallow Ctrl-C
    else:
        stop = Event()
        solver.set_termination_callback(lambda _: stop.is_set())
        found = _interruptibly(solver.solve, stop)
    outcomes = {"Solved": TransferStatus.OPTIMAL, "PrimalInfeasible": TransferStatus.INFEASIBLE}
    status = outcomes.get(str(found.status).removeprefix("Almost"), TransferStatus.FAILED)
    return status, found.obj_val, np.array(found.x)


def _piecewise(
    cost: Floats, incidence: sparse.csr_array, supply: Floats, limit: Floats, segments: int
) -> tuple[TransferStatus, float, Floats]:
    """One variable per direction, segment and corridor. The chord over segment t has slope (2t + 1) width."""
    from scipy.optimize import linprog

    variables = 2 * segments * len(cost)
    require_memory(
        f"a program of {variables:,} variables", _BYTES_PER_VARIABLE * variables, "use fewer segments"
    )
    width = limit / segments
    slope = np.outer(2 * np.arange(segments) + 1, width * cost).ravel()
    direction = np.repeat([[1.0, -1.0]], segments, axis=1)
    solve = partial(
        linprog,
        np.tile(slope, 2),
        A_eq=sparse.kron(direction, incidence, format="csc"),
        b_eq=supply,
        bounds=np.outer(np.tile(width, 2 * segments), [0, 1]),
    )
    found = solve() if variables < _LONG_PROGRAM else _interruptibly(solve)
    if not found.success:
        return TransferStatus.INFEASIBLE if found.status == 2 else TransferStatus.FAILED, np.nan, supply
    return TransferStatus.OPTIMAL, found.fun, direction[0] @ found.x.reshape(2 * segments, -1)


def _interruptibly(solve: Callable[[], Any], stop: Event | None = None) -> Any:
    """The solvers are deaf to signals, so they run in a thread.

    Ctrl-C ends one that heeds `stop`. SciPy has no way to stop HiGHS, which is abandoned.
    """
    job: Future[Any] = Future()

    def work() -> None:
        try:
            job.set_result(solve())
        except Exception as error:
            job.set_exception(error)

    Thread(target=work, daemon=True).start()
    try:
        while not wait([job], timeout=0.2).done:
            pass
    finally:
        if stop is not None:
            stop.set()
            wait([job])
    return job.result()
