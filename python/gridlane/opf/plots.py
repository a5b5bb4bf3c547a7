"""Plots of a dispatch."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._base.types import Bools, Floats
from gridlane._study import plotting as style
from gridlane._study.drawing import Colouring, Mark, View, draw_network, view_of
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.names import branch_name, bus_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MARKERS = 300


def plot_by_bus(
    net: Network,
    ax: Axes | None,
    values: Floats,
    subject: str,
    ylabel: str,
    label: str = "",
    *,
    linear: Floats | None = None,
    limits: bool = False,
) -> Figure:
    """With a legend if the values have a `label`."""
    figure, ax = style.canvas(ax, title=f"{net.name}: {subject} at the dispatch", xlabel="Bus", ylabel=ylabel)
    if np.isnan(values).all():
        style.leave_empty(ax, "No feasible dispatch")
        return figure
    marker = "o" if len(values) <= _MOST_MARKERS else ""
    ax.plot(values, color=style.BLUE, marker=marker, markersize=3, linewidth=1, label=label)
    ax.ticklabel_format(axis="y", useOffset=False)
    if linear is not None:
        ax.plot(linear, "--", color=style.ORANGE, linewidth=1, label="linear estimate")
    if limits:
        style.draw_limits(ax, net.bus[:, col.VMIN], net.bus[:, col.VMAX])
    if label:
        style.legend(ax)
    style.label_buses(ax, net.bus_ids)
    return figure


def price_view(net: Network, prices: Floats, shadow_prices: Floats) -> View:
    """The whole network, or the neighbourhood of the costliest rating or else of the highest price."""
    if (shadow_prices > 0).any():
        branch = np.nanargmax(shadow_prices)
        return view_of(net, net.from_bus_rows[branch], f"{branch_name(net, branch)}, the costliest rating")
    row = int(np.argmax(np.nan_to_num(prices, nan=-np.inf)))
    return view_of(net, row, f"{bus_name(net, row)}, the highest price")


def draw_prices(
    net: Network,
    ax: Axes | None,
    prices: Floats,
    shadow_prices: Floats,
    *,
    label: str,
    power: Floats,
    at_voltage_limit: Bools,
    binding_after_outage: Bools,
) -> Figure:
    view, congested = price_view(net, prices, shadow_prices), shadow_prices > 0
    return draw_network(
        net,
        view,
        ax,
        title=f"{net.name}: nodal prices, {view.subject}",
        buses=Colouring(prices, label, missing="no price"),
        power=np.nan_to_num(power),
        bus_marks=[Mark("at a voltage limit", at_voltage_limit)],
        branch_marks=[
            Mark("at its rating", congested),
            Mark("binds after an outage", binding_after_outage, style.PURPLE),
        ],
    )
