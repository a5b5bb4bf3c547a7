"""Units whose reactive power goes with the voltage, as f(V) = 1 + current (V - 1) + admittance (V^2 - 1).

A fixed one, such as a converter or a motor, keeps its Q at 1 p.u. as its unknown, and what it gains beyond
that counts among its bus's load. One with a range, such as a STATCOM, has limits QMIN f(V) and QMAX f(V).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from gridlane._base.types import Floats
from gridlane.opf.problem.grid import Constraints, Grid, Range

MOVING_LIMITS = "generator"
"""The element of those constraints."""
_BEYOND_PU = 0.01  # a unit's fixed bounds are its limits this far beyond VMIN or VMAX, so they never bind


def _shares(grid: Grid) -> Floats:
    """(2, generators)."""
    rows, shares = grid.generators.rows, grid.net.reactive_shares
    return np.zeros((2, len(rows))) if shares is None else shares[rows].T


def _rise(shares: Floats, vm: Floats) -> Floats:
    return shares[0] * (vm - 1) + shares[1] * (vm**2 - 1)


def _fixed_gains(grid: Grid) -> Floats:
    q = grid.generators.q
    return _shares(grid) * np.where(q.low == q.high, q.low, 0)


def reactive_gains(grid: Grid) -> Floats:
    """(2, buses): the factors of V - 1 and of V^2 - 1 in what the fixed units supply."""
    return np.array([np.bincount(grid.generators.bus, of, len(grid.buses.rows)) for of in _fixed_gains(grid)])


def gained(grid: Grid, vm: Floats) -> Floats:
    """What each unit supplies beyond its unknown Q."""
    return _rise(_fixed_gains(grid), vm[grid.generators.bus])


def at_nominal_voltage(grid: Grid, gen_q: Floats, vm: Floats) -> Floats:
    """The QG with which a power flow finds these unknowns again."""
    gens = grid.generators
    return gen_q / (1 + _rise(_shares(grid) * (gens.q.low < gens.q.high), vm[gens.bus]))


def _with_moving_limits(grid: Grid) -> Grid:
    gens, (current, admittance) = grid.generators, _shares(grid)
    ranged = gens.q.low < gens.q.high
    # The tangent of V^2 at 1 p.u. lies below it, so such a limit is kept, with (V - 1)^2 of it to spare.
    slope, limits = ranged * (current + 2 * admittance), np.array(gens.q)
    side, unit = np.nonzero(np.isfinite(limits) & (limits != 0) & (slope != 0))
    if not unit.size:
        return grid
    # Q - limit slope (V - 1) stays on its side of the limit.
    limit, bus, count, buses = limits[side, unit], gens.bus[unit], len(unit), len(grid.buses.rows)
    by_vm, upper = limit * slope[unit], side == 1
    places = np.tile(np.arange(count), 2), np.r_[buses + bus, 2 * buses + len(gens.rows) + unit]
    moving = Constraints(
        MOVING_LIMITS,
        gens.rows[unit],
        ("QMIN", "QMAX"),
        sparse.csr_array((np.r_[-by_vm, np.ones(count)], places), shape=(count, grid.unknowns)),
        by_vm,
        Range(np.where(upper, -np.inf, limit), np.where(upper, limit, np.inf)),
        "MVAr at 1 p.u.",
        np.full(count, grid.net.base_mva),
    )
    extremes = np.array(grid.buses.voltage)[:, bus].clip(max=10) + _BEYOND_PU * np.array([[-1], [1]])
    reach = limit + by_vm * (extremes - 1)
    limits[side, unit] = np.where(upper, reach.max(axis=0), reach.min(axis=0))
    return replace(grid, generators=replace(gens, q=Range(*limits))).with_constraints(moving)


def with_devices(grid: Grid) -> Grid:
    """The grid with their loads and their limits."""
    if grid.net.reactive_shares is None:
        return grid
    buses, (current, admittance) = grid.buses, 1j * reactive_gains(grid)
    loaded = replace(
        buses,
        load=buses.load + current + admittance,
        current_load=buses.current_load - current,
        shunt_load=buses.shunt_load - admittance,
    )
    return _with_moving_limits(replace(grid, buses=loaded))
