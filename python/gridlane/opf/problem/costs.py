"""MATPOWER's `gencost` table as functions of per-unit output."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Floats, Ints
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.problem.grid import Grid

_ROUNDING = 1e-3  # printed points may bend a straight piecewise-linear cost by this share of its slope


@dataclass(frozen=True)
class Costs:
    """Per generator: a polynomial, plus the highest of its straight lines if it has any."""

    polynomial: Floats
    """(generators, 3 or more): the factors of 1, of the output, of its square..."""
    owner: Ints
    start: Floats
    """The output from which each line is the highest."""
    slope: Floats
    intercept: Floats
    fault: str
    """Why these costs are not convex and quadratic; empty if they are."""

    @classmethod
    def smooth(cls, polynomial: Floats, fault: str) -> Costs:
        none = np.empty(0)
        return cls(polynomial, np.empty(0, np.int64), none, none, none, fault)

    def total(self, output: Floats) -> float:
        highest = np.full(len(output), -np.inf)
        np.maximum.at(highest, self.owner, self.slope * output[self.owner] + self.intercept)
        smooth = np.vdot(self.polynomial, np.vander(output, self.polynomial.shape[1], increasing=True))
        return float(smooth + highest[highest != -np.inf].sum())

    def prices(self, size: Floats) -> Floats:
        """Roughly the largest marginal cost of each generator, at outputs up to `size`."""
        price: Any = np.polynomial.polynomial.polyval(size, np.abs(self.polynomial[:, 1:]).T, tensor=False)
        np.maximum.at(price, self.owner, np.abs(self.slope))
        return price


def read_costs(table: Floats, rows: Ints, base_mva: float, label: str) -> Costs:
    """`label` and `rows` name the table's rows in messages, as in "the cost of generator" 3."""

    def fault(bad: np.ndarray, cause: str) -> str:
        return f"{label} {rows[np.argwhere(bad)[0, 0]]} {cause}" if bad.any() else ""

    def refuse(bad: np.ndarray, cause: str) -> None:
        if message := fault(bad, cause):
            raise InputError(message)

    model, count, given = table[:, col.COST_MODEL], table[:, col.NCOST], table[:, col.COST :]
    piecewise = model == col.PW_LINEAR
    refuse(~piecewise & (model != col.POLYNOMIAL), "has a MODEL that is neither 1 nor 2")
    refuse((count != count.round()) | (count < 2 * piecewise), "has an NCOST that is too small or not whole")
    needed = (count * (1 + piecewise))[:, None]
    refuse(needed > given.shape[1], "has fewer numbers than its NCOST says")
    place = np.arange(given.shape[1])
    given = np.where(place < needed, given, 0)
    refuse(~np.isfinite(given), "holds a number that is not finite")

    unit, column = np.nonzero(given * ~piecewise[:, None])
    power = count[unit].astype(int) - 1 - column
    polynomial = np.zeros((len(table), power.max(initial=2) + 1))
    polynomial[unit, power] = given[unit, column] * base_mva**power
    too_hard = fault(polynomial[:, 3:] != 0, "is of a degree above 2") or fault(
        polynomial[:, 2] < 0, "is concave"
    )
    if not piecewise.any():
        return Costs.smooth(polynomial, too_hard)

    cost = given[:, 1::2]
    output = given[:, 0::2][:, : cost.shape[1]] / base_mva
    segment = piecewise[:, None] & (np.arange(1, cost.shape[1]) < count[:, None])
    # Offers are padded to one length by repeating a point. A curve of a single point keeps one flat segment.
    repeated = (np.diff(output) == 0) & (np.diff(cost) == 0)
    refuse(
        segment & ~repeated & (np.diff(output) <= 0), "has points that are not in increasing order of output"
    )
    segment &= ~repeated
    slope = np.diff(cost) / np.where(segment, np.diff(output), 1)
    segment[:, 0] |= piecewise & ~segment.any(axis=1)
    owner, start, slope = np.nonzero(segment)[0], output[:, :-1][segment], slope[segment]
    falls = (np.diff(owner) == 0) & (np.diff(slope) < -_ROUNDING * np.abs(slope[1:]))
    refuse(
        np.bincount(owner[1:][falls], minlength=len(table)) > 0,
        "has a slope that falls, and a piecewise-linear cost must be convex",
    )
    return Costs(polynomial, owner, start, slope, cost[:, :-1][segment] - slope * start, too_hard)


def has_costs(net: Network) -> bool:
    return net.gencost is not None and bool(net.gencost[:, col.COST :].any())


def read_case_costs(grid: Grid) -> dict[str, Costs]:
    """Those of "p", and of "q" and the case's "own" unknowns if it has any."""
    net, rows, count = grid.net, grid.generators.rows, len(grid.net.gen)
    if net.gencost is None:
        raise InputError(f"{net.name} has no gencost table, so it has no cost to minimise; minimise the loss")
    check_cost_rows(net)
    labels = {"p": "the cost of generator", "q": "the reactive cost of generator"}
    costs = {
        kind: read_costs(net.gencost[first + rows], rows, net.base_mva, label)
        for (kind, label), first in zip(labels.items(), range(0, len(net.gencost), count), strict=False)
    }
    if grid.own_costs is not None:
        concave = (grid.own_costs[:, 2] < 0).any()
        costs["own"] = Costs.smooth(grid.own_costs, "the generalised cost is not convex" * bool(concave))
    return costs


def check_cost_rows(net: Network) -> None:
    """With a row too many or too few, nothing tells which cost is whose."""
    count, table = len(net.gen), net.gencost
    if table is not None and (len(table) not in (count, 2 * count) or table.shape[1] <= col.COST):
        raise InputError(
            f"gencost has shape {table.shape}; it needs a row for each of {count} generators, or two with "
            'reactive costs, and MODEL, STARTUP, SHUTDOWN, NCOST and the costs as columns; objective="loss" '
            "does without it"
        )
