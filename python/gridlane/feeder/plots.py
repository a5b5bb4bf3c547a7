"""A feeder's profiles and maps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane._study.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    canvas,
    dot_size,
    leave_empty,
    legend,
)
from gridlane.feeder.solving import Found
from gridlane.network.feeder import Feeder

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PHASE_COLOURS = BLUE, ORANGE, GREEN
_LIMIT_COLOURS = {"high voltage": ORANGE, "low voltage": BLUE, "rating": PURPLE, "collapse": GREEN}
_UNSOLVED = "There is no solution to draw."


def has_map(feeder: Feeder) -> bool:
    return len(np.unique(feeder.bus_xy[np.isfinite(feeder.bus_xy).all(axis=1)], axis=0)) > 1


def profile(
    feeder: Feeder, vm_pu: Floats, ax: Axes | None, band: Sequence[Floats] = (), limits: Sequence[Floats] = ()
) -> Figure:
    """`band` has each node's lowest and highest voltage. The `limits` are the script's by default."""
    from matplotlib.collections import LineCollection

    title = f"{feeder.name}: voltage {'bounds' if band else 'profile'}"
    figure, ax = canvas(ax, title=title, xlabel=_distance_label(feeder), ylabel="Voltage (p.u.)")
    if np.isnan(vm_pu).all():
        leave_empty(ax, _UNSOLVED)
        return figure
    for conductor, colour in enumerate(_PHASE_COLOURS, 1):
        nodes = np.flatnonzero(feeder.is_phase & (feeder.node_conductor == conductor))
        points = np.column_stack([feeder.bus_distance, np.full(len(feeder.bus_names), np.nan)])
        points[feeder.node_bus[nodes], 1] = vm_pu[nodes]
        x, y = points[feeder.node_bus[nodes]].T
        if band:
            ax.vlines(x, band[0][nodes], band[1][nodes], colors=colour, linewidth=1.2, alpha=0.45)
        else:
            # A single-phase transformer may join one conductor to another, so only lines are drawn.
            lines = [name.startswith("line.") for name in feeder.branch_names]
            ax.add_collection(
                LineCollection(list(points[feeder.branch_buses[lines]]), colors=colour, linewidths=0.8)
            )
        if len(nodes):
            ax.plot(x, y, "o", color=colour, markersize=dot_size(len(vm_pu)), label=f"phase {conductor}")
    _draw_limits(ax, np.hstack(limits) if limits else np.array([feeder.vm_min_pu, feeder.vm_max_pu]))
    legend(ax)
    return figure


def extremes(feeder: Feeder, found: Found, step_s: float, ax: Axes | None) -> Figure:
    """The rows' lowest and highest voltages: against time, or without a step as dots."""
    rows = np.arange(len(found.status))
    unit, seconds = ("days", 86400) if len(rows) * step_s > 4 * 86400 else ("hours", 3600)
    x, xlabel = ((rows + 1) * step_s / seconds, f"Time ({unit})") if step_s else (rows, "Row")
    figure, ax = canvas(
        ax, title=f"{feeder.name}: lowest and highest voltage", xlabel=xlabel, ylabel="Voltage (p.u.)"
    )
    if not found.converged.any():
        leave_empty(ax, _UNSOLVED)
        return figure
    style: dict[str, Any] = {"linewidth": 0.6 if len(rows) > 500 else 1.3, "markersize": dot_size(len(rows))}
    for values, colour, label in ((found.max_vm_pu, ORANGE, "highest"), (found.min_vm_pu, BLUE, "lowest")):
        ax.plot(x, values, "-" if step_s and len(rows) > 1 else "o", color=colour, label=label, **style)
    if not found.converged.all():
        failed = x[~found.converged]
        ax.plot(
            failed, 0.02 + 0 * failed, "|", color=RED, transform=ax.get_xaxis_transform(), label="not solved"
        )
    _draw_limits(ax, np.array([feeder.vm_min_pu, feeder.vm_max_pu]))
    legend(ax)
    return figure


def voltage_map(feeder: Feeder, vm_pu: Floats, ax: Axes | None) -> Figure:
    from matplotlib.colors import CenteredNorm

    low, high = (np.full(len(feeder.bus_names), np.nan) for _ in range(2))
    for pick, side in ((np.fmin, low), (np.fmax, high)):
        pick.at(side, feeder.node_bus[feeder.is_phase], vm_pu[feeder.is_phase])
    values = np.where(1 - low > high - 1, low, high)
    norm = CenteredNorm(1, np.fmax.reduce(abs(values - 1), initial=0.05))
    return _map(
        feeder, values, "voltage", "Phase farthest from nominal (p.u.)", ax, cmap="coolwarm", norm=norm
    )


def capacities(feeder: Feeder, buses: Ints, p_mw: Floats, limits: Any, ax: Axes | None) -> Figure:
    """`buses` has each place's row. On the map, a bus shows the least of its places."""
    from matplotlib.colors import LogNorm

    shown = np.isfinite(p_mw)
    spans_decades = shown.any() and 0 < 10 * p_mw[shown].min() < p_mw[shown].max()
    if has_map(feeder):
        values = np.full(len(feeder.bus_names), np.nan)
        np.fmin.at(values, buses[shown], p_mw[shown])
        norm = LogNorm() if spans_decades else None
        return _map(feeder, values, "hosting capacity", "MW", ax, cmap="viridis", norm=norm)
    figure, ax = canvas(
        ax, title=f"{feeder.name}: hosting capacity", xlabel=_distance_label(feeder), ylabel="MW"
    )
    if not shown.any():
        leave_empty(ax, "No place has a limit to draw.")
        return figure
    for limit, colour in _LIMIT_COLOURS.items():
        if (own := shown & (limits == limit)).any():
            ax.plot(
                feeder.bus_distance[buses[own]],
                p_mw[own],
                "o",
                color=colour,
                markersize=dot_size(len(p_mw)),
                label=limit,
            )
    ax.set_yscale("log" if spans_decades else "linear")
    legend(ax)
    return figure


def _map(feeder: Feeder, values: Floats, subject: str, scale: str, ax: Axes | None, **colours: Any) -> Figure:
    from matplotlib.collections import LineCollection

    figure, ax = canvas(ax, title=f"{feeder.name}: {subject}", xlabel="", ylabel="")
    shown = np.isfinite(values) & np.isfinite(feeder.bus_xy).all(axis=1)
    if not has_map(feeder) or not shown.any():
        leave_empty(
            ax, "There is nothing to draw." if has_map(feeder) else "The script gives no coordinates."
        )
        return figure
    ax.add_collection(
        LineCollection(list(feeder.bus_xy[feeder.branch_buses]), colors=GREY, linewidths=0.7, zorder=1)
    )
    x, y = feeder.bus_xy[shown].T
    dots = ax.scatter(
        x, y, (2 * dot_size(shown.sum())) ** 2, values[shown], linewidths=0, zorder=2, **colours
    )
    x, y = feeder.bus_xy[feeder.node_bus[feeder.circuit.source_current != 0]].T
    ax.plot(x, y, "ks", markersize=7, markerfacecolor="none")
    figure.colorbar(dots, ax=ax, label=scale, shrink=0.8, format="%g")
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return figure


def _distance_label(feeder: Feeder) -> str:
    return f"Distance from the source ({feeder.distance_unit})"


def _draw_limits(ax: Axes, limits: Floats) -> None:
    """Unless the nodes have many different ones."""
    levels = np.unique(limits[abs(limits - 1) < 0.35])
    for place, level in enumerate(levels if len(levels) <= 4 else ()):
        ax.axhline(level, color=GREY, linewidth=0.9, label=None if place else "limits")
