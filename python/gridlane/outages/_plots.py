"""The plot of many scenarios' outages."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    canvas,
    count_along_x,
    dot_size,
    leave_empty,
    legend,
    tick_label,
)
from gridlane.outages.effects import OutageEffects

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

_COLOURS = BLUE, ORANGE, GREEN, PURPLE


def plot_worst_outages(
    result: OutageEffects, names: NDArray[np.object_], labels: pd.Index | None, ax: Axes | None
) -> Figure:
    rated = np.isfinite(result.max_loading).any()
    values = 100 * result.max_loading if rated else result.min_vm_pu
    timed = labels is not None and labels.dtype.kind == "M"
    figure, ax = canvas(
        ax,
        title=f"{result.network.name}: the worst of {len(names):,} outages in each scenario",
        xlabel="Time" if timed else "Scenario (row)",
        ylabel="Worst loading (%)" if rated else "Lowest voltage (p.u.)",
    )
    if not np.isfinite(values).any():
        unrated = "No branch has a rating, and the DC model has no voltages"
        leave_empty(ax, unrated if result.converged.any() else "No outage was solved")
        return figure
    rows = np.arange(len(values))
    x = np.asarray(labels) if timed else rows
    culprit = np.nan_to_num(values if rated else -values, nan=-np.inf).argmax(axis=1)
    worst = values[rows, culprit]
    counts = np.bincount(culprit[np.isfinite(worst)])
    named = [k for k in np.argsort(-counts, kind="stable")[: len(_COLOURS)] if counts[k]]
    groups = [
        (culprit == k, colour, tick_label(names[k], 30)) for k, colour in zip(named, _COLOURS, strict=False)
    ]
    for shown, colour, label in [*groups, (~np.isin(culprit, named), GREY, "other outages")]:
        if count := np.isfinite(worst[shown]).sum():
            ax.plot(
                x[shown],
                worst[shown],
                "o",
                label=f"{label} ({count:,})",
                ms=dot_size(len(rows)),
                color=colour,
                rasterized=True,
            )
    if (failed := ~result.converged.all(axis=1)).any():
        top, label = np.ones(failed.sum()), f"an outage has no solution ({failed.sum():,})"
        ax.plot(
            x[failed],
            top,
            "v",
            ms=4,
            color=RED,
            label=label,
            transform=ax.get_xaxis_transform(),
            clip_on=False,
        )
    if rated:
        ax.axhline(100, color=GREY, linewidth=0.8)
    if timed:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    else:
        count_along_x(ax)
    legend(ax)
    return figure
