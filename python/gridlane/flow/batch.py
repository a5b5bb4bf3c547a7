"""The result of many power flows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane import _core
from gridlane._base.errors import InputError
from gridlane._base.status import failure_counts, status_names
from gridlane._base.types import Bools, Complexes, Floats
from gridlane._study.access import engine_of
from gridlane._study.options import SolveOptions
from gridlane._study.outcomes import Outcomes, RowOutcomes
from gridlane._study.quantities import Summaries, VoltageQuantities
from gridlane._study.result import Result
from gridlane._study.scenarios import label_columns
from gridlane.flow._plots import plot_batch
from gridlane.flow.gradient import Gradient, GradientInputs, batch_gradient
from gridlane.flow.row_limits import RowLimits, TightestBuses, tightest_buses
from gridlane.network.model import Network
from gridlane.network.names import branch_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike


class SolvedRows(NamedTuple):
    """What the solver leaves of a batch."""

    outcomes: Outcomes
    islanded: Bools
    lost_load_mw: Floats
    closed_branches: Bools | None
    voltage: Complexes | None
    settings: Floats | None
    summaries: Summaries | None
    tightest: TightestBuses | None
    """This and `summaries` are None where they can still be found from the voltages."""


@dataclass(frozen=True, eq=False, repr=False)
class Batch(VoltageQuantities, RowOutcomes, Result):
    """One row per scenario. A row that did not converge is NaN, and its `status` says why."""

    network: Network
    _options: SolveOptions
    voltage: Complexes | None
    """(rows, buses); None if only the summary was kept."""
    _rows: SolvedRows
    _inputs: GradientInputs | None
    labels: pd.Index | None = None
    """What the input called its rows, such as their times."""

    @property
    def islanded(self) -> Bools:
        """Whether the row splits an island of the network. Its figures are then those of what stays live."""
        return self._rows.islanded

    @property
    def lost_load_mw(self) -> Floats:
        """On the buses that have no supply. A negative load cancels none of it."""
        return self._rows.lost_load_mw

    def gradient(
        self,
        *,
        vm_pu: ArrayLike | None = None,
        va_deg: ArrayLike | None = None,
        p_from_mw: ArrayLike | None = None,
        loss_mw: ArrayLike | None = None,
        threads: int | None = None,
    ) -> Gradient:
        """The derivatives of sum(weights * field) in each row by that row's inputs, as in `sensitivity`.

        Each argument holds the weights of its field, in that field's shape; one row of them serves all.
        """
        voltage, weights = (
            self._voltages(),
            {"vm_pu": vm_pu, "va_deg": va_deg, "p_from_mw": p_from_mw, "loss_mw": loss_mw},
        )
        assert self._inputs is not None  # they are kept with the voltages
        return batch_gradient(
            self.network, self.options, self._inputs, voltage, self._settings, weights, threads
        )

    def without_voltages(self) -> Batch:
        """As if it had been solved with `keep="summary"`."""
        rows = self._rows._replace(settings=None, summaries=self._summaries, tightest=self._tightest)
        return replace(self, voltage=None, _rows=rows)

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"status": status_names(self.status), **self._summaries.columns(self.network)}
        columns |= {"mismatch_pu": self.mismatch_pu, "broken_limits": self._limits.column()}
        columns |= {"islanded": self.islanded, "lost_load_mw": self.lost_load_mw}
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
            "islanded": int(self.islanded.sum()),
            "max_lost_load_mw": np.fmax.reduce(self.lost_load_mw, initial=0),
            "broken_limits": self._limits.sentences(),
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
        if self.islanded.any():
            lines.append(
                f"  the network splits in {self.islanded.sum():,}, first in row {self.islanded.argmax()}"
            )
        lines += [f"  {sentence}" for sentence in self._limits.sentences()]
        return "\n".join(lines + self._outcome_lines(lambda row: f"in row {row}"))

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        return {"scenarios": self.table}

    @property
    def _outcomes(self) -> Outcomes:  # type: ignore[override]
        return self._rows.outcomes

    @property
    def _settings(self) -> Floats | None:  # type: ignore[override]
        return self._rows.settings

    @cached_property
    def _tightest(self) -> TightestBuses:
        return self._rows.tightest or tightest_buses(self.network, self._summaries, self.voltage)

    @cached_property
    def _limits(self) -> RowLimits:
        return RowLimits(self, self._tightest, self.lost_load_mw)

    def _closed_branches(self) -> Bools:
        closed = self._rows.closed_branches
        return self.network.branch_in_service if closed is None else closed | ~self.converged[:, None]

    def _voltages(self) -> Complexes:
        if self.voltage is None:
            raise InputError('this batch kept only its summary; solve it with keep="voltages" for more')
        return self.voltage

    @cached_property
    def _summaries(self) -> Summaries:  # type: ignore[override]
        return self._rows.summaries or Summaries(
            **vars(_core.summarize(engine_of(self.network), self._voltages()))
        )
