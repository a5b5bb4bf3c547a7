"""MATPOWER's `gencost` table as functions of per-unit output."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridlane._types import Floats, Ints
from gridlane.errors import InputError
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.conic import Affine, Program
from gridlane.opf.grid import Grid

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

    def add_to(self, program: Program, weight: float, output: Affine, size: Floats) -> None:
        constant, linear, quadratic = self.polynomial.T[:3]
        program.minimise(weight * (linear * output + constant))
        if quadratic.any():
            program.minimise_squares(weight * quadratic, output)
        if self.owner.size:
            owners, own = np.unique(self.owner, return_inverse=True)
            unit = (self.prices(size) * size)[owners]
            unit[unit == 0] = 1 / weight
            cost = program.variables(unit)
            program.nonnegative((cost[own] - self.slope * output[self.owner] - self.intercept) / unit[own])
            program.minimise(weight * cost)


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
        none = np.empty(0)
        return Costs(polynomial, np.empty(0, np.int64), none, none, none, too_hard)

    cost = given[:, 1::2]
    output = given[:, 0::2][:, : cost.shape[1]] / base_mva
    segment = piecewise[:, None] & (np.arange(1, cost.shape[1]) < count[:, None])
    refuse(segment & (np.diff(output) <= 0), "has points that are not in increasing order of output")
    slope = np.diff(cost) / np.where(segment, np.diff(output), 1)
    refuse(
        segment[:, 1:] & (np.diff(slope) < -_ROUNDING * np.abs(slope[:, 1:])),
        "has a slope that falls, and a piecewise-linear cost must be convex",
    )
    start, intercept = output[:, :-1], cost[:, :-1] - slope * output[:, :-1]
    return Costs(
        polynomial, np.nonzero(segment)[0], start[segment], slope[segment], intercept[segment], too_hard
    )


def cost_tables(net: Network) -> list[Floats]:
    """The rows of `gencost` for active power, then those for reactive power if it has them."""
    if net.gencost is None:
        raise InputError(f"{net.name} has no gencost table, so it has no cost to minimise; minimise the loss")
    count = len(net.gen)
    if len(net.gencost) < count or net.gencost.shape[1] <= col.COST:
        raise InputError(
            f"gencost has shape {net.gencost.shape}; it needs a row for each of {count} generators, "
            "and MODEL, STARTUP, SHUTDOWN, NCOST and the costs as columns"
        )
    return [net.gencost[:count], net.gencost[count:]][: 1 + (len(net.gencost) == 2 * count)]


def generator_costs(grid: Grid) -> list[Costs]:
    """Of active power, then of reactive power if the case has them."""
    rows, labels = grid.generators.rows, ("the cost of generator", "the reactive cost of generator")
    return [
        read_costs(table[rows], rows, grid.net.base_mva, label)
        for table, label in zip(cost_tables(grid.net), labels, strict=False)
    ]
