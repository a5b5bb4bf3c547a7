"""Buses and branches on a page, with a key."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from gridlane._base.types import Bools, Floats
from gridlane._study.drawing.layout import View
from gridlane._study.plotting import GREY, plain
from gridlane.network import Network

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INK, _ALARM, _NO_VALUE, _EDGE, _WIRE = "#1C2530", "#C1121F", "#D5D9DE", "#56616E", "#B3BDC8"
_RISING = ("#FBF3C4", "#BFE3B4", "#6CC5BE", "#4A9BD4")  # light enough for dark numbers on top
_WIDTH, _KEY_HEIGHT = 11.0, 0.75  # inches
_BORDER = 0.55  # branches
_PARALLEL_GAP = 0.09


class Colouring(NamedTuple):
    values: Floats
    """One per bus or per branch of the whole network. NaN is grey."""
    label: str
    colours: tuple[str, ...] = _RISING
    span: tuple[float, float] | None = None
    """The values of the first and the last colour; by default the least and the greatest in view."""
    missing: str = ""
    """What NaN at a bus means, for the key."""
    logarithmic: bool = False


class Mark(NamedTuple):
    """A ring round some buses, or a bold line along some branches."""

    label: str
    where: Bools
    colour: str = _ALARM


def _extent(view: View) -> Floats:
    return np.ptp(view.points, axis=0) + 2 * _BORDER


def _inches_per_branch(view: View) -> float:
    width, height = _extent(view)
    return float(min(_WIDTH / width, (4.2 if len(view.buses) <= 40 else 6.4) / height, 1.0))


def size_inches(view: View) -> tuple[float, float]:
    return _WIDTH, max(_inches_per_branch(view) * _extent(view)[1], 1.5) + _KEY_HEIGHT


def draw_network(
    net: Network,
    view: View,
    ax: Axes | None = None,
    *,
    title: str = "",
    buses: Colouring | None = None,
    branches: Colouring | None = None,
    power: Floats | None = None,
    bus_marks: Sequence[Mark] = (),
    branch_marks: Sequence[Mark] = (),
) -> Figure:
    """Draw `view`, on a new figure unless `ax` is given. `power`, per branch, sets the lines' widths."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=size_inches(view), layout="constrained")
    figure = cast("Figure", ax.figure)
    ax.set_title(plain(title), loc="left", fontsize=11)
    branch_scale, branch_keys = _branches(net, view, ax, branches, power, branch_marks)
    bus_scale, bus_keys = _buses(net, view, ax, buses, bus_marks)

    low, high = view.points.min(axis=0) - _BORDER, view.points.max(axis=0) + _BORDER
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    # The key keeps its size in inches, under axes of any height.
    inch = 1 / max(figure.get_figheight() * ax.get_position().height, 1)
    for place, (scale, colouring) in enumerate(filter(None, (bus_scale, branch_scale))):
        bar = figure.colorbar(
            scale,
            cax=ax.inset_axes((0.02 + 0.25 * place, -0.3 * inch, 0.21, 0.09 * inch)),
            orientation="horizontal",
        )
        bar.ax.set_title(plain(colouring.label), fontsize=8.5, loc="left", pad=4, color=_INK)
        bar.ax.tick_params(labelsize=8, length=2, color=GREY)
        bar.ax.spines[:].set_visible(False)
        _place_ticks(bar.ax, colouring)
    handles = [*bus_keys, *branch_keys]
    ax.legend(
        handles=handles,
        loc="upper right",
        bbox_to_anchor=(1, 0),
        ncols=2 if len(handles) == 4 else 3,
        frameon=False,
        fontsize=8.5,
    )
    return figure


def _place_ticks(bar: Axes, colouring: Colouring) -> None:
    from matplotlib.ticker import LogLocator, NullLocator

    if not colouring.logarithmic:
        bar.locator_params(nbins=5)
        return
    low, high = bar.get_xlim()
    bar.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 200 * low else (1, 2, 5)))
    bar.xaxis.set_minor_locator(NullLocator())
    bar.xaxis.set_major_formatter("{x:g}")


def _colours(colouring: Colouring | None, rows: Any, otherwise: str) -> tuple[Any, Any]:
    """A colour for each row, and the scale for the key, if any row has a value."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, to_rgba_array

    if colouring is None or not np.isfinite(colouring.values[rows]).any():
        return to_rgba_array([otherwise] * len(rows)), None
    values = colouring.values[rows]
    known = values[np.isfinite(values) & ((values > 0) | (not colouring.logarithmic))]
    low, high = colouring.span or ((known.min(), known.max()) if len(known) else (1, 1))
    if high - low <= 1e-6 * abs(high):  # equal values would show their rounding errors
        low, high = low - 0.1 * abs(low), high + (0.1 * abs(high) or 1)
    colour_map = LinearSegmentedColormap.from_list("", [*colouring.colours]).with_extremes(bad=otherwise)
    scale = ScalarMappable((LogNorm if colouring.logarithmic else Normalize)(low, high), colour_map)
    return scale.to_rgba(values.clip(low, high)), (scale, colouring)


def _key(label: str, **style: Any) -> Any:
    from matplotlib.lines import Line2D

    usual: dict[str, Any] = {"linestyle": "", "ms": 8, "mfc": "white", "mec": _INK}
    return Line2D([], [], label=plain(label), **usual | style)


def _buses(
    net: Network, view: View, ax: Axes, colouring: Colouring | None, marks: Sequence[Mark]
) -> tuple[Any, list[Any]]:
    diameter = float(np.clip(72 * 0.56 * _inches_per_branch(view), 8, 23))  # points
    if not view.numbered:
        diameter = float(np.clip(170 / np.sqrt(len(view.buses)), 3, 10))
    faces, scale = _colours(colouring, view.buses, _NO_VALUE)
    keys = [_key("bus", marker="o"), _key("with a generator", marker="s")]
    edges = np.full(len(view.buses), _EDGE, dtype=object)
    for mark in marks:
        if mark.where[view.buses].any():
            edges[mark.where[view.buses]] = mark.colour
            keys.append(_key(mark.label, marker="o", mec=mark.colour, mew=2))
    if colouring is not None and colouring.missing and np.isnan(colouring.values[view.buses]).any():
        keys.append(_key(colouring.missing, marker="o", mfc=_NO_VALUE))

    generating = np.isin(view.buses, net.gen_bus_rows[net.gen_in_service])
    for shown, marker, size in ((~generating, "o", diameter), (generating, "s", 0.92 * diameter)):
        ax.scatter(
            view.points[shown, 0],
            view.points[shown, 1],
            s=size**2,
            marker=marker,
            facecolors=faces[shown],
            edgecolors=edges[shown].tolist(),
            linewidths=(np.where(edges[shown] == _EDGE, 0.7, 2.4) * (1 if view.numbered else 0.6)).tolist(),
            zorder=3,
            clip_on=False,
        )
    if view.numbered:
        _number_buses(net, view, ax, diameter)
    return scale, keys


def _number_buses(net: Network, view: View, ax: Axes, diameter: float) -> None:
    labels = [str(bus) for bus in net.bus_ids[view.buses]]
    fitting = min(1.38 * diameter / max(map(len, labels)), 0.56 * diameter, 9)
    inside = fitting >= 5.5
    for label, (x, y) in zip(labels, view.points, strict=True):
        ax.annotate(
            label,
            (x, y),
            (0, -0.5 if inside else 0.5 * diameter + 4.5),
            textcoords="offset points",
            fontsize=fitting if inside else 6.5,
            ha="center",
            va="center",
            color=_INK,
            zorder=4,
            in_layout=False,
        )


def _branches(
    net: Network,
    view: View,
    ax: Axes,
    colouring: Colouring | None,
    power: Floats | None,
    marks: Sequence[Mark],
) -> tuple[Any, list[Any]]:
    from matplotlib.collections import LineCollection

    place = np.full(len(net.bus), -1)
    place[view.buses] = np.arange(len(view.buses))
    ends = np.sort([place[net.from_bus_rows], place[net.to_bus_rows]], axis=0).T
    rows = np.flatnonzero(net.branch_in_service & (ends[:, 0] >= 0) & (ends[:, 0] != ends[:, 1]))
    paths = _paths(view, ends[rows])

    widths, keys = np.full(len(rows), 1.5 if view.numbered else 0.8), []
    if power is not None:
        size = np.nan_to_num(np.abs(power[rows]))
        widths = 1 + 3.5 * np.sqrt(size / (size.max(initial=0) or 1))
        keys.append(_key("wider: more power", linestyle="-", color="#8A9DB3", lw=3))
    colours, scale = _colours(colouring, rows, _WIRE)
    ax.add_collection(LineCollection(paths, colors=colours, linewidths=widths, joinstyle="round"))
    for mark in marks:
        if len(marked := np.flatnonzero(mark.where[rows])):
            lines = [paths[k] for k in marked]
            ax.add_collection(LineCollection(lines, colors=mark.colour, linewidths=widths[marked] + 1.5))
            keys.append(_key(mark.label, linestyle="-", color=mark.colour, lw=3))
    return scale, keys


def _paths(view: View, ends: Any) -> list[Floats]:
    """A line for each pair of ends. Parallel branches run side by side."""
    paths = []
    for index, pair in enumerate(ends):
        start, end = sorted(view.points[pair], key=lambda point: point[0])
        twins = np.flatnonzero((ends == pair).all(axis=1))
        across = np.array([start[1] - end[1], end[0] - start[0]]) / max(np.hypot(*(end - start)), 1e-9)
        shift = _PARALLEL_GAP * (np.searchsorted(twins, index) - (len(twins) - 1) / 2) * across
        paths.append(np.array([start, (start[0], end[1]), end] if view.feeder else [start, end]) + shift)
    return paths
