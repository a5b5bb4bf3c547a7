"""MATPOWER's `gencost` table as convex functions of per-unit output."""

from dataclasses import dataclass

import numpy as np

from gridlane._types import Floats, Ints
from gridlane.errors import InputError
from gridlane.network import columns as col
from gridlane.opf.conic import Affine, Program
from gridlane.opf.grid import Grid

_ROUNDING = 1e-3  # printed points may bend a straight piecewise-linear cost by this share of its slope


@dataclass(frozen=True)
class Costs:
    """Per generator: a quadratic, plus the highest of its straight lines if it has any."""

    quadratic: Floats
    linear: Floats
    constant: Floats
    owner: Ints
    slope: Floats
    intercept: Floats

    def total(self, output: Floats) -> float:
        highest = np.full(len(output), -np.inf)
        np.maximum.at(highest, self.owner, self.slope * output[self.owner] + self.intercept)
        smooth = (self.quadratic * output + self.linear) * output + self.constant
        return float(smooth.sum() + highest[np.unique(self.owner)].sum())

    def prices(self, size: Floats) -> Floats:
        """Roughly the largest marginal cost of each generator, at outputs up to `size`."""
        price = np.abs(self.linear) + self.quadratic * size
        np.maximum.at(price, self.owner, np.abs(self.slope))
        return price

    def add_to(self, program: Program, weight: float, output: Affine, size: Floats) -> None:
        program.minimise(weight * (self.linear * output + self.constant))
        if self.quadratic.any():
            program.minimise_squares(weight * self.quadratic, output)
        if self.owner.size:
            owners, own = np.unique(self.owner, return_inverse=True)
            unit = (self.prices(size) * size)[owners]
            unit[unit == 0] = 1 / weight
            cost = program.variables(unit)
            program.nonnegative((cost[own] - self.slope * output[self.owner] - self.intercept) / unit[own])
            program.minimise(weight * cost)


def _read(table: Floats, rows: Ints, base_mva: float, label: str) -> Costs:
    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            raise InputError(f"the {label} of generator {rows[np.argwhere(bad)[0, 0]]} {cause}")

    model, count, given = table[:, col.COST_MODEL], table[:, col.NCOST], table[:, col.COST :]
    piecewise = model == col.PW_LINEAR
    refuse(~piecewise & (model != col.POLYNOMIAL), "has a MODEL that is neither 1 nor 2")
    refuse((count != count.round()) | (count < 2 * piecewise), "has an NCOST that is too small or not whole")
    needed = (count * (1 + piecewise))[:, None]
    refuse(needed > given.shape[1], "has fewer numbers than its NCOST says")
    place = np.arange(given.shape[1])
    refuse((place < needed) & ~np.isfinite(given), "holds a number that is not finite")
    given = np.where(place < needed, given, 0)

    power = np.where(piecewise[:, None], -1, needed - 1 - place)
    refuse((power > 2) & (given != 0), "is of a degree above 2; give it as a piecewise-linear cost")
    constant, linear, quadratic = (((power == k) * given).sum(axis=1) * base_mva**k for k in range(3))
    refuse(quadratic < 0, "is concave, and a cone program needs convex costs")

    cost = given[:, 1::2]
    output = given[:, 0::2][:, : cost.shape[1]] / base_mva
    segment = piecewise[:, None] & (np.arange(1, cost.shape[1]) < count[:, None])
    refuse(segment & (np.diff(output) <= 0), "has points that are not in increasing order of output")
    slope = np.diff(cost) / np.where(segment, np.diff(output), 1)
    refuse(
        segment[:, 1:] & (np.diff(slope) < -_ROUNDING * np.abs(slope[:, 1:])),
        "has a slope that falls, and a cone program needs convex costs",
    )
    intercept = cost[:, :-1] - slope * output[:, :-1]
    return Costs(quadratic, linear, constant, np.nonzero(segment)[0], slope[segment], intercept[segment])


def generator_costs(grid: Grid) -> list[Costs]:
    """The costs of active power, then those of reactive power if the table has them."""
    net, rows = grid.net, grid.generators.rows
    if net.gencost is None:
        raise InputError(f"{net.name} has no gencost table, so it has no cost to minimise; minimise the loss")
    count = len(net.gen)
    if len(net.gencost) < count or net.gencost.shape[1] <= col.COST:
        raise InputError(
            f"gencost has shape {net.gencost.shape}; it needs a row for each of {count} generators, "
            "and MODEL, STARTUP, SHUTDOWN, NCOST and the costs as columns"
        )
    labels = ["cost", "reactive cost"][: 1 + (len(net.gencost) == 2 * count)]
    return [_read(net.gencost[k * count + rows], rows, net.base_mva, label) for k, label in enumerate(labels)]
