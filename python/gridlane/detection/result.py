from __future__ import annotations
from dataclasses import *
from gridlane.result import Result
import numpy as np
from gridlane._plotting import *
from gridlane.detection.events import *

_joined = joined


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
