"""MATPOWER's DC lines: a generator at each terminal, and an equation for the loss between the two."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from gridlane._types import Floats, Ints
from gridlane.errors import InputError
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.validation import matrix
from gridlane.opf.costs import read_costs
from gridlane.opf.grid import Constraints, Grid, Range, checked_range

_PMIN, _PMAX, _QMINF, _QMAXF, _QMINT, _QMAXT = range(9, 15)


def running_lines(net: Network) -> tuple[Ints, Floats]:
    """The rows of the `dcline` table that are in service, and their contents."""
    lines = matrix("dcline", net.extra_fields["dcline"]) if "dcline" in net.extra_fields else np.empty((0, 0))
    if lines.size == 0:
        return np.empty(0, np.int64), lines
    if lines.shape[1] <= col.DC_LOSS1:
        raise InputError(
            f"the dcline table has {lines.shape[1]} columns; "
            f"with its limits and losses it has {col.DC_LOSS1 + 1}"
        )
    rows = np.flatnonzero(lines[:, col.DC_STATUS] > 0)
    for end in col.DC_F_BUS, col.DC_T_BUS:
        rows = rows[net.bus[net.bus_rows(lines[rows, end]), col.BUS_TYPE] != col.ISOLATED]
    losses = lines[rows][:, [col.DC_LOSS0, col.DC_LOSS1]]
    if (odd := ~np.isfinite(losses).all(axis=1) | (losses[:, 1] >= 1)).any():
        raise InputError(f"DC line {rows[odd.argmax()]}: LOSS0 must be finite, and LOSS1 a share below 1")
    return rows, lines[rows]


def _mirrored(cost: Floats) -> Floats:
    """A row of a cost table, for minus its argument."""
    count, mirrored = int(cost[col.NCOST]), cost.copy()
    if cost[col.COST_MODEL] == col.POLYNOMIAL:
        mirrored[col.COST : col.COST + count] *= (-1.0) ** np.arange(count)[::-1]
    else:
        points = slice(col.COST, col.COST + 2 * count)
        mirrored[points] = (cost[points].reshape(-1, 2)[::-1] * [-1, 1]).ravel()
    return mirrored


def _with_line_costs(gencost: Floats, net: Network, rows: Ints) -> Floats:
    """`dclinecost` prices the power that is sent, which is minus the output of the from terminal."""
    costs = matrix("dclinecost", net.extra_fields["dclinecost"])
    if costs.size == 0:
        return gencost
    if len(costs) <= rows[-1] or costs.shape[1] <= col.COST:
        raise InputError(
            f"dclinecost has shape {costs.shape}; it needs a row like gencost's for each DC line"
        )
    read_costs(costs[rows], rows, net.base_mva, "the cost of DC line")
    gencost = np.pad(gencost, ((0, 0), (0, max(0, costs.shape[1] - gencost.shape[1]))))
    gencost[len(net.gen) : len(net.gen) + len(rows), : costs.shape[1]] = [*map(_mirrored, costs[rows])]
    return gencost


def with_terminals(net: Network, rows: Ints, lines: Floats) -> Network:
    """The network without its DC lines, but with generators for their from ends and then their to ends."""
    low, high = checked_range("DC line", rows, ("PMIN", "PMAX"), lines[:, _PMIN], lines[:, _PMAX])
    q_from = checked_range("DC line", rows, ("QMINF", "QMAXF"), lines[:, _QMINF], lines[:, _QMAXF])
    q_to = checked_range("DC line", rows, ("QMINT", "QMAXT"), lines[:, _QMINT], lines[:, _QMAXT])
    q_min, q_max = np.hstack([q_from, q_to])
    buses = np.r_[lines[:, col.DC_F_BUS], lines[:, col.DC_T_BUS]]
    others = {key: value for key, value in net.extra_fields.items() if key not in ("dcline", "dclinecost")}
    # A limit holds at the end that sends: the to end, if it is negative.
    joined = net.replace(extra_fields=others).with_generators(
        buses,
        p_min_mw=np.r_[np.where(high >= 0, -high, -np.inf), np.where(low < 0, low, -np.inf)],
        p_max_mw=np.r_[np.where(low >= 0, -low, np.inf), np.where(high < 0, high, np.inf)],
        q_min_mvar=q_min,
        q_max_mvar=q_max,
    )
    # A terminal holds its voltage if it has a reactive range, or if nothing else feeds its island.
    bus, at = joined.bus.copy(), net.bus_rows(buses)
    holding = at[(q_min < q_max) | (net._engine.islands()[at] < 0)]
    bus[holding, col.BUS_TYPE] = np.maximum(bus[holding, col.BUS_TYPE], col.PV)
    gencost = joined.gencost
    if gencost is not None and "dclinecost" in net.extra_fields:
        gencost = _with_line_costs(gencost, net, rows)
    return joined.replace(bus=bus, gencost=gencost)


def loss_equations(grid: Grid, lines: Floats) -> Constraints:
    """What is sent, less what arrives, less LOSS1 times what is sent, is LOSS0."""
    count, base = len(lines), grid.net.base_mva
    first = 2 * len(grid.buses.rows) + len(grid.generators.rows) - 2 * count
    factors = np.r_[lines[:, col.DC_LOSS1] - 1, np.full(count, -1.0)]
    places = np.tile(np.arange(count), 2), first + np.arange(2 * count)
    fixed = lines[:, col.DC_LOSS0] / base
    return Constraints(
        "DC line",
        grid.dc_lines,
        ("LOSS0", "LOSS0"),
        sparse.csr_array((factors, places), shape=(count, grid.unknowns)),
        np.zeros(count),
        Range(fixed, fixed),
        "MW",
        np.full(count, base),
        physical=True,
    )
