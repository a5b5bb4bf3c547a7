"""The grid, with buses coloured by voltage and branches by loading."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gridlane._plotting import GREY
from gridlane._types import Floats
from gridlane.flow import PowerFlow
from gridlane.report.layout import View
from gridlane.report.limits import outside_limits, overloaded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INK, _ALARM, _DEAD = "#1C2530", "#C1121F", "#D5D9DE"
_VOLTAGE_COLOURS = ("#E8743B", "#F8C291", "#F7F7F2", "#A9D2EE", "#4A9BD4")
_LOADING_COLOURS = ("#B3BDC8", "#8A9DB3", "#7B6FB0", "#5B1A78")
_WIDTH, _KEY_HEIGHT = 11.0, 0.75  # inches
_BORDER = 0.55  # branches
_PARALLEL_GAP = 0.09


def _extent(view: View) -> Floats:
    return np.ptp(view.points, axis=0) + 2 * _BORDER


def _inches_per_branch(view: View) -> float:
    width, height = _extent(view)
    return float(min(_WIDTH / width, (4.2 if len(view.buses) <= 40 else 6.4) / height, 1.0))


def size_inches(view: View) -> tuple[float, float]:
    return _WIDTH, max(_inches_per_branch(view) * _extent(view)[1], 1.5) + _KEY_HEIGHT


def draw(flow: PowerFlow, view: View, ax: Axes) -> Figure:
    figure = cast("Figure", ax.figure)
    diameter = float(np.clip(72 * 0.56 * _inches_per_branch(view), 8, 23))  # points
    scales, keys = zip(_branches(flow, view, ax), _buses(flow, view, ax, diameter), strict=True)

    low, high = view.points.min(axis=0) - _BORDER, view.points.max(axis=0) + _BORDER
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    # The key keeps its size in inches, under axes of any height.
    inch = 1 / max(figure.get_figheight() * ax.get_position().height, 1)
    for place, (scale, label) in enumerate(scale for scale in scales[::-1] if scale):
        bar = figure.colorbar(
            scale,
            cax=ax.inset_axes((0.02 + 0.25 * place, -0.3 * inch, 0.21, 0.09 * inch)),
            orientation="horizontal",
        )
        bar.ax.set_title(label, fontsize=8.5, loc="left", pad=4, color=_INK)
        bar.ax.tick_params(labelsize=8, length=2, color=GREY)
        bar.ax.locator_params(nbins=5)
        bar.ax.spines[:].set_visible(False)
    handles = [*keys[1], *keys[0]]
    ax.legend(
        handles=handles,
        loc="upper right",
        bbox_to_anchor=(1, 0),
        ncols=2 if len(handles) > 3 else 3,
        frameon=False,
        fontsize=8.5,
    )
    return figure


def _scale(colours: tuple[str, ...], low: float, high: float, missing: str) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    colour_map = LinearSegmentedColormap.from_list("", colours).with_extremes(bad=missing)
    return ScalarMappable(Normalize(low, high), colour_map)


def _key(label: str, **style: Any) -> Any:
    from matplotlib.lines import Line2D

    usual: dict[str, Any] = {"linestyle": "", "ms": 8, "mfc": "white", "mec": _INK}
    return Line2D([], [], label=label, **usual | style)


def _buses(flow: PowerFlow, view: View, ax: Axes, diameter: float) -> tuple[Any, list[Any]]:
    net, vm = flow.network, flow.vm_pu[view.buses]
    reach = float(np.clip(np.ceil(50 * np.fmax.reduce(np.abs(vm - 1), initial=0)) / 50, 0.04, 0.2))
    scale = _scale(_VOLTAGE_COLOURS, 1 - reach, 1 + reach, _DEAD)
    generating = np.isin(view.buses, net.gen_bus_rows[net.gen_in_service])
    if flow.converged:
        alarm, reason = outside_limits(flow)[view.buses], "outside its limits"
    else:
        alarm, reason = np.isin(net.bus_ids[view.buses], flow.diagnosis.worst_buses), "large mismatch"
    for shown, marker, size in ((~generating, "o", diameter), (generating, "s", 0.92 * diameter)):
        ax.scatter(
            view.points[shown, 0],
            view.points[shown, 1],
            s=size**2,
            marker=marker,
            facecolors=scale.to_rgba(vm[shown]),
            edgecolors=np.where(alarm[shown], _ALARM, "#56616E").tolist(),
            linewidths=np.where(alarm[shown], 2.4, 0.7).tolist(),
            zorder=3,
            clip_on=False,
        )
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

    keys = [_key("bus", marker="o"), _key("with a generator", marker="s")]
    if alarm.any():
        keys.append(_key(reason, marker="o", mec=_ALARM, mew=2))
    if not flow.energized[view.buses].all():
        keys.append(_key("without supply", marker="o", mfc=_DEAD))
    return (scale, "Bus voltage (p.u.)") if flow.converged else None, keys


def _branches(flow: PowerFlow, view: View, ax: Axes) -> tuple[Any, list[Any]]:
    from matplotlib.collections import LineCollection

    net = flow.network
    place = np.full(len(net.bus), -1)
    place[view.buses] = np.arange(len(view.buses))
    ends = np.sort([place[net.from_bus_rows], place[net.to_bus_rows]], axis=0).T
    rows = np.flatnonzero(net.branch_in_service & (ends[:, 0] >= 0) & (ends[:, 0] != ends[:, 1]))
    paths = _paths(view, ends[rows])

    power = np.nan_to_num(np.hypot(flow.p_from_mw, flow.q_from_mvar)[rows])
    widths = 1 + 3.5 * np.sqrt(power / (power.max(initial=0) or 1))
    scale, loading, alarm = (
        _scale(_LOADING_COLOURS, 0, 100, _LOADING_COLOURS[0]),
        flow.loading[rows],
        overloaded(flow)[rows],
    )
    colours = scale.to_rgba(100 * loading)
    ax.add_collection(LineCollection(paths, colors=colours, linewidths=widths, joinstyle="round"))
    keys = (
        [_key("wider: more power", linestyle="-", color=_LOADING_COLOURS[1], lw=3)] if flow.converged else []
    )
    if alarm.any():
        broken = [paths[k] for k in np.flatnonzero(alarm)]
        ax.add_collection(LineCollection(broken, colors=_ALARM, linewidths=widths[alarm] + 1.5))
        keys.append(_key("overloaded", linestyle="-", color=_ALARM, lw=3))
    return (scale, "Branch loading (%)") if np.isfinite(loading).any() else None, keys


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
