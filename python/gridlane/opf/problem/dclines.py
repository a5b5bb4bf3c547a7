"""MATPOWER's DC lines: a generator at each terminal, and an equation for the loss between the two."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from gridlane._base.errors import InputError
from gridlane._base.types import Floats, Ints
from gridlane._study.access import engine_of
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.validation import matrix
from gridlane.opf.problem.costs import read_costs
from gridlane.opf.problem.grid import Constraints, DcLines, Grid, Range, checked_range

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
    stopped = {origin for origin, on in zip(net.gen_origins, net.gen_in_service, strict=True) if not on}
    rows = rows[np.array([f"dcline {row}" not in stopped for row in rows], bool)]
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


def _with_line_costs(gencost: Floats, net: Network, rows: Ints, from_ends: Ints) -> Floats:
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
    gencost[from_ends, : costs.shape[1]] = [*map(_mirrored, costs[rows])]
    return gencost


def _terminals(net: Network, rows: Ints, buses: Floats) -> tuple[Network, Ints]:
    """The network with two generators for each line, unless it has them already; and their rows."""
    origins = np.array(net.gen_origins, object)
    names = np.array([f"dcline {row}" for row in rows], object)
    new = ~np.isin(names, origins)
    if new.any():
        origins = np.r_[origins, names[new], names[new]]
        net = net.with_generators(buses[:, new].ravel()).replace(gen_origins=tuple(origins))
    terminals = [np.flatnonzero(origins == name) for name in names]
    for name, ends, at in zip(names, terminals, buses.T, strict=True):
        if not np.array_equal(net.gen[ends, col.GEN_BUS], at):
            raise InputError(f"the generators that stand for {name} are not at its buses in the dcline table")
    return net, np.array(terminals).T


def with_terminals(given: Network, rows: Ints, lines: Floats) -> tuple[Network, DcLines]:
    """The network with a generator at each end of these lines, which has the line's limits and cost."""
    low, high = checked_range("DC line", rows, ("PMIN", "PMAX"), lines[:, _PMIN], lines[:, _PMAX])
    q_from = checked_range("DC line", rows, ("QMINF", "QMAXF"), lines[:, _QMINF], lines[:, _QMAXF])
    q_to = checked_range("DC line", rows, ("QMINT", "QMAXT"), lines[:, _QMINT], lines[:, _QMAXT])
    net, terminals = _terminals(given, rows, lines[:, [col.DC_F_BUS, col.DC_T_BUS]].T)
    ends, bus, gen = terminals.ravel(), net.bus.copy(), net.gen.copy()
    # A limit holds at the end that sends: the to end, if it is negative.
    gen[ends, col.PMIN] = np.r_[np.where(high >= 0, -high, -np.inf), np.where(low < 0, low, -np.inf)]
    gen[ends, col.PMAX] = np.r_[np.where(low >= 0, -low, np.inf), np.where(high < 0, high, np.inf)]
    gen[ends, col.QMIN], gen[ends, col.QMAX] = q_min, q_max = np.hstack([q_from, q_to])

    # A terminal with a reactive range holds its voltage. One that alone feeds an island is its slack.
    roles, at = np.zeros(len(gen)) if net.gen_roles is None else net.gen_roles.copy(), net.gen_bus_rows[ends]
    alone = engine_of(net.without(generators=ends)).islands()[at] < 0
    roles[ends] = np.where(alone, 0, np.where(q_min < q_max, col.NEVER_SLACK, col.FIXED_INJECTION))
    holding = at[roles[ends] != col.FIXED_INJECTION]
    bus[holding, col.BUS_TYPE] = np.maximum(bus[holding, col.BUS_TYPE], col.PV)
    gencost = net.gencost
    if gencost is not None and "dclinecost" in net.extra_fields:
        gencost = _with_line_costs(gencost, net, rows, terminals[0])
    return net.replace(bus=bus, gen=gen, gen_roles=roles, gencost=gencost), DcLines(rows, terminals)


def with_schedules(net: Network, dc_lines: DcLines) -> Network:
    """The dispatched network, with each line scheduled in its table and its terminals fixed at their MW."""
    gen, table = net.gen.copy(), matrix("dcline", net.extra_fields["dcline"]).copy()
    fixed = dc_lines.terminals.ravel()
    if net.gen_roles is not None:
        fixed = fixed[net.gen_roles[fixed] != 0]
    gen[fixed, col.PMIN] = gen[fixed, col.PMAX] = gen[fixed, col.PG]
    at_from, at_to = gen[dc_lines.terminals][..., [col.PG, col.QG, col.VG]]
    table[dc_lines.rows[:, None], [col.DC_PF, col.DC_QF, col.DC_VF]] = at_from * [-1, 1, 1]
    table[dc_lines.rows[:, None], [col.DC_PT, col.DC_QT, col.DC_VT]] = at_to
    return net.replace(gen=gen, extra_fields={**net.extra_fields, "dcline": table})


def loss_equations(grid: Grid, lines: Floats) -> Constraints:
    """What is sent, less what arrives, less LOSS1 times what is sent, is LOSS0."""
    count, base = len(lines), grid.net.base_mva
    columns = 2 * len(grid.buses.rows) + np.searchsorted(
        grid.generators.rows, grid.dc_lines.terminals.ravel()
    )
    factors = np.r_[lines[:, col.DC_LOSS1] - 1, np.full(count, -1.0)]
    places = np.tile(np.arange(count), 2), columns
    fixed = lines[:, col.DC_LOSS0] / base
    return Constraints(
        "DC line",
        grid.dc_lines.rows,
        ("LOSS0", "LOSS0"),
        sparse.csr_array((factors, places), shape=(count, grid.unknowns)),
        np.zeros(count),
        Range(fixed, fixed),
        "MW",
        np.full(count, base),
        physical=True,
    )
