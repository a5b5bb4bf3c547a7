"""The result of a contingency analysis."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._plotting import BLUE, GREY, ORANGE, RED, canvas, count_along_x, leave_empty, legend
from gridlane._types import Complexes, Floats, Ints
from gridlane.network import Network
from gridlane.options import SolveOptions
from gridlane.outages.effects import Effects, OutageEffects, consequence, worst_first
from gridlane.outages.lists import OutageList
from gridlane.outages.violations import (
    base_limits,
    element_names,
    outage_sentences,
    violation_table,
)
from gridlane.outcomes import Outcomes
from gridlane.quantities import Summaries, ratings_mva
from gridlane.result import Result
from gridlane.status import Status, failure_counts, status_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

_ROWS_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class Contingencies(OutageEffects, Result):
    """One row per outage, in the order asked. An outage that was not solved is NaN."""

    network: Network
    outages: OutageList
    """A sequence of `Outage`."""
    model: str
    base_status: Status
    voltage: Complexes | None
    _options: SolveOptions
    _settings: Floats | None
    _base_settings: Floats
    _outcomes: Outcomes
    _summaries: Summaries
    _effects: Effects
    _violations: NDArray[np.void]

    @cached_property
    def ranking(self) -> Ints:
        """The rows, worst first: those not solved, then by severity, lost load and loading."""
        return worst_first(self)

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        columns = {
            "outage": [outage.describe(self.network) for outage in self.outages],
            "status": status_names(self.status),
            "new_violations": self.new_violations,
            "severity": self.severity,
            **self._summaries.columns(self.network),
            "islanded": self.islanded,
            "lost_load_mw": self.lost_load_mw,
            "lost_generation_mw": self.lost_generation_mw,
            "secure": self.secure,
            **self._outcomes.columns(self.network, self._options),
            **self._summaries.names(self.network),
        }
        return pd.DataFrame(columns).rename_axis("row")

    @cached_property
    def violations(self) -> pd.DataFrame:
        """New violations, worst first; then those of the base case that an outage makes clearly worse."""
        found = self._violations[self._violations["scenario"] >= 0]
        table = violation_table(self.network, found)
        table.insert(0, "outage", self.table["outage"].to_numpy()[found["scenario"]])
        table.insert(0, "row", found["scenario"])
        table = table.assign(
            base_value=found["base_value"], new=found["is_new"], **element_names(self.network, found)
        )
        return table.sort_values(
            ["new", "severity", "row", "element"], ascending=[False, False, True, True], ignore_index=True
        )

    @cached_property
    def base_violations(self) -> pd.DataFrame:
        found = self._violations[self._violations["scenario"] < 0]
        table = violation_table(self.network, found).assign(**element_names(self.network, found))
        return table.sort_values("severity", ascending=False, kind="stable", ignore_index=True)

    @cached_property
    def moves(self) -> pd.DataFrame:
        """A line for each device that an outage moves from where the base case left it."""
        table = self._moves(self._devices.stored if self._settings is None else self._base_settings, "row")
        table.insert(1, "outage", self.table["outage"].to_numpy()[table["row"]])
        return table

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "outages": self.table.iloc[self.ranking],
            "violations": self.violations,
            "base_violations": self.base_violations,
            **({} if self._settings is None else {"moves": self.moves}),
        }

    def summary(self) -> dict[str, Any]:
        return {
            "network": self.network.name,
            "model": self.model,
            "base_status": self.base_status,
            "outages": len(self),
            "converged": int(self.converged.sum()),
            "secure": int(self.secure.sum()),
            "islanded": int(self.islanded.sum()),
            "with_new_violations": int(np.count_nonzero(self.new_violations)),
            "base_violations": int((self._violations["scenario"] < 0).sum()),
            "violating": int(self.violating.sum()),
            "broken_limits": outage_sentences(self.network, self.outages, self._violations),
            "base_broken_limits": base_limits(self.network, self._violations).sentences(),
            **self._outcome_figures(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each outage's worst loading against its lowest voltage; or whichever is known, ranked."""
        unsolved = np.count_nonzero(~self.converged)
        title = f"{self.network.name}: {len(self):,} outages" + (
            f", {unsolved:,} not solved" if unsolved else ""
        )
        loading, voltage = (
            ("Worst loading (%)", 100 * self.max_loading),
            ("Lowest voltage (p.u.)", self.min_vm_pu),
        )
        known = [axis for axis in (loading, voltage) if np.isfinite(axis[1]).any()] or [voltage]
        badness = -loading[1] if known[0] is loading else voltage[1]
        rank = "Outages, worst first", badness.argsort(kind="stable").argsort() + 1.0
        (xlabel, x), (ylabel, y) = known if len(known) == 2 else (rank, known[0])
        figure, ax = canvas(ax, title=title, xlabel=xlabel, ylabel=ylabel)
        if not np.isfinite(y).any():
            unrated = "No branch has a rating, and the DC model has no voltages"
            leave_empty(ax, unrated if self.converged.any() else "No outage was solved")
            return figure
        violating = self.violating
        for shown, colour, marker, label in (
            (self.secure, BLUE, "o", "secure"),
            (self.converged & ~self.secure & ~violating, ORANGE, "s", "load lost"),
            (violating, RED, "^", "new or worse violations"),
        ):
            if shown.any():
                ax.plot(
                    x[shown],
                    y[shown],
                    marker,
                    ms=4.5,
                    alpha=0.7,
                    color=colour,
                    label=f"{label} ({shown.sum():,})",
                    rasterized=True,
                )
        if known[0] is loading:
            (ax.axvline if len(known) == 2 else ax.axhline)(100, color=GREY, linewidth=0.8)
        if len(known) == 1:
            count_along_x(ax)
        legend(ax)
        return figure

    def __len__(self) -> int:
        return len(self.status)

    def __str__(self) -> str:
        figures = self.summary()
        lines = [
            f"{self.network.name}: {figures['secure']:,} of {len(self):,} outages are secure "
            f"({self.model.upper()})."
        ]
        if not self.base_status.converged:
            lines.append(f"  The base case itself has no solution ({self.base_status}).")
        if not self.converged.all():
            lines.append(f"  not solved      {failure_counts(self.status)}")
        lines += [
            f"  new violations  after {figures['with_new_violations']:,} "
            f"(the base case has {figures['base_violations']:,} of its own)",
            f"  islanding       {figures['islanded']:,}, "
            f"with load lost in {np.count_nonzero(self.lost_load_mw > 0):,}",
        ]
        if self.model == "ac":
            lines.append(f"  settings        {self._options.words()}")
        if worsening := figures["violating"] - figures["with_new_violations"]:
            lines.append(
                f"  worse than before  after {worsening:,} more, which deepen those of the base case"
            )
        lines += [f"  base case {sentence}" for sentence in figures["base_broken_limits"]]
        if np.isnan(ratings_mva(self.network)).all():
            lines.append("  No branch has a rating, so overloads cannot be judged.")
        lines += self._outcome_lines(
            lambda row: f"after the loss of {self.outages[row].describe(self.network)}"
        )
        worst = self.ranking[~self.secure[self.ranking]][:_ROWS_SHOWN]
        names = [self.outages[row].describe(self.network) for row in worst]
        if names:
            lines.append("  worst first:")
        width = max(map(len, names), default=0)
        return "\n".join(
            lines
            + [
                f"    {name:{width}}  {self._consequence(row)}"
                for name, row in zip(names, worst, strict=True)
            ]
        )

    def _consequence(self, row: int) -> str:
        return consequence(self, row, self._violations[self._violations["scenario"] == row])
