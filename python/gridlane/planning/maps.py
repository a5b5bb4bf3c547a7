"""Maps of an area, of a flow over it, and of a plan."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from scipy.sparse.csgraph import shortest_path

from gridlane import _plotting
from gridlane._types import Bools, Floats
from gridlane.planning.area import Area, chain, graph

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gridlane.planning.plan import FeederPlan
    from gridlane.planning.transfer import MinimumLossFlow

_COLOURS = _plotting.BLUE, _plotting.ORANGE, _plotting.GREEN, _plotting.PURPLE, _plotting.SKY, _plotting.RED
_MOST_LABELLED, _LAYOUT_SWEEPS = 80, 150


def area_map(area: Area, ax: Axes | None) -> Figure:
    figure, ax, _ = _base_map(area, ax, area.name, np.zeros(len(area.nodes), bool))
    _legend(ax)
    return figure


def flow_map(flow: MinimumLossFlow, ax: Axes | None) -> Figure:
    figure, ax, place = _base_map(flow.area, ax, str(flow), np.zeros(len(flow.area.nodes), bool))
    widths = 9 * np.nan_to_num(np.abs(flow.flow_mw)) / flow.transfer_mw
    _lines(ax, place[flow.area.corridor_ends], color=_plotting.BLUE, linewidth=widths)
    if flow.converged:
        ax.plot([], [], color=_plotting.BLUE, linewidth=3, label="Flow (wider: more MW)")
    _legend(ax)
    return figure


def plan_map(plan: FeederPlan, ax: Axes | None) -> Figure:
    area, feeders = plan.area, plan.feeders
    row = {node: position for position, node in enumerate(area.nodes)}
    unserved = np.isin(np.arange(len(area.nodes)), [row[node] for node in plan.unserved_nodes])
    figure, ax, place = _base_map(area, ax, f"Primary feeders of {area.name}", unserved)
    # Each feeder is thinner than those under it, so that all show where they share a corridor.
    widths = np.linspace(min(2 + 1.3 * len(feeders), 10), 2, len(feeders))
    for route, conductor, width, colour in zip(feeders.route, feeders.conductor, widths, cycle(_COLOURS)):
        label = _plotting.plain(f"Feeder {chain((route[0], route[-1]))}, {conductor}")
        points = place[[row[node] for node in route]]
        ax.plot(*points.T, color=colour, linewidth=width, solid_capstyle="round", label=label)
    if plan.open_points:
        x, y = place[[[row[node] for node in line] for line in plan.open_points]].mean(axis=1).T
        ax.scatter(x, y, s=130, c="black", marker="X", edgecolor="white", zorder=5, label="Open point")
    _legend(ax)
    return figure


def _base_map(area: Area, ax: Axes | None, title: str, unserved: Bools) -> tuple[Figure, Axes, Floats]:
    is_new = ax is None
    figure, ax = _plotting.canvas(ax, title=title, xlabel="", ylabel="")
    if is_new:
        figure.set_size_inches(10, 6)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    place = _layout(area) if area.coordinates is None else area.coordinates
    _lines(ax, place[area.corridor_ends], color=_plotting.GREY, linewidth=0.6, label="Corridor")
    for shown, size, fill, marker, label in (
        (area.is_substation, 110, "black", "s", "Substation"),
        (~area.is_substation & ~unserved, 24, "black", "o", "Node"),
        (unserved, 24, "white", "o", "Load that no feeder passes"),
    ):
        if shown.any():
            edge = "black" if fill == "white" else "white"
            x, y = place[shown].T
            ax.scatter(x, y, s=size, c=fill, marker=marker, edgecolor=edge, zorder=4, label=label)
    for node, point, is_substation in zip(area.nodes, place, area.is_substation, strict=True):
        if is_substation or len(area.nodes) <= _MOST_LABELLED:
            style: dict[str, Any] = {"fontsize": 9, "weight": "bold"} if is_substation else {"fontsize": 7}
            style["path_effects"] = [withStroke(linewidth=2, foreground="white")]
            ax.annotate(_plotting.plain(node), point, (6, 6), textcoords="offset points", zorder=6, **style)
    return figure, ax, place


def _lines(ax: Axes, segments: Floats, **style: Any) -> None:
    ax.add_collection(LineCollection(list(segments), zorder=1, **style))


def _legend(ax: Axes) -> None:
    ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def _layout(area: Area) -> Floats:
    """Points whose distances follow the corridors: classical scaling, then stress majorisation."""
    lengths = graph(area)
    lengths.data = lengths.data.clip(min=np.median(lengths.data) / 2)
    distance = shortest_path(lengths)
    squared = distance**2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1)[:, None] + squared.mean()
    spread, axes = np.linalg.eigh(-centred / 2)
    place = axes[:, :-3:-1] * np.sqrt(np.abs(spread[:-3:-1]))
    # Twins start on one point, and would never part without a nudge.
    place += np.random.default_rng(0).normal(0, lengths.data.min() / 100, place.shape)
    weight = np.divide(1, squared, where=squared > 0, out=np.zeros_like(squared))
    inverse = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + weight.mean())
    for _ in range(_LAYOUT_SWEEPS):
        point = place @ [1, 1j]
        pull = weight * distance / np.abs(point[:, None] - point).clip(min=1e-12)
        place = inverse @ (pull.sum(axis=1)[:, None] * place - pull @ place)
    return place
