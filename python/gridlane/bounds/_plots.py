"""Bands of voltage along the buses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._base.types import Floats
from gridlane._study.plotting import canvas
from gridlane.bounds.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def profile(ax: Axes | None, problem: Problem, title: str) -> tuple[Figure, Axes]:
    return canvas(ax, title=f"{problem.network.name}: {title}", xlabel="Bus", ylabel="Voltage (p.u.)")


def _steps(count: int) -> Floats:
    return np.repeat(np.arange(count + 1) - 0.5, 2)[1:-1]


def band(ax: Axes, low: Floats, high: Floats, colour: str, label: str) -> None:
    if np.isfinite(low).any():
        steps = _steps(len(low))
        ax.fill_between(steps, low.repeat(2), high.repeat(2), color=colour, alpha=0.35, lw=0, label=label)


def outline(ax: Axes, low: Floats, high: Floats, colour: str, label: str, width: float) -> None:
    """The two edges of a band, as a dash at each bus."""
    places = np.arange(len(low))
    if np.isfinite(low).any():
        ax.hlines(
            np.r_[low, high],
            np.tile(places - 0.5, 2),
            np.tile(places + 0.5, 2),
            colour,
            lw=width,
            label=label,
        )
