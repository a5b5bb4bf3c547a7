"""Plots of power flows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._base.status import Status
from gridlane._base.types import Floats
from gridlane._study.criteria import breaks, network_limits
from gridlane._study.outcomes import RowOutcomes
from gridlane._study.plotting import (
    BLUE,
    ORANGE,
    RED,
    canvas,
    count_along_x,
    dot_size,
    finish_profile,
    label_buses,
    leave_empty,
    legend,
)
from gridlane.flow.solution import Solution
from gridlane.network import Network
from gridlane.network import columns as col

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DOTS, _GROUPS = 20_000, 1000


def plot_profile(flow: Solution, ax: Axes | None) -> Figure:
    net = flow.network
    figure, ax = canvas(ax, title=f"{net.name}: voltage profile", xlabel="Bus", ylabel="Voltage (p.u.)")
    if not flow.converged:
        leave_empty(ax, f"No solution ({flow.status})")
        return figure
    limits = network_limits(net)
    outside = breaks(flow.vm_pu, limits.vm_min_pu, limits.vm_max_pu)
    size = dot_size(len(net.bus))
    for shown, colour, label in ((~outside, BLUE, "within limits"), (outside, RED, "outside")):
        if shown.any():
            ax.plot(np.flatnonzero(shown), flow.vm_pu[shown], "o", ms=size, color=colour, label=label)
    finish_profile(ax, net.bus_ids, net.bus[:, [col.VMIN, col.VMAX]].T)
    return figure


def _draw_rows(ax: Axes, values: Floats, colour: str, label: str) -> None:
    """A dot per row, or a range per group of rows: Ctrl-C cannot stop the drawing of a million dots."""
    if len(values) <= _MOST_DOTS:
        ax.plot(values, "o", ms=dot_size(len(values)), color=colour, label=label, rasterized=True)
        return
    edges = np.linspace(0, len(values), _GROUPS + 1).astype(np.int64)
    low, high = (extreme.reduceat(values, edges[:-1]).repeat(2) for extreme in (np.fmin, np.fmax))
    ax.fill_between(edges.repeat(2)[1:-1], low, high, color=colour, linewidth=1, label=label)


def plot_batch(batch: RowOutcomes, vm_pu: Floats | None, ax: Axes | None) -> Figure:
    net, rows, solved = batch.network, len(batch.status), np.count_nonzero(batch.converged)
    title = f"{net.name}: voltages in {rows:,} scenarios"
    title += f", {rows - solved:,} not solved" if solved < rows else ""
    xlabel = "Scenario (row)" if vm_pu is None else "Bus"
    figure, ax = canvas(ax, title=title, xlabel=xlabel, ylabel="Voltage (p.u.)")
    if not solved:
        leave_empty(ax, "No scenario was solved")
    elif vm_pu is None:
        for values, colour, label in (
            (batch.max_vm_pu, ORANGE, "highest bus"),
            (batch.min_vm_pu, BLUE, "lowest bus"),
        ):
            _draw_rows(ax, values, colour, label)
        count_along_x(ax)
        legend(ax)
    else:
        vm = vm_pu[batch.converged]
        ax.vlines(
            np.arange(len(net.bus)), vm.min(axis=0), vm.max(axis=0), color=BLUE, alpha=0.5, label="range"
        )
        ax.plot(vm.mean(axis=0), "o", ms=0.7 * dot_size(len(net.bus)), color=BLUE, label="mean")
        finish_profile(ax, net.bus_ids, net.bus[:, [col.VMIN, col.VMAX]].T)
    return figure


def plot_angles(net: Network, status: Status, va_deg: Floats, ax: Axes | None) -> Figure:
    figure, ax = canvas(ax, title=f"{net.name}: DC angles", xlabel="Bus", ylabel="Angle (degrees)")
    if status.converged:
        ax.plot(va_deg, "o", ms=dot_size(len(va_deg)), color=BLUE)
        label_buses(ax, net.bus_ids)
    else:
        leave_empty(ax, f"No solution ({status})")
    return figure
