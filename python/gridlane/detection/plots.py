"""A recording and its scores, with the findings marked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridlane._plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, canvas, leave_empty, legend
from gridlane._types import Floats, Ints
from gridlane.detection.events import Disturbance, OutageEvent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CHANNEL_COLOURS = BLUE, PURPLE, SKY, "black"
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
    ax.plot(times_s, scores, color=BLUE, linewidth=0.8, label="highest of any line;\nit rests in swings")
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
