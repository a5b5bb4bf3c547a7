"""The tables of a network from those of pandapower's case."""

from typing import Any

import numpy as np

from gridlane._base.errors import listed
from gridlane._base.types import Floats
from gridlane._base.unmodelled import unmodelled
from gridlane.network import columns as col
from gridlane.network.pandapower import dispatch
from gridlane.network.pandapower.controllers import controls
from gridlane.network.pandapower.source import Source, added_column, optional, prepared, texts
from gridlane.network.pandapower.units import generators, reference_weights, remote_buses

_WINDINGS = "hv", "mv", "lv"


def network_arguments(original: Any) -> dict[str, Any]:
    source = prepared(original)
    net, case = source.net, source.case
    own_rows = net._pd2ppc_lookups["bus"][net.bus.index]
    added_rows = np.setdiff1d(np.arange(len(case["bus"])), own_rows)
    order = np.r_[own_rows, added_rows]
    numbers = np.empty(len(order))
    numbers[order] = np.r_[net.bus.index, net.bus.index.max() + 1 + np.arange(len(added_rows))]

    bus, load_shares = case["bus"][order, : col.VMIN + 1].real.copy(), source.load_shares[order]
    bus[:, col.BUS_I] = numbers[order]
    bus[: len(net.bus), col.VMAX] = optional(net.bus, "max_vm_pu", 1.1)
    bus[: len(net.bus), col.VMIN] = optional(net.bus, "min_vm_pu", 0.9)
    branch, branch_shunts = _branches(source, numbers)
    current_ratings = _rate(source, branch, bus)
    branch_origins, branch_names = _branch_identities(source)
    units = generators(source, bus, load_shares, numbers)
    gen_origins = [source.stand_ins.get(origin, origin) for origin in units.origins]
    is_svc = np.array([kind == "svc" for kind, _ in gen_origins], float)
    return {
        "base_mva": case["baseMVA"],
        "bus": bus,
        "gen": units.gen,
        "branch": branch,
        "gencost": dispatch.costs(source, units),
        "name": str(net.name or "pandapower network"),
        "bus_names": (*texts(net.bus), *[""] * len(added_rows)),
        "branch_names": branch_names,
        "gen_names": units.names,
        "branch_origins": branch_origins,
        "gen_origins": [f"{kind} {index}" for kind, index in gen_origins],
        "auxiliary_buses": np.arange(len(bus)) >= len(net.bus),
        "load_shares": load_shares,
        "branch_shunts": branch_shunts,
        "current_ratings": current_ratings,
        "slack_weights": units.slack_weights if source.distributed_slack else reference_weights(units),
        "default_slack_weights": units.slack_weights,
        "default_q_limits": bool(net.user_pf_options.get("enforce_q_lims")),
        "source_tool": "pandapower",
        "regulation": remote_buses(source, units),
        "reactive_shares": np.column_stack([0 * is_svc, is_svc]),  # its limits are susceptances
        "gen_roles": units.roles,
        "opf_vm_limits": dispatch.voltage_limits(source, units, bus),
        "opf_ratings": dispatch.ratings(source, branch),
        "extra_fields": dispatch.dc_line_constraints(source, units, len(bus), case["baseMVA"]),
        **controls(source),
    }


def _branch_table(net: Any, kind: str) -> Any:
    return net.switch[(net.switch.et == "b") & net.switch.closed] if kind == "switch" else net[kind]


def _branch_identities(source: Source) -> tuple[list[str], list[str]]:
    net, origins, names = source.net, [], []
    for kind in net._pd2ppc_lookups["branch"]:
        table = _branch_table(net, kind)
        for winding in _WINDINGS if kind == "trafo3w" else [""]:
            origins += ["{} {}".format(*source.stand_ins.get((kind, k), (kind, k))) for k in table.index]
            names += [f"{name} ({winding})" if name and winding else name for name in texts(table)]
    return origins, names


def _branches(source: Source, numbers: Floats) -> tuple[Floats, Floats]:
    net, table = source.net, source.case["branch"].real

    def added(name: str) -> Floats:
        return table[:, added_column("branch", name)]

    branch = table[:, : col.ANGMAX + 1].copy()
    branch[:, [col.F_BUS, col.T_BUS]] = numbers[table[:, [col.F_BUS, col.T_BUS]].astype(int)]
    uneven = np.flatnonzero(branch[:, col.BR_STATUS] * (abs(added("BR_R_ASYM")) + abs(added("BR_X_ASYM"))))
    if uneven.size:
        origins = _branch_identities(source)[0]
        cause = (
            f"the impedance of {listed(origins[row] for row in uneven)} differs between its two directions"
        )
        unmodelled("asymmetry", cause, "that from its from bus holds for both")
    for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
        if kind == "line":
            branch[first:last, col.TAP] = 0
        if kind == "switch":
            branch[first:last][source.ideal_switches, col.BR_R : col.BR_X + 1] = 0

    # Half of the conductance stands at each end, on the from side behind the tap.
    tap = np.where(branch[:, col.TAP] == 0, 1, branch[:, col.TAP])
    g = added("BR_G")
    return branch, np.column_stack([g / tap**2, 0 * g, g + added("BR_G_ASYM"), added("BR_B_ASYM")]) / 2


def _rate(source: Source, branch: Floats, bus: Floats) -> Floats:
    """Set RATE_A and RATE_B, and return `current_ratings`.

    pandapower limits the current at each end, to `max_loading_percent` of the rated one.
    """
    net, currents = source.net, np.zeros(len(branch))
    base_kv = dict(bus[:, [col.BUS_I, col.BASE_KV]].tolist())
    by_power = net.user_pf_options.get("trafo_loading") == "power"
    branch[:, col.RATE_A : col.RATE_C + 1] = 0
    for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
        table, own = _branch_table(net, kind), branch[first:last]
        kv = np.array([[base_kv[number] for number in own[:, end]] for end in (col.F_BUS, col.T_BUS)])
        if kind == "line":
            mva = np.sqrt(3) * kv * (table.max_i_ka * table.df * table.parallel).to_numpy(float)
        elif kind == "switch":
            mva = np.sqrt(3) * kv * optional(table, "in_ka", 0)
        elif kind == "trafo":
            shares = np.ones_like(kv) if by_power else kv / table[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float).T
            mva = shares * (table.sn_mva * table.df * table.parallel).to_numpy(float)
        elif kind == "trafo3w":
            mva = _winding_ratings(table, kv, own[:, col.TAP], by_power)
        else:
            continue
        rated = np.isfinite(mva).all(0) & (mva > 0).all(0)
        mva = np.where(rated, mva, 1)
        for column, name in (col.RATE_A, "max_loading_percent"), (col.RATE_B, "max_loading_percent_nminus1"):
            percent = np.resize(optional(table, name, 0), len(own))
            own[:, column] = rated * mva[0] * np.where(percent > 0, percent / 100, column == col.RATE_A)
        currents[first:last] = rated * mva[1] / mva[0] * (not by_power or not kind.startswith("trafo"))
    return currents


def _winding_ratings(table: Any, kv: Floats, taps: Floats, by_power: bool) -> Floats:
    """(2, windings). Only the outer end is rated, so the star point's end gets the same current."""
    rated_mva, rated_kv = (
        table[[name.format(winding) for winding in _WINDINGS]].to_numpy(float).ravel("F")
        for name in ("sn_{}_mva", "vn_{}_kv")
    )
    if by_power:
        return np.array([rated_mva, rated_mva])
    leads_to_star = np.arange(len(taps)) < len(table)
    at_from = rated_mva / rated_kv * np.where(leads_to_star, kv[0], kv[1] / taps)
    return np.array([at_from, at_from * taps])
