"""Where to put a few PMUs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane import _core
from gridlane._base import arguments
from gridlane._base.errors import InputError, listed
from gridlane._base.types import Ints, Progress
from gridlane._study.plotting import BLUE, canvas, count_along_x
from gridlane._study.result import Result
from gridlane.detection.model import AngleModel, coverage_table
from gridlane.detection.settings import alarm_threshold, make_settings
from gridlane.network import Network

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class PmuPlacement(Result):
    buses: Ints
    """In the file's order, the existing ones included."""
    table: pd.DataFrame
    """What `OutageDetector.coverage` gives with these PMUs."""

    @property
    def expected_share(self) -> float:
        """An estimate of the share of the non-islanding outages that will be named rightly."""
        return float(self.table["chance"].mean())

    def summary(self) -> dict[str, Any]:
        return {"buses": self.buses, "expected_share": self.expected_share}

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        return {"pmus": pd.DataFrame({"bus": self.buses}), "coverage": self.table}

    def plot(self, ax: Axes | None = None) -> Figure:
        figure, ax = canvas(
            ax,
            title=f"Coverage by {len(self.buses)} PMUs",
            xlabel="Lines, the best covered first",
            ylabel="Estimated chance of being named",
        )
        chances = np.sort(self.table["chance"].dropna())[::-1]
        ax.stairs(chances, color=BLUE, fill=True)
        ax.set_ylim(0, 1.02)
        count_along_x(ax)
        return figure

    def __str__(self) -> str:
        return (
            f"{len(self.buses)} PMUs should name about {self.expected_share:.0%} "
            f"of the non-islanding outages.\nBuses: {listed(self.buses, 40)}"
        )


def place_pmus(
    net: Network,
    count: int,
    *,
    seed: int = 0,
    existing: ArrayLike = (),
    candidates: ArrayLike | None = None,
    injection_std_mw: ArrayLike | Mapping[int, float] = 3.0,
    angle_noise_deg: float = 0.01,
    rate_hz: float = 30.0,
    false_alarm_interval_s: float = 86400.0,
    max_evaluations: int = 6000,
    threads: int | None = None,
    progress: Progress | None = None,
) -> PmuPlacement:
    """Choose `count` buses for PMUs, beside the `existing` ones, so that most outages are named rightly.

    The spider search tries up to `max_evaluations` placements among the `candidates` (every live bus but
    star points and the like).
    """
    noise = arguments.positive("angle_noise_deg", angle_noise_deg, or_zero=True)
    settings = make_settings(net, None, injection_std_mw, noise)
    threshold = alarm_threshold(net, rate_hz, false_alarm_interval_s)
    model = AngleModel(net, settings)
    kept = np.unique(net.bus_rows(existing))
    real = model.ends if net.auxiliary_buses is None else model.ends[net.auxiliary_buses[model.ends] == 0]
    free = np.setdiff1d(real if candidates is None else net.bus_rows(candidates), kept)
    count = arguments.count("count", count, least=max(0, 2 - len(kept)))
    if count > len(free):
        raise InputError(f"count is {count}, but only {len(free)} buses are free for a PMU")
    if model.grid.bridges().all():
        raise InputError(
            f"{net.name} is radial: every outage islands it, so there is nothing to place PMUs for"
        )
    budget = arguments.count("max_evaluations", max_evaluations)
    chosen = _core.detection.PlacementScore(model.grid, settings.weights[0], threshold).place(
        kept,
        free,
        count,
        budget,
        arguments.count("seed", seed, least=0),
        arguments.thread_count(threads),
        arguments.reporter(progress, budget),
    )
    rows = np.sort(chosen).astype(np.int64)
    placed = AngleModel(net, replace(settings, pmu_rows=rows, weights=settings.weights[rows]))
    return PmuPlacement(net.bus_ids[rows], coverage_table(placed, threshold))
