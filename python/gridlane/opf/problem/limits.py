"""Which limits a point breaks."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane._study.criteria import breaks
from gridlane.opf.problem.grid import Grid, Range
from gridlane.opf.problem.operation import Dispatch, Operation


@dataclass(frozen=True)
class Violation:
    """A limit that is not met."""

    element: str
    """'bus', 'generator', 'branch', 'DC line', 'interface', or a 'constraint' or an 'unknown' of mpc.A."""
    index: int
    """The number of the bus or of the interface, or else the element's row."""
    limit: str
    """The limit's column in the case, such as 'VMIN'."""
    allowed: float
    value: float
    unit: str

    def __str__(self) -> str:
        if self.limit in ("PD", "QD"):
            return f"bus {self.index} can be served {self.value:.6g} of its {self.allowed:.6g} {self.unit}"
        side = "above" if self.value > self.allowed else "below"
        found = f"{self.element} {self.index} at {self.value:.6g} {self.unit}".rstrip()
        return f"{found}, {side} {self.limit} {self.allowed:.6g}"


class LimitSet(NamedTuple):
    """The limits of one kind, and where an operating point stands in them."""

    element: str
    indices: Ints
    names: tuple[str, str]
    value: Floats
    allowed: Range
    size: float | Floats
    """What the allowance is a share of: 1 p.u. of voltage, 1 radian, a rating or the network's power."""
    unit: str
    scale: float | Floats
    """From p.u. or radians to that unit."""

    def excess(self, side: int) -> Floats:
        """Beyond the lower (0) or the upper (1) limit, in shares of `size`."""
        return (2 * side - 1) * (self.value - self.allowed[side]) / self.size


def limits_of(operation: Operation, power_size: float) -> dict[str, LimitSet]:
    grid, p, q = operation.grid, operation.gen_p, operation.gen_q
    net, buses, b, gens = grid.net, grid.buses, grid.branches, grid.generators
    mw, mvar = (power_size, "MW", net.base_mva), (power_size, "MVAr", net.base_mva)
    degrees, rating = (1.0, "degrees", 180 / np.pi), Range(np.full(len(b.rows), -np.inf), b.rating)
    ids, own = net.bus_ids[buses.rows], operation.own_unknowns

    def reactive(at: Ints, low: Floats, high: Floats) -> LimitSet:
        return LimitSet(
            "generator", gens.rows[at], ("QCMIN", "QCMAX"), q[at], Range(low[at], high[at]), *mvar
        )

    low, high = np.add(gens.q_intercept, np.multiply(gens.q_slope, p))
    none, tied = np.full(len(p), np.inf), gens.q_per_p * p
    mva = b.rating.clip(max=power_size), "MVA", net.base_mva
    kinds = {
        "rating": LimitSet("branch", b.rows, ("", "RATE_A"), operation.rated_flow, rating, *mva),
        "angle": LimitSet("branch", b.rows, ("ANGMIN", "ANGMAX"), operation.across, b.angle, *degrees),
        "voltage": LimitSet("bus", ids, ("VMIN", "VMAX"), operation.vm, buses.voltage, 1.0, "p.u.", 1.0),
        "p": LimitSet("generator", gens.rows, ("PMIN", "PMAX"), p, gens.p, *mw),
        "q": LimitSet("generator", gens.rows, ("QMIN", "QMAX"), q, gens.q, *mvar),
        "curve_low": reactive(gens.curved, low, none),
        "curve_high": reactive(gens.curved, -none, high),
        "power_factor": reactive(np.flatnonzero(~np.isnan(tied)), tied, tied),
        "own": LimitSet(
            "unknown", np.arange(len(own)), ("zl", "zu"), own, grid.own_unknowns, power_size, "", 1.0
        ),
    }
    for rows in grid.constraints:
        value = rows.matrix @ operation.unknowns + rows.constant
        kinds[rows.element] = LimitSet(
            rows.element, rows.indices, rows.names, value, rows.limits, power_size, rows.unit, rows.scale
        )
    return kinds


def _describe(grid: Grid, kind: LimitSet, side: int, k: int) -> Violation:
    """One limit in the user's terms, whether it is broken or not."""
    scale = kind.scale if isinstance(kind.scale, float) else kind.scale[k]
    element, index, name = kind.element, int(kind.indices[k]), kind.names[side]
    if element == "generator" and index in grid.dc_lines.terminals:
        at_to_end, line = np.argwhere(grid.dc_lines.terminals == index)[0]
        element, index = "DC line", int(grid.dc_lines.rows[line])
        if name.startswith("Q"):
            name += "FT"[at_to_end]
        elif not at_to_end:  # it sends minus that terminal's output
            name, scale = kind.names[1 - side], -scale
    unit = "MVA at 1 p.u." if name == "RATE_A" and grid.branches.rates_current[k] else kind.unit
    return Violation(
        element, index, name, float(kind.allowed[side][k] * scale), float(kind.value[k] * scale), unit
    )


def violations(operation: Operation, power_size: float) -> tuple[Violation, ...]:
    """The worst first."""
    found = []
    for kind, side in product(limits_of(operation, power_size).values(), (0, 1)):
        excess = kind.excess(side)
        found += [
            (excess[k], _describe(operation.grid, kind, side, k))
            for k in np.flatnonzero(breaks(excess, high=0)).tolist()
        ]
    return tuple(violation for _, violation in sorted(found, key=lambda item: -item[0]))


def binding_limits(dispatch: Dispatch) -> list[tuple[Violation, float]]:
    """Each with what easing it by one of its units would save. Kind by kind, the highest price first."""
    grid, found = dispatch.operation.grid, []
    laws = {rows.element for rows in grid.constraints if rows.physical}
    for key, kind in limits_of(dispatch.operation, 1.0).items():
        if key not in dispatch.prices.limits or key in laws or (grid.dc and key in ("voltage", "q")):
            continue
        prices = dispatch.prices.limits[key] / kind.scale
        order = np.argsort(-np.abs(prices), kind="stable")[: np.count_nonzero(prices)]
        found += [
            (_describe(grid, kind, int(prices[k] > 0), k), abs(float(prices[k]))) for k in order.tolist()
        ]
    return found


def shed_loads(grid: Grid, served: Floats) -> tuple[Violation, ...]:
    """The loads that must be shed even if other limits are broken, the largest cut first."""
    net, rows = grid.net, grid.buses.rows
    found = []
    for k in np.flatnonzero(breaks(served, low=1)):
        p, q = float(net.load_p_mw[rows[k]]), float(net.load_q_mvar[rows[k]])
        name, load, unit = ("PD", p, "MW") if p else ("QD", q, "MVAr")
        found.append(Violation("bus", int(net.bus_ids[rows[k]]), name, load, load * float(served[k]), unit))
    return tuple(sorted(found, key=lambda cut: -abs(cut.allowed - cut.value)))
