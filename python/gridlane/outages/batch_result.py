"""The result of every outage in every scenario."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.status import Status, failure_counts, status_names
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.criteria import Criteria
from gridlane._study.options import SolveOptions
from gridlane._study.outcomes import Outcomes, taken
from gridlane._study.quantities import Summaries, VoltageQuantities
from gridlane._study.result import Result
from gridlane._study.scenarios import label_columns
from gridlane.network import Network
from gridlane.network.outages import OutageList
from gridlane.outages._plots import plot_worst_outages
from gridlane.outages.effects import Effects, OutageEffects, worst_first
from gridlane.outages.limits import CoreCriteria

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

_OUTAGES_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class ContingencyBatch(VoltageQuantities, OutageEffects, Result):
    """The figures of `Contingencies`, each as a (rows, outages) array. What was not solved is NaN."""

    network: Network
    outages: OutageList
    """A sequence of `Outage`."""
    model: str
    criteria: Criteria
    voltage: Complexes | None
    """(rows, outages, buses), if it was kept."""
    labels: pd.Index | None
    """What the input called its rows, such as their times."""
    base_status: NDArray[np.int8]
    """Per row, with no outage."""
    base_violations: Ints
    """Per row: how many limits are broken with no outage."""
    base_islanded: Bools
    """Per row: whether its own statuses split the network."""
    base_lost_load_mw: Floats
    """Per row: the load that has no supply even with no outage."""
    _closed: Bools | None
    """(rows, branches), if the rows have their own statuses and the voltages were kept."""
    _worst_of_base: NDArray[np.void]
    records: NDArray[np.void]
    _limits: CoreCriteria
    _options: SolveOptions
    _settings: Floats | None
    _outcomes: Outcomes
    _summaries: Summaries
    _effects: Effects

    @cached_property
    def secure_rows(self) -> Bools:
        """Per row: intact, it supplies all load within its limits; and every outage is secure."""
        intact = (self.base_status <= Status.SOLVED_TO_ROUNDING) & (self.base_violations == 0)
        return intact & ~(self.base_lost_load_mw > 0) & self.secure.all(axis=1)

    @cached_property
    def worst_outage(self) -> Ints:
        """Per row, as `Contingencies.ranking` has it: an index of `outages`, or -1 if there are none."""
        return worst_first(self, axis=1)[:, 0] if len(self.outages) else np.full(len(self), -1)

    @cached_property
    def table(self) -> pd.DataFrame:
        """One line for each outage in each row."""
        rows, outages = np.indices(self.status.shape).reshape(2, -1)
        return self._cells(rows, outages).set_index(["row", "outage_row"])

    @cached_property
    def violations(self) -> pd.DataFrame:
        """Up to `max_violations` for each outage in each row, the worst first."""
        found = self.records
        rows, outages = np.divmod(found["scenario"], max(len(self.outages), 1))
        table = self._judged.table(found)
        table = self._places(rows, outages, table.columns).join(table)
        return table.sort_values(
            ["severity", "row", "outage_row"], ascending=[False, True, True], ignore_index=True
        )

    @cached_property
    def moves(self) -> pd.DataFrame:
        """A line for each device that is away from its stored setting, for each outage in each row."""
        table = self._moves(self._devices.stored, "row", "outage_row")
        table.insert(2, "outage", self._names[table["outage_row"]])
        return table

    def tables(self) -> dict[str, pd.DataFrame]:
        """Each row with its worst outage, and each outage with its worst row. `table` has all the pairs."""
        if not self.status.size:
            return {"scenarios": self.table, "outages": self.table}
        insecure, rows = ~self.secure, np.arange(len(self))
        by_row = self._cells(rows, self.worst_outage, explained=True)
        by_row.insert(1, "insecure_outages", insecure.sum(axis=1))
        by_row = by_row.assign(
            base_status=status_names(self.base_status),
            base_violations=self.base_violations,
            base_lost_load_mw=self.base_lost_load_mw,
            secure=self.secure_rows,
        )
        by_outage = self._cells(self._worst_row[self._ranking], self._ranking, explained=True)
        by_outage.insert(0, "outage", by_outage.pop("outage"))
        by_outage.insert(1, "insecure_rows", insecure.sum(axis=0)[self._ranking])
        return {"scenarios": by_row.set_index("row"), "outages": by_outage.set_index("outage_row")}

    def summary(self) -> dict[str, Any]:
        return {
            "network": self.network.name,
            "model": self.model,
            "rows": len(self),
            "outages": len(self.outages),
            "base_converged": int((self.base_status <= Status.SOLVED_TO_ROUNDING).sum()),
            "base_with_violations": int(np.count_nonzero(self.base_violations)),
            "base_with_lost_load": int((self.base_lost_load_mw > 0).sum()),
            "converged": int(self.converged.sum()),
            "secure": int(self.secure.sum()),
            "secure_rows": int(self.secure_rows.sum()),
            "min_vm_pu": np.fmin.reduce(self.min_vm_pu, axis=None, initial=np.nan),
            "max_loading": np.fmax.reduce(self.max_loading, axis=None, initial=np.nan),
            "broken_limits": self._worst_outages(),
            **self._verdict_figures(),
            **self._outcome_figures(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each row's worst loading, or else its lowest voltage, and the outage that causes it."""
        return plot_worst_outages(self, self._names, self.labels, ax)

    def __len__(self) -> int:
        return len(self.base_status)

    def __str__(self) -> str:
        net, figures = self.network, self.summary()
        lines = [
            f"{net.name}: {figures['secure_rows']:,} of {len(self):,} scenarios are secure against all "
            f"{len(self.outages):,} outages ({self.model.upper()}).",
            f"  secure      {figures['secure']:,} of {self.status.size:,} cases",
            f"  criteria    {figures['criteria']}",
        ]
        if self.model == "ac":
            lines.append(f"  settings    {self._options.words()}")
        if not self.converged.all():
            lines.append(f"  not solved  {failure_counts(self.status)}")
        if figures["base_converged"] < len(self):
            first = (self.base_status > Status.SOLVED_TO_ROUNDING).argmax()
            lines.append(
                f"  the base case itself has no solution ({failure_counts(self.base_status)}), "
                f"first {self._in_row(first)}"
            )
        if len(self._worst_of_base):
            worst = self._worst_of_base[self._worst_of_base["severity"].argmax()]
            lines.append(
                f"  the base case itself breaks a limit in {figures['base_with_violations']:,}; the worst is "
                f"{self._judged.words(worst, with_before=False)}, {self._in_row(worst['scenario'])}"
            )
        if figures["base_with_lost_load"]:
            row = np.nanargmax(self.base_lost_load_mw)
            lines.append(
                f"  the base case itself has load without supply in {figures['base_with_lost_load']:,}; "
                f"the most is {self.base_lost_load_mw[row]:,.5g} MW, {self._in_row(row)}"
            )
        lines += self._advice()
        lines += self._outcome_lines(
            lambda row, k: f"{self._in_row(row)}, after the loss of {self._names[k]}"
        )
        if figures["broken_limits"]:
            lines += ["  worst first:", *(f"    {sentence}" for sentence in figures["broken_limits"])]
        return "\n".join(lines)

    @cached_property
    def _worst_row(self) -> Ints:
        return worst_first(self, axis=0)[0]

    @cached_property
    def _ranking(self) -> Ints:
        """The outages, by their worst rows."""
        outages = worst_first(self) % len(self.outages)
        return outages[np.sort(np.unique(outages, return_index=True)[1])]

    def _in_row(self, row: Any) -> str:
        return f"in row {row}" + ("" if self.labels is None else f" ({self.labels[row]})")

    def _worst_outages(self) -> list[str]:
        counts = (~self.secure).sum(axis=0)
        if not counts.any():
            return []
        outages = self._ranking[counts[self._ranking] > 0][:_OUTAGES_SHOWN]
        rows = self._worst_row[outages]
        return [
            f"{self._names[k]}: insecure in {counts[k]:,}; {self._in_row(row)}, {words}"
            for k, row, words in zip(
                outages, rows, self._consequences(rows * len(self.outages) + outages), strict=True
            )
        ]

    def _places(self, rows: Ints, outages: Ints, headings: Any) -> pd.DataFrame:
        import pandas as pd

        labels = label_columns(
            None if self.labels is None else self.labels[rows], [*headings, "outage", "outage_row"]
        )
        return pd.DataFrame({"row": rows, **labels, "outage_row": outages, "outage": self._names[outages]})

    def _cells(self, rows: Ints, outages: Ints, *, explained: bool = False) -> pd.DataFrame:
        net, at, cells = self.network, (rows, outages), rows * len(self.outages) + outages
        summaries = taken(self._summaries, at)
        columns = {
            "status": status_names(self.status[at]),
            "secure": self.secure[at],
            **({"consequence": self._consequences(cells)} if explained else {}),
            **summaries.columns(net),
            **taken(self._effects, at)._asdict(),
            **taken(self._outcomes, at).columns(net, self._options),
            "failure": self._failures(cells),
            **summaries.names(net),
        }
        return self._places(rows, outages, columns).assign(**columns)

    def _voltages(self) -> Complexes:
        if self.voltage is None or self.model == "dc":
            raise InputError("only an AC study with keep_voltages=True has every bus's and branch's figures")
        return self.voltage

    def _closed_branches(self) -> Bools:
        before = self.network.branch_in_service[None] if self._closed is None else self._closed
        closed = before[:, None].repeat(len(self.outages), axis=1)
        for index, outage in enumerate(self.outages):
            closed[:, index, list(outage.closed)] = True
            closed[:, index, list(outage.branches)] = False
        return closed | ~self.converged[..., None]  # what was not solved stays NaN
