"""Bounding ellipsoids, mapped through the linearised power flow onto a few magnitudes and angles.

For any positive shares p that sum to one, the ellipsoid sum(p u^2) <= 1 holds the box |u| <= 1 and passes
through its corners. Equal shares give the least volume. Shares in proportion to |c| make it reach exactly
as far along c as the box does. With gains G from u to the voltages, its image has the shape G inv(P) G'.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.arguments import floats
from gridlane._base.errors import InputError, listed
from gridlane._base.labels import Labels, aligned
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.access import labels_of
from gridlane._study.plotting import BLUE, GREEN, ORANGE, RED, SKY, canvas, legend
from gridlane._study.result import Result
from gridlane.bounds.problem import ANGLE, MAGNITUDE, Problem
from gridlane.bounds.sampling import Samples
from gridlane.bounds.uncertainty import Box
from gridlane.flow.injection import bus_rows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_LEAST_SHARE = 1e-10  # a share of zero would make the ellipsoid an endless cylinder
_THICKNESS = 1e-9  # of a flat ellipsoid, in p.u. or degrees, so that rounding stays inside
_ON_SURFACE = 1e-9
_MOST_POINTS = 5000
_OUTLINE_POINTS = 1441
_LEAST_SPAN = 2e-6  # of an axis, in p.u. or degrees: a held voltage is a line, not magnified rounding


def project(problem: Problem, buses: Any, angle_buses: Any, directions: Any) -> Projection:
    net, forecast = problem.network, problem.forecast
    magnitudes, angles = bus_rows(net, "buses", buses), bus_rows(net, "angle_buses", angle_buses)
    unknowns = np.concatenate([2 * magnitudes + MAGNITUDE, 2 * angles + ANGLE])
    if not len(unknowns):
        raise InputError("name at least one bus to project on")
    if (dead := ~forecast.energized[unknowns // 2]).any():
        raise InputError(f"bus {listed(net.bus_ids[unknowns[dead] // 2])} is not energized")
    gains = problem.gradients(unknowns)
    if np.isnan(gains).any():
        raise InputError("there is no projection: the Jacobian is singular at the forecast")
    gains[len(magnitudes) :] *= np.degrees(1)

    along = gains
    if directions is not None:
        directions = _along_axes("directions", directions, problem, unknowns)
        if directions.shape[1:] != unknowns.shape or not np.isfinite(directions).all():
            raise InputError(f"directions must be rows of {len(unknowns)} finite numbers, one for each axis")
        along = directions @ gains
    shares = np.ones((1, gains.shape[1]))
    if isinstance(problem.uncertainty, Box):
        totals = np.abs(along).sum(axis=1, keepdims=True)
        shares = np.vstack([shares, np.abs(along) / np.where(totals > 0, totals, 1) + _LEAST_SHARE])
        shares /= shares.sum(axis=1, keepdims=True)
    center = np.concatenate([forecast.vm_pu[magnitudes], forecast.va_deg[angles]])
    return Projection(center, gains, shares, unknowns, problem)


def _axis_names(problem: Problem, unknowns: Ints) -> list[str]:
    bus_ids, units = problem.network.bus_ids, ("va_deg", "vm_pu")
    return [f"{units[unknown % 2]} {bus_ids[unknown // 2]}" for unknown in unknowns]


def _along_axes(name: str, value: Any, problem: Problem, unknowns: Ints) -> Floats:
    """Rows with a value per axis. Labels are the names of the axes, or bus numbers if no bus has two."""
    names, rows = _axis_names(problem, unknowns), unknowns // 2
    given = value.axes[-1] if hasattr(value, "axes") else value if isinstance(value, Mapping) else ()
    by_bus = len(np.unique(rows)) == len(rows) and not any(label in names for label in given)
    labels = labels_of(problem.network, "bus").at(rows) if by_bus else Labels("axis", names)
    return np.atleast_2d(floats(name, aligned(name, value, labels)))


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result):
    """Ellipsoids that each hold every linearised point: the least-volume one, then the tight ones.

    The axes are magnitudes in p.u., then angles in degrees.
    """

    center: Floats
    _gains: Floats
    _shares: Floats
    _unknowns: Ints
    _problem: Problem

    @cached_property
    def shapes(self) -> Floats:
        """(ellipsoids, axes, axes): each ellipsoid is (x - center)' inv(shape) (x - center) <= 1."""
        return np.array([self._gains / shares @ self._gains.T for shares in self._shares])

    @cached_property
    def half_widths(self) -> Floats:
        """(ellipsoids, axes). The least of a column bounds the intersection."""
        return np.sqrt(1 / self._shares @ self._gains.T**2)

    @property
    def axes(self) -> list[str]:
        return _axis_names(self._problem, self._unknowns)

    def contains(self, points: ArrayLike) -> Bools:
        """Whether each row lies in the intersection of the ellipsoids."""
        array = _along_axes("points", points, self._problem, self._unknowns)
        if array.shape[1:] != self.center.shape:
            raise InputError(f"points must have shape (rows, {len(self.center)}), not {array.shape}")
        return self._gauge(array - self.center) <= 1 + _ON_SURFACE

    def summary(self) -> dict[str, Any]:
        return {
            "axes": self.axes,
            "center": self.center,
            "half_widths": self.half_widths.min(axis=0),
            "ellipsoids": len(self._shares),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        names = ["least volume", *(f"tight {row}" for row in range(len(self._shares) - 1))]
        return {"half_widths": pd.DataFrame(self.half_widths, pd.Index(names, name="ellipsoid"), self.axes)}

    def plot(self, ax: Axes | None = None, *, samples: Samples | None = None) -> Figure:
        """The ellipses of two axes and their intersection, over the AC solutions of `samples`."""
        if len(self.center) != 2:
            raise InputError(f"a plot needs a projection on two axes, not {len(self.center)}")
        points = None if samples is None else samples._coordinates(self._unknowns)
        return _plot_ellipses(self, points, ax)

    def __str__(self) -> str:
        widths = self.half_widths
        return "\n".join(
            f"{axis}: {center:.6f} +- {width:.6f} (least-volume ellipsoid: +- {loose:.6f})"
            for axis, center, width, loose in zip(
                self.axes, self.center, widths.min(0), widths[0], strict=True
            )
        )

    @cached_property
    def _principal_axes(self) -> list[tuple[Floats, Floats]]:
        """Each ellipsoid's directions and radii, from its factor: the shape would lose half the digits."""
        thickness = _THICKNESS * np.eye(len(self.center))
        factors = (np.hstack([self._gains / np.sqrt(shares), thickness]) for shares in self._shares)
        return [np.linalg.svd(factor, full_matrices=False)[:2] for factor in factors]

    def _gauge(self, offsets: Floats) -> Floats:
        """By what factor the intersection must grow to reach each offset from the center."""
        sizes = [np.linalg.norm(offsets @ axes / radii, axis=1) for axes, radii in self._principal_axes]
        return np.max(sizes, axis=0)


def _plot_ellipses(projection: Projection, points: Floats | None, ax: Axes | None) -> Figure:
    problem, center, net = projection._problem, projection.center, projection._problem.network
    rows, halves = np.divmod(projection._unknowns, 2)
    xlabel, ylabel = (
        f"Voltage at bus {bus} (p.u.)" if half == MAGNITUDE else f"Angle at bus {bus} (degrees)"
        for bus, half in zip(net.bus_ids[rows], halves, strict=True)
    )
    figure, ax = canvas(ax, title=f"{net.name}: bounding ellipses", xlabel=xlabel, ylabel=ylabel)
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    least, *tight = (circle * radii @ axes.T for axes, radii in projection._principal_axes)
    ax.plot(*(center + least).T, color=BLUE, label="least volume" if tight else "ellipse")
    if tight:
        common = least / projection._gauge(least)[:, None]
        ax.fill(*(center + common).T, color=SKY, alpha=0.35, lw=0, label="intersection")
    if points is not None:
        ax.plot(*points[:_MOST_POINTS].T, ".", ms=1.5, color="black", alpha=0.5, label="AC solutions")
    ax.plot(*center, "+", color=RED, label="forecast")
    ax.update_datalim([center - _LEAST_SPAN / 2, center + _LEAST_SPAN / 2])
    ax.margins(0.12)
    # A tight ellipse can be very long, and a limit far away: neither may set the view.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for index, outline in enumerate(tight):
        colour, label = (ORANGE, GREEN)[index % 2], f"tight {index}" if index < 2 else None
        ax.plot(*(center + outline).T, "--", lw=1, color=colour, label=label)
    name: str | None = "limit"
    views = (ax.axvline, ax.get_xlim()), (ax.axhline, ax.get_ylim())
    for (line, (low, high)), row, half in zip(views, rows, halves, strict=True):
        for limit in problem.limits_pu[:, row]:
            if half == MAGNITUDE and low < limit < high:
                line(limit, color=RED, lw=1, ls=":", label=name)
                name = None
    ax.ticklabel_format(useOffset=False)
    ax.locator_params("x", nbins=5)
    legend(ax)
    return figure
