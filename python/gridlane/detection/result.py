"""The findings in one recording."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, cast

from gridlane._base.types import Floats
from gridlane._study.result import Result
from gridlane.detection import plots
from gridlane.detection.findings import Disturbance, OutageEvent, joined
from gridlane.detection.plots import Traces

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DISTURBANCES_PRINTED = 10


@dataclass(frozen=True, eq=False, repr=False)
class DetectionReport(Result):
    """The findings in one recording."""

    events: tuple[OutageEvent, ...]
    disturbances: tuple[Disturbance, ...]
    times_s: Floats
    scores: Floats
    """The quickest-change test's highest score in each frame; NaN where it gave none, as during a swing."""
    threshold: float
    coverage: pd.DataFrame
    """What `OutageDetector.coverage` gave before the first frame."""
    warnings: tuple[str, ...]
    """The warnings about bad data, and about lines that went back into the model."""
    _traces: Traces
    _rate_hz: float

    @property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        rows = [
            asdict(event)
            | {
                "branches": joined(event.branches),
                "buses": " and ".join(f"{start} to {end}" for start, end in event.buses),
                "runners_up": "; ".join(f"{joined(rows)} ({score:.1f})" for rows, score in event.runners_up),
                "indistinguishable": "; ".join(map(joined, event.indistinguishable)),
            }
            for event in self.events
        ]
        return pd.DataFrame(rows, columns=[field.name for field in fields(OutageEvent)])

    def summary(self) -> dict[str, Any]:
        return {
            "frames": len(self.scores),
            "threshold": self.threshold,
            "outages": [event.branches for event in self.events if event.kind == "trip"],
            "reclosings": [event.branches for event in self.events if event.kind == "reclose"],
            "disturbances": len(self.disturbances),
            "warnings": list(self.warnings),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        rows = [
            asdict(item)
            | {name: "; ".join(map(str, getattr(item, name))) for name in ("branches", "same_clock")}
            for item in self.disturbances
        ]
        disturbances = pd.DataFrame(rows, columns=[field.name for field in fields(Disturbance)])
        return {
            "events": self.table,
            "disturbances": disturbances.astype({"bus": "Int64"}),
            "coverage": self.coverage,
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The angles, magnitudes and scores, with the findings marked. Given `ax`, the scores alone."""
        markers = plots.markers_of([*self.events, *self.disturbances], self._rate_hz)
        if ax is not None:
            plots.draw_scores(
                ax, self.times_s, self.scores, self.threshold, self.events, title="Outage scores"
            )
            plots.mark(ax, markers, labelled=True)
            return cast("Figure", ax.figure)

        import matplotlib.pyplot as plt

        heights = [3.0, 1.5] if self._traces.vm_pu is None else [3.0, 2.0, 1.5]
        figure, axes = plt.subplots(
            len(heights),
            sharex=True,
            height_ratios=heights,
            figsize=(8, 1 + sum(heights)),
            layout="constrained",
        )
        self.plot_angles(axes[0])
        if self._traces.vm_pu is not None:
            plots.draw_channels(
                axes[1],
                self.times_s,
                self._traces.vm_pu,
                self._traces.buses,
                title="",
                ylabel="Magnitude (p.u.)",
            )
        plots.draw_scores(axes[-1], self.times_s, self.scores, self.threshold, self.events, title="")
        for panel in axes[1:]:
            plots.mark(panel, markers, labelled=False)
        for panel in axes[:-1]:
            panel.set_xlabel("")
        return figure

    def plot_angles(self, ax: Axes | None = None) -> Figure:
        """The angles alone, with the findings marked."""
        traces = self._traces
        figure, ax = plots.draw_channels(
            ax,
            self.times_s,
            traces.angles_deg,
            traces.buses,
            title="PMU recording",
            ylabel="Change of angle (degrees)",
        )
        plots.mark(ax, plots.markers_of([*self.events, *self.disturbances], self._rate_hz), labelled=True)
        return figure

    def __str__(self) -> str:
        trips = sum(event.kind == "trip" for event in self.events)
        found = {0: "No outage", 1: "1 outage"}.get(trips, f"{trips} outages")
        if closings := len(self.events) - trips:
            found += f" and {closings} reclosing{'s' * (closings > 1)}"
        lines = [f"{found} in {len(self.scores):,} frames (threshold {self.threshold:.1f})."]
        lines += [f"  {event}" for event in self.events]
        if self.disturbances:
            lines.append(f"Other disturbances: {len(self.disturbances)}.")
            lines += [f"  {item}" for item in self.disturbances[:_MOST_DISTURBANCES_PRINTED]]
            lines += ["  ..."] * (len(self.disturbances) > _MOST_DISTURBANCES_PRINTED)
        counts = self.coverage["status"].value_counts()
        lines.append(
            "Branches: " + ", ".join(f"{count:,} {status}" for status, count in counts.items()) + "."
        )
        return "\n".join(lines)
