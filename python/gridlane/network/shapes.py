"""How a feeder's loads and PV systems follow the clock."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane.network.circuit import Polyline


class Shape(NamedTuple):
    """Multipliers of active and reactive power, which repeat after their last point."""

    p: Floats
    q: Floats
    interval_h: float
    """The first point is at this time, not at 0. If it is 0, `hours` has each point's time."""
    hours: Floats
    holds: bool = False
    """A point lasts until the next; otherwise the nearest counts, or between `hours` a straight line."""

    def at(self, hours: Floats) -> tuple[Floats, Floats]:
        if self.interval_h > 0:
            place = hours / self.interval_h
            point = ((np.floor(place) if self.holds else np.rint(place)).astype(int) - 1) % len(self.p)
            return self.p[point], self.q[point]
        if self.hours[-1] > 0:
            hours = np.where(hours > self.hours[-1], hours % self.hours[-1], hours)
        if self.holds:
            point = (np.searchsorted(self.hours, hours + 1e-5) - 1).clip(0)
            return self.p[point], self.q[point]
        lead = int(self.hours[0] > 0), 0  # before its first point, OpenDSS rises from 0 at hour 0
        times, p, q = (np.pad(points, lead) for points in (self.hours, self.p, self.q))
        return np.interp(hours, times, p), np.interp(hours, times, q)


class PVSystem(NamedTuple):
    """From the sun to what a PV system gives, in MW and Mvar."""

    panel_mw: float
    """At a multiplier of 1, before the temperature counts."""
    temperature: float
    temperature_shape: Shape | None
    by_temperature: Polyline
    efficiency: Polyline
    """By the panels' power over the rating."""
    rating_mva: float
    most_mw: float
    cut_in_mw: float
    cut_out_mw: float
    mvar_per_mw: float
    fixed_mvar: float
    most_supplied: float
    most_absorbed: float
    no_vars_below: float
    all_vars_from: float
    watts_first: bool
    """At its rating, it gives up vars and not watts."""
    has_curves: bool
    """The solver applies its ratings, and `output` is what it has available."""

    def output(self, sun: Floats, hours: Floats | None = None) -> tuple[Floats, Floats]:
        """P and Q, for multipliers in their order of time. It is running before the first."""
        heat = np.array([self.temperature])
        if hours is not None and self.temperature_shape is not None:
            heat = self.temperature_shape.at(hours)[0]
        panel = self.panel_mw * sun * self.by_temperature.at(heat)
        # Between the two thresholds it stays as it was.
        starts, stops = panel >= self.cut_in_mw, panel < self.cut_out_mw
        last = np.maximum.accumulate(np.where(starts | stops, np.arange(len(sun)), -1))
        on = (last < 0) | ~stops[last]
        p = np.where(on, np.minimum(panel * self.efficiency.at(panel / self.rating_mva), self.most_mw), 0.0)
        q = self.fixed_mvar + self.mvar_per_mw * p
        return (p, q) if self.has_curves else self._within_rating(p, q)

    def _within_rating(self, p: Floats, wanted: Floats) -> tuple[Floats, Floats]:
        allowed = (p >= self.no_vars_below) * (
            np.minimum(p / self.all_vars_from, 1) if self.all_vars_from > 0 else 1
        )
        q = wanted.clip(-allowed * self.most_absorbed, allowed * self.most_supplied)
        first, second = (p, q) if self.watts_first else (q, p)
        first = first.clip(-self.rating_mva, self.rating_mva)
        room = np.sqrt(self.rating_mva**2 - first**2)
        second = second.clip(-room, room)
        return (first, second) if self.watts_first else (second, first)


class Year(NamedTuple):
    """The script's yearly shapes. The arrays are by unit: the loads, the generators, then the PV systems."""

    shapes: tuple[Shape, ...]
    shape: Ints
    """Each unit's, or -1."""
    p_mw: Floats
    """At a multiplier of 1, like `q_mvar`."""
    q_mvar: Floats
    q_follows_p: Bools
    """Its reactive power takes the shape's active multiplier."""
    pv_systems: tuple[PVSystem, ...]
