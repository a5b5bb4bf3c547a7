"""The report of a network."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gridlane._types import FilePath
from gridlane.flow import PowerFlow
from gridlane.io.atomic import atomic_path
from gridlane.report import page
from gridlane.report.grid import draw_flow, views
from gridlane.report.section import Section, State, series
from gridlane.report.security import base_troubles
from gridlane.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WORRIES: dict[tuple[str, State], str] = {
    ("contingency", "trouble"): "is not secure against every single outage",
    ("contingency", "caution"): "can lose load to a single outage",
    ("margin", "trouble"): "is close to voltage collapse",
    ("bounds", "trouble"): "may have no solution if loads miss their forecasts",
    ("bounds", "caution"): "can leave its voltage limits if loads miss their forecasts",
    ("place", "caution"): "has voltages under the target",
}


@dataclass(frozen=True, eq=False, repr=False)
class Report(Result):
    """The findings of all studies. Each study goes by the name of its command."""

    _flow: PowerFlow
    _sections: Mapping[str, Section]
    _q_limits: bool

    @property
    def converged(self) -> bool:
        """Whether the base case has a solution."""
        return self._flow.converged

    @property
    def results(self) -> dict[str, Result]:
        """Of the studies that ran."""
        return {name: part.result for name, part in self._sections.items() if part.result is not None}

    @property
    def verdict(self) -> str:
        """The whole report in a sentence or two."""
        if not self.converged:
            return "No power-flow solution was found for this network."
        clauses = (part.worry or _WORRIES.get((name, part.state)) for name, part in self._sections.items())
        worries = series([clause for clause in clauses if clause])
        if troubles := series(base_troubles(self._flow)):
            return f"The power flow solves, but {troubles}." + (
                f" Besides, the network {worries}." if worries else ""
            )
        if worries:
            return f"The network is within its limits as it stands, but it {worries}."
        return "The network is within its limits, and no study that ran found a weakness."

    def to_html(self) -> str:
        """One page, which needs no other file and no connection."""
        return page.render(self._flow, self._sections, self.verdict, q_limits=self._q_limits)

    def save(self, path: FilePath) -> None:
        """Write the page, whole or not at all."""
        with atomic_path(path) as scratch:
            scratch.write_text(self.to_html(), encoding="utf-8", errors="replace")

    def summary(self) -> dict[str, Any]:
        studies = {
            name: {"state": part.state, "finding": part.finding, "notes": list(part.notes)}
            | ({} if part.result is None else {"summary": part.result.summary()})
            for name, part in self._sections.items()
        }
        network = self._flow.network.name
        return {"network": network, "converged": self.converged, "verdict": self.verdict, "studies": studies}

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        rows = [(name, part.state, part.finding) for name, part in self._sections.items()]
        findings = pd.DataFrame(rows, columns=["study", "state", "finding"])
        return {"findings": findings} | {
            f"{study}_{name}": table
            for study, result in self.results.items()
            for name, table in result.tables().items()
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The grid, coloured by voltage and loading; if it is large, the neighbourhood of its worst bus."""
        view = views(self._flow)[0]
        return draw_flow(self._flow, view, ax, f"{self._flow.network.name}: {view.subject}")

    def __str__(self) -> str:
        width = max(len(part.title) for part in self._sections.values())
        lines = [textwrap.fill(f"{self._flow.network.name}: {self.verdict}", 100)]
        for part in self._sections.values():
            title = f"  {part.title:{width}}  "
            lines.append(
                textwrap.fill(part.finding, 100, initial_indent=title, subsequent_indent=" " * len(title))
            )
        return "\n".join(lines).replace("\u00a0", " ")
