"""The plots of outages."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._study.plotting import (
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


def _say_why_empty(result: OutageEffects, ax: Axes) -> None:
    unrated = "No branch has a rating, and the DC model has no voltages"
    leave_empty(ax, unrated if result.converged.any() else "No outage was solved")


def plot_outages(result: OutageEffects, ax: Axes | None, *, added: bool) -> Figure:
    unsolved = np.count_nonzero(~result.converged)
    title = f"{result.network.name}: {len(result.outages):,} outages" + f", {unsolved:,} not solved" * bool(
        unsolved
    )
    loading = "Worst loading (%)", 100 * result.max_loading
    voltage = "Lowest voltage (p.u.)", result.min_vm_pu
    known = [axis for axis in (loading, voltage) if np.isfinite(axis[1]).any()] or [voltage]
    if added:
        known = [
            (
                "Added past a limit (% of a rating; 0.01 p.u. is 10)",
                np.where(result.converged, 100 * result.severity, np.nan),
            )
        ]
    badness = voltage[1] if known[0] is voltage else -known[0][1]
    rank = "Outages, worst first", badness.argsort(kind="stable").argsort() + 1.0
    (xlabel, x), (ylabel, y) = known if len(known) == 2 else (rank, known[0])
    figure, ax = canvas(ax, title=title, xlabel=xlabel, ylabel=ylabel)
    if not np.isfinite(y).any():
        _say_why_empty(result, ax)
        return figure
    for shown, colour, marker, label in (
        (result.secure, BLUE, "o", "secure"),
        (result.converged & (result.lost_load_mw > 0) & ~result.violating, ORANGE, "s", "load lost"),
        (result.violating, RED, "^", "new or worse violations"),
    ):
        if shown.any():
            counted = f"{label} ({shown.sum():,})"
            ax.plot(
                x[shown], y[shown], marker, ms=4.5, alpha=0.7, color=colour, label=counted, rasterized=True
            )
    if known[0] is loading:
        draw_limit = ax.axvline if len(known) == 2 else ax.axhline
        draw_limit(100 * result.criteria.max_loading, color=GREY, linewidth=0.8)
    if len(known) == 1:
        count_along_x(ax)
    legend(ax)
    return figure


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
        _say_why_empty(result, ax)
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
        ax.axhline(100 * result.criteria.max_loading, color=GREY, linewidth=0.8)
    if timed:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    else:
        count_along_x(ax)
    legend(ax)
    return figure
