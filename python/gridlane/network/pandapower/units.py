"""The generator rows: all that gives power, holds a voltage, or may be moved by an optimal power flow."""

from typing import Any, NamedTuple

import numpy as np

from gridlane._base.errors import InputError, listed, warn
from gridlane._base.types import Floats
from gridlane._base.unmodelled import unmodelled
from gridlane.network import columns as col
from gridlane.network.pandapower.source import Origin, Source, added_column, optional, texts, within_limits

_LIMITS = {col.PMAX: "max_p_mw", col.PMIN: "min_p_mw", col.QMAX: "max_q_mvar", col.QMIN: "min_q_mvar"}
_OPPOSITE = {col.PMAX: col.PMIN, col.PMIN: col.PMAX, col.QMAX: col.QMIN, col.QMIN: col.QMAX}
# MATPOWER ties Q to P where PMIN < 0 and PMAX is exactly 0. pandapower does not, by this same means.
_NOT_QUITE_ZERO = 1e-10


class Units(NamedTuple):
    gen: Floats
    origins: list[Origin]
    """A DC line has two rows: its to end, then its from end."""
    names: list[str]
    roles: Floats
    slack_weights: Floats
    movable: Floats
    """1 where `runopp` may move it, and so counts its cost."""


def generators(source: Source, bus: Floats, load_shares: Floats, numbers: Floats) -> Units:
    """Takes the static generators and controllable loads out of `bus`, where pandapower has put them."""
    parts = [_regulating(source, numbers)]
    parts += [_injecting(source, kind, bus, load_shares) for kind in ("sgen", "load", "storage")]
    parts.append(_ward_shares(source.net, parts[0], bus))
    gen, origins, names, roles, weights, movable = zip(*parts, strict=True)
    units = Units(
        np.vstack(gen),
        [origin for part in origins for origin in part],
        [name for part in names for name in part],
        *map(np.concatenate, (roles, weights, movable)),
    )
    units.gen[(units.gen[:, col.PMAX] == 0) & (units.gen[:, col.PMIN] < 0), col.PMAX] = _NOT_QUITE_ZERO
    return units


def _regulating(source: Source, numbers: Floats) -> Units:
    """External grids, then generators, in service; then those that stand for DC lines and extended wards."""
    net, table = source.net, source.case["gen"].real
    gen = table[:, : col.PMIN + 1].copy()
    gen[:, col.GEN_BUS] = numbers[table[:, col.GEN_BUS].astype(int)]
    gen[:, col.MBASE] = np.nan_to_num(gen[:, col.MBASE], nan=net.sn_mva)
    origins, names = [], []
    for kind, (first, last) in net._gen_order.items():
        used = net._is_elements[kind]
        own_origins, own_names = [(kind, index) for index in net[kind].index], texts(net[kind])
        if kind == "gen" and (ends := 2 * len(net.dcline)):
            own_origins[-ends:] = [("dcline", index) for index in net.dcline.index.repeat(2)]
            own_names[-ends:] = np.repeat(texts(net.dcline), 2).tolist()
        origins += [origin for origin, kept in zip(own_origins, used, strict=True) if kept]
        names += [name for name, kept in zip(own_names, used, strict=True) if kept]
        if kind != "xward":
            for column, name in _LIMITS.items():
                gen[first:last, column] = optional(
                    net[kind][used], name, np.inf if "max" in name else -np.inf
                )
    _fix_uncontrollable(source, gen, origins)
    slack_gens = set(net.gen.index[net.gen.slack.to_numpy(bool)])
    is_slack = [kind == "ext_grid" or (kind == "gen" and index in slack_gens) for kind, index in origins]
    roles = np.where(is_slack, 0.0, col.NEVER_SLACK)
    return Units(
        gen, origins, names, roles, table[:, added_column("gen", "SL_FAC")].copy(), np.ones(len(gen))
    )


def uncontrollable(net: Any, origins: list[Origin], kind: str) -> list[int]:
    """The rows of this kind whose set-points `runopp` keeps. By default it moves only a `gen`."""
    fixed = set(net[kind].index[optional(net[kind], "controllable", kind == "gen") == 0])
    return [row for row, origin in enumerate(origins) if origin[0] == kind and origin[1] in fixed]


def _fix_uncontrollable(source: Source, gen: Floats, origins: list[Origin]) -> None:
    rows = uncontrollable(source.net, origins, "gen")
    gen[rows, col.PMIN] = gen[rows, col.PMAX] = gen[rows, col.PG]
    scaled = [origins[row][1] for row in rows if source.net.gen.at[origins[row][1], "scaling"] != 1]
    if scaled and source.has_costs:
        warn(
            f"gen {listed(scaled)} is not controllable, and keeps p_mw times scaling; runopp drops the "
            "scaling"
        )


def _injecting(source: Source, kind: str, bus: Floats, load_shares: Floats) -> Units:
    """Static generators, and the loads and storage that are controllable, which give negative power.

    At a bus with voltage-dependent load they stay in it, because there pandapower lets them vary with it.
    """
    net = source.net
    table, sign = net[kind], 1 if kind == "sgen" else -1
    all_rows = net.bus.index.get_indexer(table.bus)
    controllable = optional(table, "controllable", 0) != 0
    live = table.in_service.to_numpy(bool) & (bus[all_rows, col.BUS_TYPE] != col.ISOLATED)
    varying = load_shares[all_rows].any(1)
    if source.has_costs and (stuck := live & controllable & varying).any():
        cause = (
            f"{kind} {listed(table.index[stuck])} is controllable, but part of its bus's voltage-dependent "
            "load; set voltage_depend_loads=False in user_pf_options to dispatch it, as runopp does"
        )
        unmodelled("controllable", cause, "it is not dispatched")
    separate = live & ~varying & (controllable | (kind == "sgen"))
    table, rows, free = table[separate], all_rows[separate], controllable[separate]
    power = sign * table[["p_mw", "q_mvar"]].to_numpy(float) * table[["scaling"]].to_numpy(float)
    np.add.at(bus[:, col.PD : col.QD + 1], rows, power)
    gen = _fixed_rows(net, bus[rows], power)
    if kind == "sgen" and source.has_costs:  # `runopp` holds a fixed one within its limits
        held = np.column_stack([within_limits(table, name) for name in ("p_mw", "q_mvar")])
        held *= table[["scaling"]].to_numpy(float)
        gen[np.ix_(~free, [col.PMAX, col.QMAX])] = gen[np.ix_(~free, [col.PMIN, col.QMIN])] = held[~free]
    for column, name in _LIMITS.items():
        limits = sign * optional(table, name, np.inf if "max" in name else -np.inf)
        target = column if sign > 0 else _OPPOSITE[column]
        gen[free, target] = np.where(np.isfinite(limits), limits, gen[:, target])[free]
    origins = [(kind, index) for index in table.index]
    return Units(
        gen, origins, texts(table), np.full(len(gen), col.FIXED_INJECTION), np.zeros(len(gen)), 1.0 * free
    )


def _fixed_rows(net: Any, buses: Floats, power: Floats) -> Floats:
    gen = np.zeros((len(buses), col.PMIN + 1))
    gen[:, [col.GEN_BUS, col.VG]] = buses[:, [col.BUS_I, col.VM]]
    gen[:, [col.MBASE, col.GEN_STATUS]] = net.sn_mva, 1
    gen[:, [col.PG, col.QG]] = gen[:, [col.PMAX, col.QMAX]] = gen[:, [col.PMIN, col.QMIN]] = power
    return gen


def _ward_shares(net: Any, regulating: Units, bus: Floats) -> Units:
    """An extended ward takes its share of the slack at its own bus, not behind its impedance."""
    weights = regulating.slack_weights
    rows = [row for row, (kind, _) in enumerate(regulating.origins) if kind == "xward" and weights[row]]
    origins = [regulating.origins[row] for row in rows]
    buses = bus[net.bus.index.get_indexer(net.xward.bus.loc[[index for _, index in origins]])]
    moved = weights[rows]
    weights[rows] = 0
    gen, names = _fixed_rows(net, buses, np.zeros((len(rows), 2))), [regulating.names[row] for row in rows]
    return Units(gen, origins, names, np.full(len(rows), col.FIXED_INJECTION), moved, np.zeros(len(rows)))


def reference_weights(units: Units) -> Floats | None:
    """The slack units of one bus share its power by their weights, or else equally."""
    is_slack = units.roles == 0
    buses, first = np.unique(units.gen[:, col.GEN_BUS], return_index=True)
    later = np.setdiff1d(np.flatnonzero(is_slack), first)
    if later.size == 0:
        return None
    if np.isin(buses, units.gen[is_slack, col.GEN_BUS]).sum() > 1:
        names = listed(f"{units.origins[row][0]} {units.origins[row][1]}" for row in later)
        warn(f"{names}: the first unit at its bus takes all of the slack there; the voltages are the same")
        return None
    weights = units.slack_weights * is_slack
    return weights if weights.any() else 1.0 * is_slack


def remote_buses(source: Source, units: Units) -> Floats:
    """`regulation`. A STATCOM's source stands behind its impedance, and holds the bus in front of it."""
    wards, regulation = source.net.xward, np.zeros((len(units.gen), 2))
    held = wards.bus[optional(wards, "holds_terminal", 0) != 0]
    if (held == 0).any():  # which in `regulation` means a unit's own bus
        raise InputError("a STATCOM cannot hold the bus of index 0; give that bus another index")
    for row, (kind, index) in enumerate(units.origins):
        if kind == "xward" and index in held:
            regulation[row] = held[index], 1
    return regulation
