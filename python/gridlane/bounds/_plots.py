"""Plots of bounds, ellipses and samples."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._plotting import (
    BLUE,
    GREEN,
    ORANGE,
    RED,
    SKY,
    canvas,
    dot_size,
    draw_limits,
    label_buses,
    leave_empty,
    legend,
)
from gridlane._types import Floats, Ints
from gridlane.bounds.problem import MAGNITUDE, Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gridlane.bounds import Projection, Samples, VoltageBounds

_MOST_POINTS = 5000
_OUTLINE_POINTS = 1441
_LEAST_SPAN = 2e-6  # of an axis, in p.u. or degrees: a held voltage is a line, not magnified rounding


def _profile(ax: Axes | None, problem: Problem, title: str) -> tuple[Figure, Axes]:
    return canvas(ax, title=f"{problem.network.name}: {title}", xlabel="Bus", ylabel="Voltage (p.u.)")


def _finish_profile(ax: Axes, problem: Problem, rows: Ints) -> None:
    label_buses(ax, problem.network.bus_ids[rows])
    draw_limits(ax, *problem.limits_pu[:, rows])
    legend(ax)


def _band(ax: Axes, low: Floats, high: Floats, colour: str, label: str) -> None:
    if np.isfinite(low).any():
        edges = np.repeat(np.arange(len(low) + 1) - 0.5, 2)[1:-1]
        ax.fill_between(edges, low.repeat(2), high.repeat(2), color=colour, alpha=0.35, lw=0, label=label)


def plot_band(bounds: VoltageBounds, ax: Axes | None) -> Figure:
    rows = np.arange(len(bounds.network.bus))
    title = "voltage bounds" if bounds.converged else "not safe, some case has no solution"
    figure, ax = _profile(ax, bounds._problem, title)
    if not bounds.forecast.converged:
        leave_empty(ax, "The forecast has no solution")
        return figure
    _band(ax, bounds.ellipsoid_min_pu, bounds.ellipsoid_max_pu, SKY, "least-volume ellipsoid")
    _band(ax, bounds.linear_min_pu, bounds.linear_max_pu, BLUE, "linear bound")
    size, outside = dot_size(len(rows)), bounds._room < 0
    for shown, colour, label in ((~outside, "black", "AC range"), (outside, RED, "AC range, outside")):
        if (at := np.flatnonzero(shown & bounds.watched)).size:
            ax.vlines(at, bounds.vm_min_pu[at], bounds.vm_max_pu[at], color=colour, lw=size / 4, label=label)
    ax.plot(bounds.forecast.vm_pu, "o", ms=0.6 * size, color="black", label="forecast")
    _finish_profile(ax, bounds._problem, rows)
    return figure


def plot_percentiles(samples: Samples, ax: Axes | None) -> Figure:
    figure, ax = _profile(ax, samples._problem, f"{len(samples):,} samples")
    least, low, median, high, most = samples.percentile([0, 5, 50, 95, 100])
    _band(ax, least, most, SKY, "all samples")
    _band(ax, low, high, BLUE, "5 to 95 %")
    ax.plot(median, "o", ms=0.6 * dot_size(len(median)), color="black", label="median")
    _finish_profile(ax, samples._problem, samples._rows)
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
    ax.plot(*center, "+", color=RED, label="forecast")
    ax.update_datalim([center - _LEAST_SPAN / 2, center + _LEAST_SPAN / 2])
    ax.margins(0.12)
    # A tight ellipse can be very long, and a limit far away: neither may set the view.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for index, outline in enumerate(tight):
        colour, label = (ORANGE, GREEN)[index % 2], f"tight {index}" if index < 2 else None
        ax.plot(*(center + outline).T, "--", lw=1, color=colour, label=label)
    name: str | None = "limit"
    views = (ax.axvline, ax.get_xlim()), (ax.axhline, ax.get_ylim())
    for (line, (low, high)), row, half in zip(views, rows, halves, strict=True):
        for limit in problem.limits_pu[:, row]:
            if half == MAGNITUDE and low < limit < high:
                line(limit, color=RED, lw=1, ls=":", label=name)
                name = None
    ax.ticklabel_format(useOffset=False)
    ax.locator_params("x", nbins=5)
    legend(ax)
    return figure
