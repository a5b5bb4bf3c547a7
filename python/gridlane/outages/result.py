"""The result of a contingency analysis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.status import Status, failure_counts, status_names
from gridlane._base.types import Complexes, Floats, Ints
from gridlane._study.criteria import Criteria
from gridlane._study.options import SolveOptions
from gridlane._study.outcomes import Outcomes
from gridlane._study.quantities import Summaries
from gridlane._study.result import Result
from gridlane._study.supply import Unserved
from gridlane.network import Network
from gridlane.network.outages import OutageList
from gridlane.outages._plots import plot_outages
from gridlane.outages.effects import Effects, OutageEffects, worst_first
from gridlane.outages.elements import Extremes, Standings, compared, outage_fates
from gridlane.outages.limits import CoreCriteria
from gridlane.outages.violations import OVERLOAD, UNDERVOLTAGE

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
    criteria: Criteria
    base_status: Status
    voltage: Complexes | None
    _options: SolveOptions
    _settings: Floats | None
    _base_settings: Floats
    _outcomes: Outcomes
    _summaries: Summaries
    _effects: Effects
    records: NDArray[np.void]
    _limits: CoreCriteria
    _extremes: Extremes
    _find_all_extremes: Callable[[], Extremes] | None
    """Solves the outages again, if `_extremes` has only those that are past a limit."""

    @cached_property
    def ranking(self) -> Ints:
        """The rows, worst first: those not solved, then by severity, lost load and loading."""
        return worst_first(self)

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        rows = np.arange(len(self))
        columns = {
            "outage": self._names,
            "status": status_names(self.status),
            "new_violations": self.new_violations,
            "severity": self.severity,
            **self._summaries.columns(self.network),
            "islanded": self.islanded,
            "lost_load_mw": self.lost_load_mw,
            "lost_generation_mw": self.lost_generation_mw,
            "secure": self.secure,
            **self._outcomes.columns(self.network, self._options),
            "failure": self._failures(rows),
            **self._summaries.names(self.network),
            "consequence": self._consequences(rows, with_rows=False),
        }
        return pd.DataFrame(columns).rename_axis("row")

    @cached_property
    def violations(self) -> pd.DataFrame:
        """New violations, worst first; then those of the base case that an outage makes clearly worse."""
        found = self.records[self.records["scenario"] >= 0]
        table = self._judged.table(found)
        table.insert(0, "outage", self._names[found["scenario"]])
        table.insert(0, "row", found["scenario"])
        return table.sort_values(
            ["new", "severity", "row", "element"], ascending=[False, False, True, True], ignore_index=True
        )

    @cached_property
    def base_violations(self) -> pd.DataFrame:
        """Of the intact network, against RATE_A, VMIN and VMAX."""
        table = self._judged.table(self.records[self.records["scenario"] < 0], intact=True)
        return table.sort_values("severity", ascending=False, kind="stable", ignore_index=True)

    @cached_property
    def by_element(self) -> pd.DataFrame:
        """A line per broken limit, old ones too, worst first.

        `value` is its worst, and `outage` and `row` name the outage that gives it. `outages` counts those
        that break it or make it clearly worse. An old one that no outage worsens has its base value.
        """
        return self._standings(self._extremes).broken()

    def compare(self, before: Contingencies) -> pd.DataFrame:
        """`by_element` of both studies, joined on bus numbers and circuits: what a project changes.

        `change` is "new", "worse", "better" or "cured"; a limit that is broken alike in both is left out.
        A limit is "worse", with no value, if an outage that broke it now has no solution or begins to shed
        load, and is left out if that outage is no longer tried. A study that was given no `criteria` is
        solved once more, for the values within its limits.
        """
        if not isinstance(before, Contingencies):
            raise InputError(
                f"compare needs the result of another contingency_analysis, not a {type(before).__name__}"
            )
        standings = self._all_standings, before._all_standings
        return compared(*standings, outage_fates(self, before, *standings))

    def consequence(self, row: int) -> str:
        """Why this outage is not secure, in words; "" if it is."""
        return self._consequences(np.array([range(len(self))[row]]), with_rows=False)[0]

    def _standings(self, extremes: Extremes) -> Standings:
        return Standings(self._judged._replace(with_rows=False), extremes, self.records, self._names)

    @cached_property
    def _all_standings(self) -> Standings:
        return self._standings(self._find_all_extremes() if self._find_all_extremes else self._extremes)

    @cached_property
    def moves(self) -> pd.DataFrame:
        """A line for each device that an outage moves from where the base case left it."""
        table = self._moves(self._devices.stored if self._settings is None else self._base_settings, "row")
        table.insert(1, "outage", self._names[table["row"]])
        return table

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "outages": self.table.iloc[self.ranking],
            "violations": self.violations,
            "base_violations": self.base_violations,
            "by_element": self.by_element,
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
            "base_violations": int((self.records["scenario"] < 0).sum()),
            "violating": int(self.violating.sum()),
            "broken_limits": self._judged.outage_sentences(self.outages, self.records),
            "base_broken_limits": self._judged.base_limits(self.records).sentences(),
            **Unserved.of(self.network).summary(),
            **self._verdict_figures(),
            **self._outcome_figures(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each outage's worst loading against its lowest voltage; or whichever is known, ranked.

        If the base case has an overload or a low voltage, which would hide the others, what each outage adds.
        """
        has_old = np.isin(self.records["kind"][self.records["scenario"] < 0], (OVERLOAD, UNDERVOLTAGE)).any()
        return plot_outages(self, ax, added=bool(has_old))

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
        lines.append(f"  criteria        {figures['criteria']}")
        if self.model == "ac":
            lines.append(f"  settings        {self._options.words()}")
        if worsening := figures["violating"] - figures["with_new_violations"]:
            lines.append(
                f"  worse than before  after {worsening:,} more, which deepen those of the base case"
            )
        lines += [f"  base case {sentence}" for sentence in figures["base_broken_limits"]]
        lines += Unserved.of(self.network).lines() + self._advice()
        lines += self._outcome_lines(
            lambda row: f"after the loss of {self.outages[row].describe(self.network)}"
        )
        worst = self.ranking[~self.secure[self.ranking]][:_ROWS_SHOWN]
        names = [self.outages[row].describe(self.network) for row in worst]
        if names:
            lines.append("  worst first:")
        width = max(map(len, names), default=0)
        causes = self._consequences(worst)
        return "\n".join(
            lines + [f"    {name:{width}}  {cause}" for name, cause in zip(names, causes, strict=True)]
        )
