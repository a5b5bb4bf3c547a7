"""A recording and its scores, with the findings marked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane._study.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, canvas, leave_empty, legend
from gridlane.detection.findings import Disturbance, OutageEvent
from gridlane.detection.stream.history import mean_of_known, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CHANNEL_COLOURS = BLUE, PURPLE, SKY, "black"
_MOST_CHANNELS, _MOST_FRAMES_RANKED = 24, 2000
_MOST_LABELS = 12
_LEAST_LABEL_GAP = 0.045  # of the axis


class Marker(NamedTuple):
    time_s: float
    text: str
    group: str


_STYLES = {"trip": (RED, "-"), "reclosing": (GREEN, "-"), "disturbance": (ORANGE, "--")}


def markers_of(findings: Sequence[OutageEvent | Disturbance], rate_hz: float) -> list[Marker]:
    markers = []
    for item in findings:
        if isinstance(item, Disturbance):
            markers.append(Marker(item.time_s, item.title, "disturbance"))
            continue
        lines = " + ".join(f"{start}-{end}" for start, end in item.buses)
        verb, group = ("opens", "trip") if item.kind == "trip" else ("closes", "reclosing")
        markers.append(
            Marker(item.onset_frame / rate_hz, f"{lines} {verb}{'?' * bool(item.indistinguishable)}", group)
        )
    return sorted(markers)


def draw_channels(
    ax: Axes | None, times_s: Floats, values: Floats, buses: Ints, *, title: str, ylabel: str
) -> tuple[Figure, Axes]:
    figure, ax = canvas(ax, title=title, xlabel="Time (s)", ylabel=ylabel)
    if not np.isfinite(values).any():
        leave_empty(ax, "No readings")
        return figure, ax
    named = min(len(_CHANNEL_COLOURS), len(buses))
    for channel, colour in enumerate(_CHANNEL_COLOURS[:named]):
        ax.plot(
            times_s, values[:, channel], color=colour, linewidth=1, zorder=2.1, label=f"bus {buses[channel]}"
        )
    if len(buses) > named:
        ax.plot(times_s, values[:, named:], color=GREY, linewidth=0.6, alpha=0.5)[0].set_label("other PMUs")
    ax.margins(x=0.01)
    return figure, ax


def draw_scores(
    ax: Axes, times_s: Floats, scores: Floats, threshold: float, events: Sequence[OutageEvent], *, title: str
) -> None:
    canvas(ax, title=title, xlabel="Time (s)", ylabel="Score")
    ax.plot(times_s, scores, color=BLUE, linewidth=0.8, label="highest of any line;\nnot computed in swings")
    reported = [event.score for event in events]
    if events:
        ax.plot(
            [event.time_s for event in events],
            reported,
            "o",
            color="black",
            markersize=4,
            label="of an event",
        )
    ax.axhline(threshold, color=GREY, linestyle="--", label="threshold")
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(0, 4 * np.nanmax([*reported, np.nanmax(scores, initial=2 * threshold)]))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    legend(ax)
    ax.update_datalim(np.column_stack([times_s, np.zeros(len(times_s))]))
    ax.margins(x=0.01)


def mark(ax: Axes, markers: Sequence[Marker], *, labelled: bool) -> None:
    """Labels stand above the axes, and move apart where their moments are close."""
    for group, (colour, style) in _STYLES.items():
        if times := [marker.time_s for marker in markers if marker.group == group]:
            height = ax.get_xaxis_transform()
            lines = ax.vlines(times, 0, 1, colour, transform=height, linewidth=1, zorder=1.9, label=group)
            lines.set(linestyle=style)
    if not labelled:
        return
    if ax.get_legend_handles_labels()[0]:
        legend(ax)
    shown = sorted(sorted(markers, key=lambda marker: marker.group == "disturbance")[:_MOST_LABELS])
    (left, right), place = ax.get_xlim(), -1.0
    for marker in shown:
        place = max((marker.time_s - left) / (right - left), place + _LEAST_LABEL_GAP)
        ax.annotate(
            marker.text,
            (place, 1),
            (0, 3),
            xycoords="axes fraction",
            textcoords="offset points",
            color=_STYLES[marker.group][0],
            fontsize=8.5,
            rotation=30,
            rotation_mode="anchor",
        )
    if shown:
        ax.set_title(
            ax.get_title("left"),
            loc="left",
            fontsize=11,
            pad=12 + 2.3 * max(len(marker.text) for marker in shown),
        )


@dataclass(frozen=True, eq=False)
class Traces:
    """The few channels of a recording that are kept for its plot."""

    buses: Ints
    """The buses that the findings name come first, then those that move the most."""
    angles_deg: Floats
    """The change since the first reading, without the rotation that all share."""
    vm_pu: Floats | None


def traces_of(
    angles: Floats, to_radians: float, vm_pu: Floats | None, buses: Ints, named: Sequence[int]
) -> Traces:
    every = max(1, len(angles) // _MOST_FRAMES_RANKED)
    movement = np.nan_to_num(abs(_changes(angles[::every] * to_radians))).max(0, initial=0)
    order = np.lexsort((-movement, ~np.isin(buses, named)))
    # Some quiet channels are kept too: they show the usual movement, and fix the common rotation.
    loud, rest = np.split(order, [_MOST_CHANNELS // 2])
    kept = np.concatenate([loud, rest[:: max(1, -(-len(rest) // (_MOST_CHANNELS // 2)))]])
    magnitudes = (
        None
        if vm_pu is None
        else np.where((vm_pu[:, kept] > 0) & (vm_pu[:, kept] < 2), vm_pu[:, kept], np.nan)
    )
    if magnitudes is not None and np.isnan(magnitudes).all():
        magnitudes = None
    return Traces(buses[kept], np.degrees(_changes(angles[:, kept] * to_radians)), magnitudes)


def _changes(angles: Floats) -> Floats:
    read = abs(angles) < 1e9
    if not read.any():
        return np.full(angles.shape, np.nan)
    angles = np.where(read, angles, np.nan)
    relative = angles - angles[:, [read.sum(0).argmax()]]
    changes = wrapped(relative - relative[np.isfinite(relative).argmax(0), np.arange(angles.shape[1])])
    # The common rotation is each frame's interquartile mean: smoother than the median, and as robust.
    completed = np.sort(np.where(np.isnan(changes), mean_of_known(changes, 1)[:, None], changes), axis=1)
    quarter = angles.shape[1] // 4
    return changes - completed[:, quarter : angles.shape[1] - quarter].mean(1, keepdims=True)
