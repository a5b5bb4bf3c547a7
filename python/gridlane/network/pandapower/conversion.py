"""The tables of a network from those of pandapower's case."""

from typing import Any

import numpy as np

from gridlane._types import Floats
from gridlane.errors import InputError, listed
from gridlane.network import columns as col
from gridlane.network.pandapower import dispatch
from gridlane.network.pandapower.source import Source, added_column, optional, prepared, texts
from gridlane.network.pandapower.units import generators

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
    branch_origins, branch_names = _branch_identities(net)
    units = generators(source, bus, load_shares, numbers)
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
        "gen_origins": [f"{kind} {index}" for kind, index in units.origins],
        "auxiliary_buses": np.arange(len(bus)) >= len(net.bus),
        "load_shares": load_shares,
        "branch_shunts": branch_shunts,
        "slack_weights": units.slack_weights,
        "gen_roles": units.roles,
        "opf_vm_limits": dispatch.voltage_limits(source, units, bus),
        "opf_ratings": dispatch.ratings(source, branch),
        "extra_fields": dispatch.dc_line_constraints(source, units, len(bus), case["baseMVA"]),
    }


def _branch_table(net: Any, kind: str) -> Any:
    return net.switch[(net.switch.et == "b") & net.switch.closed] if kind == "switch" else net[kind]


def _branch_identities(net: Any) -> tuple[list[str], list[str]]:
    origins, names = [], []
    for kind in net._pd2ppc_lookups["branch"]:
        table = _branch_table(net, kind)
        for winding in _WINDINGS if kind == "trafo3w" else [""]:
            origins += [f"{kind} {index}" for index in table.index]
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
        origins = _branch_identities(net)[0]
        raise InputError(
            f"{listed(origins[row] for row in uneven)} differs between its two directions, which is not "
            "modelled"
        )
    switch = _branch_table(net, "switch")
    line, trafo = net.line, net.trafo
    ratings = {
        "line": np.sqrt(3)
        * net.bus.vn_kv[line.from_bus].to_numpy()
        * line.max_i_ka
        * line.df
        * line.parallel,
        "trafo": trafo.sn_mva * trafo.df * trafo.parallel,
        "trafo3w": net.trafo3w[["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]].to_numpy().ravel("F"),
        "switch": np.sqrt(3) * net.bus.vn_kv[switch.bus].to_numpy() * optional(switch, "in_ka", 0),
    }
    branch[:, col.RATE_A : col.RATE_C + 1] = 0
    for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
        branch[first:last, col.RATE_A] = np.nan_to_num(np.asarray(ratings.get(kind, 0), float), posinf=0)
        if kind == "line":
            branch[first:last, col.TAP] = 0
        if kind == "switch":
            branch[first:last][source.ideal_switches, col.BR_R : col.BR_X + 1] = 0

    # Half of the conductance stands at each end, on the from side behind the tap.
    tap = np.where(branch[:, col.TAP] == 0, 1, branch[:, col.TAP])
    g = added("BR_G")
    return branch, np.column_stack([g / tap**2, 0 * g, g + added("BR_G_ASYM"), added("BR_B_ASYM")]) / 2
