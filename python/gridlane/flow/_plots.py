"""Plots of power flows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._plotting import BLUE, GREY, ORANGE, RED, canvas, label_buses
from gridlane.network import Network
from gridlane.network import columns as col

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gridlane.flow import Batch, DcPowerFlow, PowerFlow


def dot_size(count: int) -> float:
    return float(np.clip(40 / np.sqrt(max(count, 1)), 1.2, 5))


def profile_canvas(ax: Axes | None, net: Network, title: str) -> tuple[Figure, Axes]:
    """Axes of voltage against bus, with each bus's limits drawn where they are anywhere near 1 p.u."""
    figure, ax = canvas(ax, title=f"{net.name}: {title}", xlabel="Bus", ylabel="Voltage (p.u.)")
    label_buses(ax, net.bus_ids)
    for column, label in ((col.VMIN, "limits"), (col.VMAX, None)):
        limit = np.where(np.abs(net.bus[:, column] - 1) < 0.3, net.bus[:, column], np.nan)
        ax.plot(limit, drawstyle="steps-mid", color=GREY, linewidth=0.8, label=label)
    return figure, ax


def plot_profile(flow: PowerFlow, ax: Axes | None) -> Figure:
    net = flow.network
    figure, ax = profile_canvas(ax, net, "voltage profile" if flow.converged else "no solution")
    outside = (flow.vm_pu < net.bus[:, col.VMIN] - 1e-6) | (flow.vm_pu > net.bus[:, col.VMAX] + 1e-6)
    for shown, colour, label in ((~outside, BLUE, "within limits"), (outside, RED, "outside")):
        if shown.any():
            ax.plot(
                np.flatnonzero(shown),
                flow.vm_pu[shown],
                "o",
                ms=dot_size(len(shown)),
                color=colour,
                label=label,
            )
    ax.legend(fontsize=9)
    return figure


def plot_batch(batch: Batch, ax: Axes | None) -> Figure:
    net = batch.network
    if batch.voltage is None or not batch.converged.any():
        figure, ax = canvas(
            ax, title=f"{net.name}: voltage range per scenario", xlabel="Row", ylabel="Voltage (p.u.)"
        )
        for values, colour, label in (
            (batch.max_vm_pu, ORANGE, "highest"),
            (batch.min_vm_pu, BLUE, "lowest"),
        ):
            ax.plot(values, "o", ms=dot_size(len(batch)), color=colour, label=label, rasterized=True)
    else:
        figure, ax = profile_canvas(ax, net, f"voltage profile of {batch.converged.sum():,} scenarios")
        vm = batch.vm_pu[batch.converged]
        ax.vlines(
            np.arange(len(net.bus)), vm.min(axis=0), vm.max(axis=0), color=BLUE, alpha=0.5, label="range"
        )
        ax.plot(vm.mean(axis=0), "o", ms=0.7 * dot_size(len(net.bus)), color=BLUE, label="mean")
    ax.legend(fontsize=9)
    return figure


def plot_angles(flow: DcPowerFlow, ax: Axes | None) -> Figure:
    figure, ax = canvas(ax, title=f"{flow.network.name}: DC angles", xlabel="Bus", ylabel="Angle (degrees)")
    label_buses(ax, flow.network.bus_ids)
    ax.plot(flow.va_deg, "o", ms=dot_size(len(flow.va_deg)), color=BLUE)
    return figure
