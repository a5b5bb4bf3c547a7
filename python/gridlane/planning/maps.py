"""The map under every plot of an area: its corridors and nodes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from gridlane._base.memory import require_memory
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELLED, _LAYOUT_SWEEPS = 80, 150


class Sites(NamedTuple):
    names: Sequence[object]
    is_substation: Bools
    points: Floats
    corridor_ends: Ints


class Map:
    def __init__(self, sites: Sites, ax: Axes | None, title: str, unserved: Bools | None = None) -> None:
        self.sites = sites
        self.figure, self.ax = plotting.canvas(ax, title=title, xlabel="", ylabel="")
        if ax is None:
            self.figure.set_size_inches(10, 6)
        self.ax.set_aspect("equal", adjustable="datalim")
        self.ax.set_axis_off()
        self.lines(slice(None), color=plotting.GREY, linewidth=0.6, label="Corridor")
        self._nodes(np.zeros(len(sites.names), np.bool_) if unserved is None else unserved)

    def lines(self, corridors: Ints | slice, **style: Any) -> None:
        from matplotlib.collections import LineCollection

        segments = self.sites.points[self.sites.corridor_ends[corridors]]
        if len(segments):
            self.ax.add_collection(LineCollection(list(segments), zorder=1, capstyle="round", **style))

    def open_points(self, corridors: Ints) -> None:
        if len(corridors):
            x, y = self.sites.points[self.sites.corridor_ends[corridors]].mean(axis=1).T
            self.ax.scatter(
                x, y, s=130, c="black", marker="X", edgecolor="white", zorder=5, label="Open point"
            )

    def finish(self) -> Figure:
        self.ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
        return self.figure

    def _nodes(self, unserved: Bools) -> None:
        from matplotlib.patheffects import withStroke

        names, is_substation, points, _ = self.sites
        for shown, size, fill, marker, label in (
            (is_substation, 110, "black", "s", "Substation"),
            (~is_substation & ~unserved, 24, "black", "o", "Node"),
            (unserved, 24, "white", "o", "Load that no feeder passes"),
        ):
            if shown.any():
                edge = "black" if fill == "white" else "white"
                x, y = points[shown].T
                self.ax.scatter(x, y, s=size, c=fill, marker=marker, edgecolor=edge, zorder=4, label=label)
        for name, point, bold in zip(names, points, is_substation, strict=True):
            if bold or len(names) <= _MOST_LABELLED:
                style: dict[str, Any] = {"fontsize": 9, "weight": "bold"} if bold else {"fontsize": 7}
                style["path_effects"] = [withStroke(linewidth=2, foreground="white")]
                self.ax.annotate(
                    plotting.plain(name), point, (6, 6), textcoords="offset points", zorder=6, **style
                )


def layout(lengths: sparse.csr_array) -> Floats:
    """Points whose distances follow the corridors: classical scaling, then stress majorisation."""
    count = int(lengths.shape[0])
    require_memory(f"laying out {count:,} nodes", 80 * count**2, "give the nodes the columns x and y")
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
