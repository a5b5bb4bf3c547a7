"""What the detector finds."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._plotting import BLUE, GREY, RED, canvas, legend
from gridlane._types import Floats
from gridlane.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class OutageEvent:
    """One line has opened, or two at once. Frames and seconds count from the detector's last reset."""

    frame: int
    """The frame on which it was reported."""
    time_s: float
    onset_frame: int
    """The likeliest first frame without the line."""
    branches: tuple[int, ...]
    buses: tuple[tuple[int, int], ...]
    """The two ends of each branch."""
    score: float
    """The log-likelihood ratio against no outage."""
    runners_up: tuple[tuple[tuple[int, ...], float], ...]
    """The next best values of `branches`, each with its score."""
    indistinguishable: tuple[tuple[int, ...], ...]
    """Other values of `branches` that the data do not rule out, such as a parallel circuit."""
    islanding: bool

    def __str__(self) -> str:
        lines = " and ".join(
            f"branch {row} ({start}-{end})"
            for row, (start, end) in zip(self.branches, self.buses, strict=True)
        )
        text = f"{self.time_s:.3f} s, frame {self.frame}: {lines} out since frame {self.onset_frame}"
        text += f", score {self.score:,.1f}"
        if self.islanding:
            text += "; it splits the grid"
        if self.indistinguishable:
            text += f"; cannot be told from branch {', '.join(map(_joined, self.indistinguishable))}"
        return text


@dataclass(frozen=True)
class Disturbance:
    """An alarm that no outage explains."""

    frame: int
    time_s: float
    cause: str
    """"injection": a step of load or generation; "channel": a jump of one PMU alone; or "unknown"."""
    bus: int | None


def _joined(branches: tuple[int, ...]) -> str:
    return "+".join(map(str, branches))


@dataclass(frozen=True, eq=False, repr=False)
class DetectionReport(Result):
    """The findings in one recording."""

    events: tuple[OutageEvent, ...]
    disturbances: tuple[Disturbance, ...]
    times_s: Floats
    scores: Floats
    """The highest score of any line in each frame; NaN where a frame gave none."""
    threshold: float
    coverage: pd.DataFrame
    """What `OutageDetector.coverage` gave before the first frame."""

    @property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        rows = [
            asdict(event)
            | {
                "branches": _joined(event.branches),
                "buses": " and ".join(f"{start} to {end}" for start, end in event.buses),
                "runners_up": "; ".join(f"{_joined(rows)} ({score:.1f})" for rows, score in event.runners_up),
                "indistinguishable": "; ".join(map(_joined, event.indistinguishable)),
            }
            for event in self.events
        ]
        return pd.DataFrame(rows, columns=[field.name for field in fields(OutageEvent)])

    def summary(self) -> dict[str, Any]:
        return {
            "frames": len(self.scores),
            "threshold": self.threshold,
            "outages": [event.branches for event in self.events],
            "disturbances": len(self.disturbances),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        disturbances = pd.DataFrame(
            map(asdict, self.disturbances), columns=[field.name for field in fields(Disturbance)]
        )
        return {"events": self.table, "disturbances": disturbances, "coverage": self.coverage}

    def plot(self, ax: Axes | None = None) -> Figure:
        figure, ax = canvas(ax, title="Outage scores", xlabel="Time (s)", ylabel="Highest score of any line")
        ax.plot(self.times_s, self.scores, color=BLUE, linewidth=0.8)
        ax.axhline(self.threshold, color=GREY, linestyle="--", label="threshold")
        for event in self.events:
            label = " + ".join(f"{start}-{end}" for start, end in event.buses)
            ax.plot(event.time_s, event.score, "o", color=RED)
            ax.annotate(
                label,
                (event.time_s, event.score),
                xytext=(-6, 0),
                textcoords="offset points",
                ha="right",
                va="center",
            )
        ax.set_yscale("symlog", linthresh=10)
        ax.set_ylim(0, 4 * np.nanmax(self.scores, initial=2 * self.threshold))
        ax.yaxis.set_major_formatter("{x:,.0f}")
        legend(ax)
        return figure

    def __str__(self) -> str:
        found = {0: "No outage", 1: "1 outage"}.get(len(self.events), f"{len(self.events)} outages")
        lines = [f"{found} in {len(self.scores):,} frames (threshold {self.threshold:.1f})."]
        lines += [f"  {event}" for event in self.events]
        if self.disturbances:
            times = ", ".join(f"{item.time_s:.3f}" for item in self.disturbances[:5])
            more = "..." if len(self.disturbances) > 5 else ""
            lines.append(f"Alarms that no outage explains: {len(self.disturbances)}, at {times}{more} s.")
        counts = self.coverage["status"].value_counts()
        lines.append(
            "Branches: " + ", ".join(f"{count:,} {status}" for status, count in counts.items()) + "."
        )
        return "\n".join(lines)
