"""The scores of a data envelopment analysis."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.errors import listed
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study import plotting
from gridlane._study.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from scipy import sparse

_MOST_PRINTED, _MOST_LABELLED = 12, 40


@dataclass(frozen=True, eq=False, repr=False)
class EfficiencyScores(Result):
    """Arrays have one row per unit, in the order given."""

    units: tuple[Hashable, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    returns: str
    orientation: str
    efficiency: Floats
    """From 0 to 1 in either orientation; 1 is on the frontier."""
    super_efficiency: Floats
    """The score against the other units alone. Infinite where that program is infeasible."""
    peers: sparse.csr_array
    """(units, units): row o is the mix of units that o is compared with."""
    input_weights: Floats
    output_weights: Floats
    scale_weight: Floats
    """The free term of the weighted outputs under variable returns; 0 under constant returns."""
    input_slack: Floats
    """What could still be saved after the radial step, in each column's own unit."""
    output_slack: Floats

    @property
    def converged(self) -> Bools:
        """False, with NaN scores, where the solver failed."""
        return ~np.isnan(self.super_efficiency)

    @property
    def super_infeasible(self) -> Bools:
        """No mix of the other units can stand in for this one, at any radial factor."""
        return np.isinf(self.super_efficiency)

    @property
    def efficient(self) -> Bools:
        """On the frontier, with no slack."""
        return (self.efficiency == 1) & ~self.input_slack.any(axis=1) & ~self.output_slack.any(axis=1)

    @property
    def rank(self) -> Ints:
        """By super-efficiency, from 1. Equal scores share a rank."""
        key = -self.super_efficiency.round(8)
        return np.sort(key).searchsorted(key) + 1

    @property
    def table(self) -> pd.DataFrame:
        names = "efficiency", "super_efficiency", "super_infeasible", "efficient", "rank"
        return self._by_unit({name: getattr(self, name) for name in names})

    def _by_unit(self, columns: dict[str, Any]) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(columns, index=pd.Index(self.units, name="unit", tupleize_cols=False))

    def _by_measure(self, suffix: str, inputs: Floats, outputs: Floats) -> pd.DataFrame:
        names = [*self.input_names, *self.output_names]
        if len(set(names)) < len(names):
            names = [f"{name}_{position}" for position, name in enumerate(names)]
        columns = np.hstack([inputs, outputs]).T
        return self._by_unit(
            {f"{name}_{suffix}": column for name, column in zip(names, columns, strict=True)}
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        mix, units = self.peers.tocoo(), self.table.index
        weights = self._by_measure("weight", self.input_weights, self.output_weights)
        return {
            "scores": self.table,
            "peers": pd.DataFrame({"unit": units[mix.row], "peer": units[mix.col], "share": mix.data}),
            "weights": weights.assign(free_term=self.scale_weight) if self.returns == "variable" else weights,
            "slacks": self._by_measure("slack", self.input_slack, self.output_slack),
        }

    def summary(self) -> dict[str, Any]:
        return {
            "converged": bool(self.converged.all()),
            "returns": self.returns,
            "orientation": self.orientation,
            "units": len(self.units),
            "efficient": int(self.efficient.sum()),
            "super_infeasible": int(self.super_infeasible.sum()),
            "mean_efficiency": float(self.efficiency.mean()),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        figure, ax = plotting.canvas(ax, title=self._verdict(), xlabel="Units, best first", ylabel="Score")
        order = self.rank.argsort(kind="stable")
        score, infeasible = self.super_efficiency[order], self.super_infeasible[order]
        top = 1.1 * score.max(where=np.isfinite(score), initial=1)
        few, place = len(order) <= _MOST_LABELLED, np.arange(len(order))
        for shown, height, colour, label in (
            (infeasible, np.full(len(order), top), plotting.GREY, "super-efficiency\ninfeasible"),
            (~infeasible & (score > 1), score, plotting.ORANGE, "super-efficiency"),
            (np.isfinite(self.efficiency[order]), self.efficiency[order], plotting.BLUE, "efficiency"),
        ):
            if shown.any() and few:
                ax.bar(place[shown], height[shown], color=colour, label=label)
            elif shown.any():
                ax.stairs(np.where(shown, height, 0), fill=True, color=colour, label=label)
        if few:
            labels = [plotting.tick_label(self.units[row], 22) for row in order]
            ax.set_xticks(place, labels, rotation=90 if sum(map(len, labels)) > 45 else 0, fontsize=8)
        plotting.legend(ax)
        return figure

    def _verdict(self) -> str:
        return (
            f"{self.efficient.sum():,} of {len(self.units):,} units are efficient "
            f"({self.returns} returns, {self.orientation}-oriented)"
        )

    def __str__(self) -> str:
        best = self.rank.argsort(kind="stable")[:_MOST_PRINTED]
        width = max(4, *(len(str(self.units[row])) for row in best))
        measures = f"Inputs: {listed(self.input_names, 8)}. Outputs: {listed(self.output_names, 8)}."
        lines = [self._verdict(), measures, f"  {'unit':{width}}  efficiency       super  peers"]
        for row in best:
            score = "infeasible" if self.super_infeasible[row] else f"{self.super_efficiency[row]:.4f}"
            peers = listed(self.units[peer] for peer in self.peers[[row]].indices if peer != row)
            line = f"  {self.units[row]!s:{width}}  {self.efficiency[row]:10.4f}  {score:>10}  {peers}"
            lines.append(line.rstrip())
        if len(self.units) > len(best):
            lines.append(f"  and {len(self.units) - len(best):,} more")
        if not self.converged.all():
            lines.append(f"Not solved: {listed(self.units[row] for row in np.flatnonzero(~self.converged))}")
        return "\n".join(lines)
