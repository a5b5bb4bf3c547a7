"""The result of many optimal power flows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Floats
from gridlane._study import plotting as style
from gridlane._study.result import Result
from gridlane._study.scenarios import label_columns
from gridlane.io.profiles import profile_table
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.problem.outcome import OpfStatus
from gridlane.opf.quantities import ARRAYS, FIGURES, PriceParts, price_parts
from gridlane.opf.wording import objective_words, price_label

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

Value = TypeVar("Value")
BY_ROW = *FIGURES[:3], "min_price_per_mw", "max_price_per_mw", "max_loading", "mismatch_pu"
INPUTS = "load_p_mw", "load_q_mvar", "gen_in_service", "branch_in_service"
"""What a replay needs beside the dispatch."""
_FULL = 1 - 1e-5


class _Field(Generic[Value]):
    """One of the arrays that were found. Those by generator leave out the added ends of DC lines."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, batch: OpfBatch | None, _: type) -> Value:
        if batch is None:
            return cast(Value, self)
        values = batch._found.get(self._name)
        return cast(
            Value, values[:, : batch._units] if values is not None and self._name in ARRAYS["gen"] else values
        )


@dataclass(frozen=True, eq=False, repr=False)
class OpfBatch(Result):
    """One row per scenario, with the fields of `OpfResult`. A row without a dispatch is NaN.

    The arrays by generator, bus or branch are None if only the summary was kept.
    """

    network: Network
    """With a generator for each end of a DC line, after its own."""
    method: str
    weights: Mapping[str, float]
    index: pd.Index | None
    """What a DataFrame of inputs called its rows."""
    _units: int
    _found: Mapping[str, NDArray[Any]]

    status = _Field["NDArray[np.object_]"]()
    """Members of `OpfStatus`."""
    failure = _Field["NDArray[np.object_]"]()
    """For a row that did not converge, the worst limit that it breaks or the fault in its input."""
    iterations = _Field["NDArray[np.int32]"]()
    objective = _Field[Floats]()
    cost_per_hour = _Field[Floats]()
    loss_mw = _Field[Floats]()
    min_price_per_mw = _Field[Floats]()
    max_price_per_mw = _Field[Floats]()
    max_loading = _Field[Floats]()
    mismatch_pu = _Field[Floats]()
    gen_p_mw = _Field[Floats | None]()
    gen_q_mvar = _Field[Floats | None]()
    gen_vm_pu = _Field[Floats | None]()
    vm_pu = _Field[Floats | None]()
    va_deg = _Field[Floats | None]()
    price_per_mw = _Field[Floats | None]()
    price_per_mvar = _Field[Floats | None]()
    p_from_mw = _Field[Floats | None]()
    q_from_mvar = _Field[Floats | None]()
    p_to_mw = _Field[Floats | None]()
    q_to_mvar = _Field[Floats | None]()
    loading = _Field[Floats | None]()
    shadow_price_per_mva = _Field[Floats | None]()

    @property
    def inputs(self) -> dict[str, NDArray[Any]]:
        """The keywords with which `power_flow_batch` or `contingency_batch` of `network` replays each row."""
        if self.vm_pu is None:
            raise InputError('only the summary was kept; pass keep="all" to replay a dispatch')
        net = self.network
        inputs = {name: self._found[name] for name in (*INPUTS, *ARRAYS["gen"])}
        ends = np.broadcast_to(net.gen_in_service[self._units :], (len(self), len(net.gen) - self._units))
        inputs["gen_in_service"] = np.hstack([inputs["gen_in_service"], ends])
        if net.reactive_shares is not None:  # a converter's Mvar are given at 1 p.u.
            fixed = net.reactive_shares.any(axis=1) & (net.gen[:, col.QMIN] == net.gen[:, col.QMAX])
            inputs["gen_q_mvar"] = np.where(fixed, net.gen[:, col.QMIN], inputs["gen_q_mvar"])
        return inputs

    @cached_property
    def _price_parts(self) -> PriceParts | None:
        if self.price_per_mw is None:
            return None
        references, dc = self._found["references"], self.method == "dc"
        return price_parts(self.network, self.inputs, self.price_per_mw, references, self.weights, dc)

    @property
    def energy_price_per_mw(self) -> Floats | None:
        return None if self._price_parts is None else self._price_parts.energy

    @property
    def loss_price_per_mw(self) -> Floats | None:
        return None if self._price_parts is None else self._price_parts.loss

    @property
    def congestion_price_per_mw(self) -> Floats | None:
        return None if self._price_parts is None else self._price_parts.congestion

    @cached_property
    def converged(self) -> Bools:
        return (self.status == OpfStatus.FEASIBLE) | (self.status == OpfStatus.OPTIMAL)

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"status": [status.value for status in self.status]}
        columns |= {name: getattr(self, name) for name in (*BY_ROW, "iterations", "failure")}
        return pd.DataFrame(label_columns(self.index, columns) | columns).rename_axis("row")

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        tables = {"scenarios": self.table}
        index = pd.RangeIndex(len(self), name="row") if self.index is None else self.index
        by_bus = "price_per_mw", "loss_price_per_mw", "congestion_price_per_mw", "vm_pu"
        for name in *ARRAYS["gen"], *by_bus, "loading", "shadow_price_per_mva":
            if (values := getattr(self, name)) is not None:
                tables[name] = pd.DataFrame(values, index, self.network.bus_ids if name in by_bus else None)
        if self.vm_pu is not None:
            tables["profile"] = profile_table(self.network, self.inputs, self.index)
        return tables

    def summary(self) -> dict[str, Any]:
        solved = self.converged
        return {
            "network": self.network.name,
            "method": self.method,
            "rows": len(self),
            "converged": int(solved.sum()),
            "congested": int((self.max_loading >= _FULL).sum()),
            "mean_objective": self.objective[solved].mean() if solved.any() else np.nan,
            "min_price_per_mw": np.fmin.reduce(self.min_price_per_mw, initial=np.nan),
            "max_price_per_mw": np.fmax.reduce(self.max_price_per_mw, initial=np.nan),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each row's lowest and highest nodal price."""
        title, rows = f"{self.network.name}: nodal prices in {len(self):,} scenarios", np.arange(len(self))
        figure, ax = style.canvas(ax, title=title, xlabel="Scenario", ylabel=price_label(self.weights))
        if np.isnan(self.objective).all():
            style.leave_empty(ax, "No scenario has a dispatch")
            return figure
        size = style.dot_size(len(self))
        ax.vlines(
            rows, self.min_price_per_mw, self.max_price_per_mw, color=style.GREY, linewidth=0.5, alpha=0.5
        )
        ax.plot(rows, self.max_price_per_mw, "^", color=style.ORANGE, markersize=size, label="highest")
        ax.plot(rows, self.min_price_per_mw, "v", color=style.BLUE, markersize=size, label="lowest")
        if (failed := rows[~self.converged]).size:
            at_foot = ax.get_xaxis_transform()
            ax.plot(
                failed,
                np.full(len(failed), 0.02),
                "x",
                color=style.RED,
                transform=at_foot,
                label="not solved",
            )
        style.count_along_x(ax)
        style.legend(ax)
        return figure

    def __len__(self) -> int:
        return len(self.status)

    def __str__(self) -> str:
        solved, figures = self.converged, self.summary()
        share = f"{solved.sum():,} of {len(self):,} scenarios"
        lines = [f"{self.network.name}: {share} dispatched ({self.method.upper()})."]
        if not solved.all():
            counts = Counter(status.value.replace("_", " ") for status in self.status[~solved])
            causes = ", ".join(f"{number:,} {cause}" for cause, number in counts.most_common())
            first = solved.argmin()
            lines.append(
                f"not solved  {causes}; the first is row {first}: {self.failure[first]}".removesuffix(": ")
            )
        if solved.any():
            values = self.objective[solved]
            lines += [
                f"{objective_words(self.weights)} from {values.min():,.7g} to {values.max():,.7g}",
                f"nodal prices from {figures['min_price_per_mw']:,.5g} to {figures['max_price_per_mw']:,.5g}",
                f"a branch is at its rating in {figures['congested']:,}",
            ]
        return "\n  ".join(lines)
