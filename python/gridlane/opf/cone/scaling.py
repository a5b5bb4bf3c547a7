"""How large each unknown is likely to be.

The cone (17) adds u, about 1, to l, which may be 1e-10 on a lightly loaded spur. Dividing each flow by
its own size removes that spread, and with it any dependence on the base MVA.
"""

from dataclasses import dataclass

import numpy as np

from gridlane._base.types import Floats
from gridlane.opf.cone.state import Point
from gridlane.opf.problem.grid import Grid

_SMALLEST_SHARE = 1e-2  # of the average bus's power
_WIDEST_DROP = 0.3  # |z S|: beyond this, a branch is close to its transfer limit


@dataclass(frozen=True)
class Sizes:
    total: float
    """The power that the whole network handles."""
    bus: Floats
    """The power through each bus."""
    branch: Floats
    generator: Floats


def _demand(grid: Grid) -> Floats:
    buses, b = grid.buses, grid.branches
    shunts = np.bincount(np.r_[b.i, b.j], np.abs(np.r_[b.shunt_i, b.shunt_j]), len(buses.rows))
    return np.abs(buses.load) + np.abs(buses.current_load) + np.abs(buses.shunt_load) + shunts


def _complete(grid: Grid, total: float, branch: Floats, generator: Floats) -> Sizes:
    floor = _SMALLEST_SHARE * total / len(grid.buses.rows)
    branch, generator, bus = (size.clip(min=floor) for size in (branch, generator, _demand(grid)))
    for at, size in (grid.branches.i, branch), (grid.branches.j, branch), (grid.generators.bus, generator):
        np.maximum.at(bus, at, size)
    return Sizes(total, bus, branch, generator)


def estimated_sizes(grid: Grid) -> Sizes:
    """From what hangs below each branch."""
    b, gens, demand = grid.branches, grid.generators, _demand(grid)
    capacity = np.abs([*gens.p, *gens.q]).max(axis=0)
    away = ~np.isin(gens.bus, grid.buses.references)
    forced = np.abs(np.clip(0, *gens.p)).sum()
    total = float(demand.sum() + forced or capacity[away & np.isfinite(capacity)].sum() or 1)
    generator = capacity.clip(max=total)
    below = grid.forest.subtree_sums(demand + np.bincount(gens.bus, generator * away, len(demand)))
    branch = np.minimum(below[b.i], below[b.j]).clip(max=total)
    if grid.meshed:
        branch = branch.clip(min=total / len(demand))
    reach = _WIDEST_DROP / np.hypot(b.r, b.x).clip(min=1e-30)
    return _complete(grid, total, np.minimum(branch, np.minimum(reach, b.rating)), generator)


def measured_sizes(point: Point, estimate: Sizes) -> Sizes:
    """From the flows of a first solve."""
    flow = np.hypot(point.p, point.q).clip(min=0.03 * estimate.branch)
    output = np.hypot(point.gen_p, point.gen_q).clip(min=0.1 * estimate.generator)
    return _complete(point.grid, max(estimate.total, output.max()), flow, output)
