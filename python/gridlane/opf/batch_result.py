"""The result of many optimal power flows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane import _plotting as style
from gridlane._types import Bools, Floats
from gridlane.network import Network
from gridlane.opf.status import OpfStatus
from gridlane.opf.wording import objective_words, price_label
from gridlane.result import Result
from gridlane.scenarios import label_columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

BY_ROW = (
    "objective",
    "cost_per_hour",
    "loss_mw",
    "min_price_per_mw",
    "max_price_per_mw",
    "max_loading",
    "mismatch_pu",
)
BY_GENERATOR = "gen_p_mw", "gen_q_mvar"
BY_BUS = "vm_pu", "va_deg", "price_per_mw", "price_per_mvar"
BY_BRANCH = "p_from_mw", "loading"
_FULL = 1 - 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class OpfBatch(Result):
    """One row per scenario, with the fields of `OpfResult`. A row without a dispatch is NaN.

    The arrays by generator, bus or branch are None if only the summary was kept.
    """

    network: Network
    method: str
    weights: Mapping[str, float]
    index: pd.Index | None
    """What a DataFrame of loads called its rows."""
    status: NDArray[np.object_]
    """Members of `OpfStatus`."""
    iterations: NDArray[np.int32]
    objective: Floats
    cost_per_hour: Floats
    loss_mw: Floats
    min_price_per_mw: Floats
    max_price_per_mw: Floats
    max_loading: Floats
    mismatch_pu: Floats
    gen_p_mw: Floats | None
    gen_q_mvar: Floats | None
    vm_pu: Floats | None
    va_deg: Floats | None
    price_per_mw: Floats | None
    price_per_mvar: Floats | None
    p_from_mw: Floats | None
    loading: Floats | None

    @cached_property
    def converged(self) -> Bools:
        return (self.status == OpfStatus.FEASIBLE) | (self.status == OpfStatus.OPTIMAL)

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"status": [status.value for status in self.status]}
        columns |= {name: getattr(self, name) for name in (*BY_ROW, "iterations")}
        return pd.DataFrame(label_columns(self.index, columns) | columns).rename_axis("row")

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        tables = {"scenarios": self.table}
        index = pd.RangeIndex(len(self), name="row") if self.index is None else self.index
        for name in "gen_p_mw", "gen_q_mvar", "price_per_mw", "vm_pu", "loading":
            if (values := getattr(self, name)) is not None:
                tables[name] = pd.DataFrame(values, index, self.network.bus_ids if name in BY_BUS else None)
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
            lines.append(f"not solved  {causes}; the first is row {solved.argmin()}")
        if solved.any():
            values = self.objective[solved]
            lines += [
                f"{objective_words(self.weights)} from {values.min():,.7g} to {values.max():,.7g}",
                f"nodal prices from {figures['min_price_per_mw']:,.5g} to {figures['max_price_per_mw']:,.5g}",
                f"a branch is at its rating in {figures['congested']:,}",
            ]
        return "\n  ".join(lines)
