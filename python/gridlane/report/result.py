"""The report of a network."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gridlane._base.types import FilePath
from gridlane._study.result import Result
from gridlane.io.atomic import atomic_path
from gridlane.report import page
from gridlane.report.section import Section, Subject, counted, sentence

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Report(Result):
    """The findings of all studies. Each study goes by the name of its command."""

    _subject: Subject
    _titles: Mapping[str, str]
    _sections: Mapping[str, Section]
    warnings: tuple[str, ...]
    """Those of reading the case and of the studies."""

    @property
    def converged(self) -> bool:
        """Whether the base case has a solution."""
        return self._subject.converged

    @property
    def secure(self) -> bool:
        """The network is within its limits, and every outage was tried and is secure."""
        judged = [part for name, part in self._sections.items() if name in ("flow", "contingency")]
        return all(part.state == "good" for part in judged)

    @property
    def results(self) -> dict[str, Result]:
        """The full result of each study that ran."""
        return {name: part.result for name, part in self._sections.items() if part.result is not None}

    @property
    def verdict(self) -> str:
        """One sentence that names every weakness that a study found, and whatever was not tried."""
        if not self.converged:
            return "No power-flow solution was found for this network."
        parts = self._sections.values()
        opening = "".join(part.opening for part in parts)
        holds = " and ".join(part.assurance for part in parts if part.assurance)
        worries = [words for name in self._sections if (words := self._worry(name))]
        worries += [part.gap for part in parts if part.gap]
        if not worries:
            words = f"{holds}; no study that ran found a weakness"
        elif self._sections["flow"].assurance:
            words = f"{holds}, but {', '.join(worries[:-1])}{', and ' * (len(worries) > 1)}{worries[-1]}"
        else:
            words = "; ".join(worries)
        see = f" Read the {counted(len(self.warnings), 'warning').removeprefix('1 ')} below."
        return sentence(opening + words) + see * bool(self.warnings)

    def _worry(self, name: str) -> str:
        """A section that is not good always has some words, so that the verdict cannot pass over it."""
        part = self._sections[name]
        if part.worry or part.opening or part.gap or part.state in ("good", "skipped"):
            return part.worry
        outcome = "gave no result" if part.state == "unsolved" else "found a problem"
        return f'the study "{self._titles[name]}" {outcome}'

    def to_html(self) -> str:
        """One page, which needs no other file and no connection."""
        return page.render(self._subject, self._titles, self._sections, self.verdict, self.warnings)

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
        return {
            "network": self._subject.name,
            "converged": self.converged,
            "secure": self.secure,
            "verdict": self.verdict,
            "basis": dict(self._subject.basis),
            "warnings": list(self.warnings),
            "studies": studies,
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        rows = [(name, part.state, part.finding) for name, part in self._sections.items()]
        findings = pd.DataFrame(rows, columns=["study", "state", "finding"])
        return {"findings": findings} | {
            f"{study}_{name}": table
            for study, result in self.results.items()
            for name, table in result.tables().items()
        }

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        return {}  # the verdict holds the findings, and each study's tables are in `results`

    def plot(self, ax: Axes | None = None) -> Figure:
        """The grid, coloured by voltage and loading; if it is large, the neighbourhood of its worst bus."""
        return self._subject.draw(ax)

    def __str__(self) -> str:
        width = max(map(len, self._titles.values()))
        lines = [textwrap.fill(f"{self._subject.name}: {self.verdict}", 100)]
        rows = [(self._titles[name], part.finding) for name, part in self._sections.items()]
        for title, text in rows + [("Warning", warning) for warning in self.warnings]:
            start = f"  {title:{width}}  "
            lines.append(textwrap.fill(text, 100, initial_indent=start, subsequent_indent=" " * len(start)))
        return "\n".join(lines).replace("\u00a0", " ")
