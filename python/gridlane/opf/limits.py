"""Which limits a point breaks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridlane._types import Floats, Ints
from gridlane.opf.grid import Range
from gridlane.opf.state import Point, angle_differences

TOLERANCE = 1e-6
"""In p.u. of voltage, in radians, or as a share of a rating or of the network's power."""


@dataclass(frozen=True)
class Violation:
    """A limit that is not met."""

    element: str
    """'bus', 'generator' or 'branch'."""
    index: int
    """The bus number, or the row of the generator or branch."""
    limit: str
    """The limit's column in the case, such as 'VMIN'."""
    allowed: float
    value: float
    unit: str

    def __str__(self) -> str:
        side = "above" if self.value > self.allowed else "below"
        found = f"{self.element} {self.index} at {self.value:.6g} {self.unit}"
        return f"{found}, {side} {self.limit} {self.allowed:.6g}"


def _outside(
    element: str,
    indices: Ints,
    names: tuple[str, str],
    value: Floats,
    limits: Range,
    size: float | Floats,
    unit: tuple[str, float],
) -> Iterator[tuple[float, Violation]]:
    for name, sign, limit in zip(names, (-1, 1), limits, strict=True):
        excess = sign * (value - limit) / size
        for k in np.flatnonzero(excess > TOLERANCE):
            shown = float(limit[k] * unit[1]), float(value[k] * unit[1])
            yield excess[k], Violation(element, int(indices[k]), name, *shown, unit[0])


def apparent_flows(point: Point) -> Floats:
    """What a rating limits, at the end where it is larger."""
    if point.grid.rates_current:
        return np.sqrt(np.maximum(*point.squared_currents).clip(min=0))
    return np.maximum(np.hypot(*point.power_from), np.hypot(*point.power_to))


def violations(point: Point, power_size: float) -> tuple[Violation, ...]:
    """The worst first."""
    net, buses, b, gens = point.grid.net, point.grid.buses, point.grid.branches, point.grid.generators
    mw, mvar, degrees = ("MW", net.base_mva), ("MVAr", net.base_mva), ("degrees", 180 / np.pi)
    mva = "MVA at 1 p.u." if point.grid.rates_current else "MVA", net.base_mva
    voltage = np.sqrt(point.u.clip(min=0))
    curve = Range(*(np.add(gens.q_intercept, np.multiply(gens.q_slope, point.gen_p))))
    flexible = ~np.isnan(gens.q_per_p)
    curve.low[flexible] = curve.high[flexible] = (gens.q_per_p * point.gen_p)[flexible]
    flow, rating = apparent_flows(point), Range(-b.rating, b.rating)
    found = [
        *_outside("bus", net.bus_ids[buses.rows], ("VMIN", "VMAX"), voltage, buses.voltage, 1, ("p.u.", 1)),
        *_outside("generator", gens.rows, ("PMIN", "PMAX"), point.gen_p, gens.p, power_size, mw),
        *_outside("generator", gens.rows, ("QMIN", "QMAX"), point.gen_q, gens.q, power_size, mvar),
        *_outside("generator", gens.rows, ("QCMIN", "QCMAX"), point.gen_q, curve, power_size, mvar),
        *_outside("branch", b.rows, ("", "RATE_A"), flow, rating, b.rating.clip(max=power_size), mva),
        *_outside("branch", b.rows, ("ANGMIN", "ANGMAX"), angle_differences(point), b.angle, 1, degrees),
    ]
    return tuple(violation for _, violation in sorted(found, key=lambda item: -item[0]))
