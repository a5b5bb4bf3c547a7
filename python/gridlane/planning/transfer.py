"""The minimum-loss flow of one transfer between two substations.

minimise sum_e c_e a_e^2   subject to   incidence a = b,   |a_e| <= u_e
"""

from __future__ import annotations

import signal
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from gridlane._base.arguments import choice, count, positive
from gridlane._base.errors import InputError
from gridlane._base.interrupts import interruptibly
from gridlane._base.memory import require_memory
from gridlane._base.types import Floats, Ints
from gridlane._study.plotting import BLUE
from gridlane._study.result import Result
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
    segments = None if segments is None else count("segments", segments)
    return Transfers(area, transfer_size_mw(area, transfer_mw), max_drop_pu).solve(ends, wire, segments)


class Transfers:
    """The transfers of one size in one area.

    Flows are shares of the transfer, and costs are lengths over their mean. So the solver's tolerances are
    relative, and its matrix is the same for all substations and conductors: OSQP factorises it once.
    """

    def __init__(self, area: Area, size_mw: float, max_drop_pu: float) -> None:
        self._area, self._size_mw, self._capacity_mw = area, size_mw, capacity_mw(area, max_drop_pu)
        self._cost = area.length_km / area.length_km.mean()
        corridors = np.arange(len(area.length_km))
        entries = np.tile([1.0, -1.0], len(corridors)), (area.corridor_ends.ravel(), corridors.repeat(2))
        # The first node's balance follows from the others'.
        self._incidence = sparse.csr_array(entries, shape=(len(area.nodes), len(corridors)))[1:]

    def solve(self, ends: Ints, conductor: int, segments: int | None = None) -> MinimumLossFlow:
        area, size_mw, capacity = self._area, self._size_mw, self._capacity_mw[conductor]
        supply = np.zeros(len(area.nodes))
        supply[ends] = 1, -1
        limit = np.minimum(capacity / size_mw, 1)
        if segments is None:
            status, loss, share = self._quadratic(supply[1:], limit)
        else:
            status, loss, share = _piecewise(self._cost, self._incidence, supply[1:], limit, segments)
        if status is not TransferStatus.OPTIMAL:
            loss, share = np.nan, np.full(len(limit), np.nan)
        source, sink = node_names(area, ends)
        flow_mw = np.where(np.abs(share) < _NEGLIGIBLE_SHARE, 0, share * size_mw)
        loss_kw = float(loss * loss_kw_per_mw2(area, conductor).mean() * size_mw**2)
        return MinimumLossFlow(
            area, source, sink, area.conductors[conductor], size_mw, status, loss_kw, flow_mw, capacity
        )

    @cached_property
    def _solver(self) -> Any:
        import osqp

        balances, corridors = self._incidence.shape
        bound = np.r_[np.zeros(balances), np.ones(corridors)]
        solver = osqp.OSQP()
        solver.setup(
            P=sparse.diags(2 * self._cost, format="csc"),
            q=np.zeros(corridors),
            A=sparse.csc_matrix(sparse.vstack([self._incidence, sparse.identity(corridors)])),
            l=-bound,
            u=bound,
            eps_abs=1e-10,
            eps_rel=1e-10,
            max_iter=100_000,
            verbose=False,
        )
        return solver

    def _quadratic(self, supply: Floats, limit: Floats) -> tuple[TransferStatus, float, Floats]:
        self._solver.update(l=np.r_[supply, -limit], u=np.r_[supply, limit])
        # OSQP takes Ctrl-C for itself while it runs, so the signal is passed on to Python's handler.
        while (found := self._solver.solve(raise_error=False)).info.status == "interrupted":
            signal.raise_signal(signal.SIGINT)
        outcomes = {"solved": TransferStatus.OPTIMAL, "primal infeasible": TransferStatus.INFEASIBLE}
        return outcomes.get(found.info.status, TransferStatus.FAILED), found.info.obj_val, found.x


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
    found = solve() if variables < _LONG_PROGRAM else interruptibly(solve)
    if not found.success:
        return TransferStatus.INFEASIBLE if found.status == 2 else TransferStatus.FAILED, np.nan, supply
    return TransferStatus.OPTIMAL, found.fun, direction[0] @ found.x.reshape(2 * segments, -1)
