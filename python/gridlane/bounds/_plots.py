"""Plots of bounds, ellipses and samples."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._plotting import BLUE, GREEN, GREY, ORANGE, RED, SKY, canvas, label_buses
from gridlane._types import Floats, Ints
from gridlane.bounds.problem import MAGNITUDE, Problem
from gridlane.flow._plots import dot_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gridlane.bounds import Projection, Samples, VoltageBounds

_MOST_POINTS = 5000
_OUTLINE_POINTS = 1441


def _profile(ax: Axes | None, problem: Problem, rows: Ints, title: str) -> tuple[Figure, Axes]:
    net = problem.network
    figure, ax = canvas(ax, title=f"{net.name}: {title}", xlabel="Bus", ylabel="Voltage (p.u.)")
    label_buses(ax, net.bus_ids[rows])
    for limits, label in zip(problem.limits_pu[:, rows], ("limits", None), strict=True):
        shown = np.where(np.abs(limits - 1) < 0.3, limits, np.nan)
        ax.stairs(shown, _edges(len(rows)), baseline=None, color=GREY, linewidth=0.8, label=label)
    return figure, ax


def _edges(count: int) -> Floats:
    return np.linspace(-0.5, count - 0.5, count + 1)


def _band(ax: Axes, low: Floats, high: Floats, colour: str, label: str) -> None:
    if np.isfinite(low).any():
        edges = np.repeat(_edges(len(low)), 2)[1:-1]
        ax.fill_between(edges, low.repeat(2), high.repeat(2), color=colour, alpha=0.35, lw=0, label=label)


def _legend(ax: Axes) -> None:
    ax.legend(fontsize=9, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def plot_band(bounds: VoltageBounds, ax: Axes | None) -> Figure:
    rows = np.arange(len(bounds.network.bus))
    title = "voltage bounds" if bounds.converged else "not safe, some case has no solution"
    figure, ax = _profile(ax, bounds._problem, rows, title)
    _band(ax, bounds.ellipsoid_min_pu, bounds.ellipsoid_max_pu, SKY, "least-volume ellipsoid")
    _band(ax, bounds.linear_min_pu, bounds.linear_max_pu, BLUE, "linear bound")
    size, outside = dot_size(len(rows)), bounds._room < 0
    for shown, colour, label in ((~outside, "black", "AC range"), (outside, RED, "AC range, outside")):
        if (at := np.flatnonzero(shown & bounds.watched)).size:
            ax.vlines(at, bounds.vm_min_pu[at], bounds.vm_max_pu[at], color=colour, lw=size / 4, label=label)
    ax.plot(bounds.forecast.vm_pu, "o", ms=0.6 * size, color="black", label="forecast")
    _legend(ax)
    return figure


def plot_percentiles(samples: Samples, ax: Axes | None) -> Figure:
    figure, ax = _profile(ax, samples._problem, samples._rows, f"{len(samples):,} samples")
    least, low, median, high, most = samples.percentile([0, 5, 50, 95, 100])
    _band(ax, least, most, SKY, "all samples")
    _band(ax, low, high, BLUE, "5 to 95 %")
    ax.plot(median, "o", ms=0.6 * dot_size(len(median)), color="black", label="median")
    _legend(ax)
    return figure


def plot_ellipses(projection: Projection, points: Floats | None, ax: Axes | None) -> Figure:
    problem, center, net = projection._problem, projection.center, projection._problem.network
    rows, halves = np.divmod(projection._unknowns, 2)
    xlabel, ylabel = (
        f"Voltage at bus {bus} (p.u.)" if half == MAGNITUDE else f"Angle at bus {bus} (degrees)"
        for bus, half in zip(net.bus_ids[rows], halves, strict=True)
    )
    figure, ax = canvas(ax, title=f"{net.name}: bounding ellipses", xlabel=xlabel, ylabel=ylabel)
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    least, *tight = (circle * radii @ axes.T for axes, radii in projection._principal_axes)
    ax.plot(*(center + least).T, color=BLUE, label="least volume" if tight else "ellipse")
    if tight:
        common = least / projection._gauge(least)[:, None]
        ax.fill(*(center + common).T, color=SKY, alpha=0.35, lw=0, label="intersection")
    if points is not None:
        ax.plot(*points[:_MOST_POINTS].T, ".", ms=1.5, color="black", alpha=0.5, label="AC solutions")
    ax.margins(0.12)
    # A tight ellipse can be very long, and a limit far away: neither may set the view.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for index, outline in enumerate(tight):
        colour, label = (ORANGE, GREEN)[index % 2], f"tight {index}" if index < 2 else None
        ax.plot(*(center + outline).T, "--", lw=1, color=colour, label=label)
    legend: str | None = "limit"
    views = (ax.axvline, ax.get_xlim()), (ax.axhline, ax.get_ylim())
    for (line, (low, high)), row, half in zip(views, rows, halves, strict=True):
        for limit in problem.limits_pu[:, row]:
            if half == MAGNITUDE and low < limit < high:
                line(limit, color=RED, lw=1, ls=":", label=legend)
                legend = None
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(nbins=6)
    _legend(ax)
    return figure
