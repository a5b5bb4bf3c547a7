"""The result of many power flows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gridlane import _core
from gridlane._types import Complexes, Floats
from gridlane.errors import InputError
from gridlane.flow._plots import plot_batch
from gridlane.flow.row_limits import RowLimits, TightestBuses, tightest_buses
from gridlane.network.model import Network
from gridlane.options import SolveOptions
from gridlane.outcomes import Outcomes, RowOutcomes, joined, stacked
from gridlane.quantities import Summaries, VoltageQuantities, branch_name
from gridlane.result import Result
from gridlane.scenarios import label_columns
from gridlane.status import failure_counts, status_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Block: TypeAlias = tuple[SolveOptions, Outcomes, Complexes | None, Floats | None, Summaries]
"""The fields of a `Batch` after its network, which need not travel back from a worker."""


def join_batches(parts: Sequence[Batch]) -> Batch:
    """The rows of several batches of one network, in order."""
    return Batch(
        parts[0].network,
        parts[0]._options,
        joined([batch._outcomes for batch in parts]),
        stacked([batch.voltage for batch in parts]),
        stacked([batch._settings for batch in parts]),
        joined([batch._summaries for batch in parts]),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Batch(VoltageQuantities, RowOutcomes, Result):
    """One row per scenario. A row that did not converge is NaN, and its `status` says why."""

    network: Network
    _options: SolveOptions
    _outcomes: Outcomes
    voltage: Complexes | None
    """(rows, buses); None if only the summary was kept."""
    _settings: Floats | None
    _kept_summaries: Summaries | None
    labels: pd.Index | None = None
    """What the input called its rows, such as their times."""
    _tightest: TightestBuses | None = None
    """Found before the voltages were dropped."""

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"status": status_names(self.status), **self._summaries.columns(self.network)}
        columns |= {"mismatch_pu": self.mismatch_pu, "broken_limits": self._limits.column()}
        columns |= self._outcomes.columns(self.network, self._options) | self._summaries.names(self.network)
        return pd.DataFrame(columns | label_columns(self.labels, columns)).rename_axis("row")

    @cached_property
    def moves(self) -> pd.DataFrame:
        """A line for each device that leaves its stored setting in a row."""
        return self._moves(self._devices.stored, "row")

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        tables = {"scenarios": self.table}
        if self.voltage is not None:
            labels = {"row": np.arange(len(self)), **label_columns(self.labels)}
            index = pd.MultiIndex.from_frame(pd.DataFrame(labels)) if len(labels) > 1 else self.table.index
            for name in ("vm_pu", "va_deg"):
                tables[name] = pd.DataFrame(getattr(self, name), index, self.network.bus_ids)
        if self._settings is not None:
            tables["moves"] = self.moves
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
            **self._limits.summary(),
            **self._outcome_figures(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The range of each bus's voltage; or, without the voltages, each row's lowest and highest."""
        return plot_batch(self, None if self.voltage is None else self.vm_pu, ax)

    def __len__(self) -> int:
        return len(self.status)

    def __str__(self) -> str:
        net, solved = self.network, self.converged
        lines = [f"{net.name}: {solved.sum():,} of {len(self):,} scenarios solved."]
        if not solved.all():
            first = solved.argmin()
            lines.append(
                f"  not solved  {failure_counts(self.status)}; the first is row {first}: "
                + self._outcomes.failure(net, first)
            )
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
        lines.append(f"  settings {self._options.words()}")
        lines += [f"  {sentence}" for sentence in self._limits.sentences()]
        return "\n".join(lines + self._outcome_lines(lambda row: f"in row {row}"))

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        return {"scenarios": self.table}

    @cached_property
    def _limits(self) -> RowLimits:
        buses = self._tightest or tightest_buses(self.network, self._summaries, self.voltage)
        return RowLimits(self.network, self._summaries, buses)

    def _voltages(self) -> Complexes:
        if self.voltage is None:
            raise InputError('this batch kept only its summary; solve it with keep="voltages" for more')
        return self.voltage

    @cached_property
    def _summaries(self) -> Summaries:  # type: ignore[override]
        return self._kept_summaries or Summaries(
            **vars(_core.summarize(self.network._engine, self._voltages()))
        )
