"""From a pandapower network, through the per-unit case that its own `runpp` builds.

That keeps every element's model exactly pandapower's. Buses keep their indices as numbers, and the
buses that it adds (star points, the open ends of lines) follow them.
"""

from copy import deepcopy
from typing import Any

import numpy as np

from gridlane._types import Floats, Ints
from gridlane.errors import InputError, warn
from gridlane.network import columns as col

_NOT_MODELLED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
_GEN_LIMITS = {col.PMAX: "max_p_mw", col.PMIN: "min_p_mw", col.QMAX: "max_q_mvar", col.QMIN: "min_q_mvar"}


def network_arguments(original: Any) -> dict[str, Any]:
    if not hasattr(original, "ext_grid"):
        raise InputError(f"from_pandapower takes a pandapower network, not a {type(original).__name__}")
    net: Any = deepcopy(original)
    _switch_off_unmodelled(net)
    # pandapower fuses the buses of an ideal switch. With an impedance, it makes a branch of it instead.
    closed = (net.switch.et == "b") & net.switch.closed
    ideal = closed & ~(net.switch.z_ohm > 0)
    net.switch.loc[ideal, "z_ohm"] = 1.0
    if ideal.any():  # the engine's switch has a tiny reactance in p.u., which suits flows of about 1 p.u.
        largest_mw = max(1, *(net[kind].p_mw.abs().sum() for kind in ("load", "gen", "sgen")))
        net.sn_mva = max(net.sn_mva, min(100, 10 ** np.floor(np.log10(largest_mw))))
    case = _per_unit_case(net)

    own_rows = net._pd2ppc_lookups["bus"][net.bus.index]
    added_rows = np.setdiff1d(np.arange(len(case["bus"])), own_rows)
    order = np.r_[own_rows, added_rows]
    numbers = np.empty(len(order))
    numbers[order] = np.r_[net.bus.index, net.bus.index.max() + 1 + np.arange(len(added_rows))]

    bus, load_shares = _buses(net, case["bus"][order].real)
    bus[:, col.BUS_I] = numbers[order]
    branch, branch_shunts = _branches(net, case["branch"].real, numbers)
    if ideal.any():
        branch[slice(*net._pd2ppc_lookups["branch"]["switch"])][ideal[closed], col.BR_R : col.BR_X + 1] = 0
    gen, elements = _generators(net, case["gen"].real, numbers)
    slack_weights = None
    if net._options.get("distributed_slack"):
        slack_weights = case["gen"][:, _column("gen", "SL_FAC")].real
    static, static_elements = _static_generators(net, bus, load_shares)
    names = net.bus.name.astype(object).where(net.bus.name.notna(), "")
    return {
        "base_mva": case["baseMVA"],
        "bus": bus,
        "gen": np.vstack([gen, static]),
        "branch": branch,
        "gencost": _costs(net, elements + static_elements),
        "name": str(net.name or "pandapower network"),
        "bus_names": (*names, *[""] * len(added_rows)),
        "load_shares": load_shares,
        "branch_shunts": branch_shunts,
        "slack_weights": None if slack_weights is None else np.pad(slack_weights, (0, len(static))),
    }


def _switch_off_unmodelled(net: Any) -> None:
    used = [kind for kind in _NOT_MODELLED if kind in net and net[kind].in_service.any()]
    for kind in used:
        net[kind]["in_service"] = False
    if used:
        warn(f"not modelled, and left out of the pandapower network: {', '.join(used)}")


def _per_unit_case(net: Any) -> dict[str, Any]:
    from pandapower import runpp
    from pandapower.powerflow import LoadflowNotConverged

    try:
        with np.errstate(all="ignore"):
            runpp(net, max_iteration=0, init="flat", numba=False, lightsim2grid=False)
    except LoadflowNotConverged:
        pass  # no iteration was asked for
    except (ArithmeticError, LookupError, NotImplementedError, UserWarning, ValueError) as error:
        raise InputError(f"pandapower cannot build this network's power flow: {error}") from error
    return net._ppc


def _column(table: str, name: str) -> int:
    """One that pandapower adds to MATPOWER's; their places vary between its versions."""
    from pandapower.pypower import idx_brch, idx_bus, idx_gen

    module = {"bus": idx_bus, "gen": idx_gen, "branch": idx_brch}[table]
    # Before version 3.1, P and Q had the same shares.
    return getattr(module, name if hasattr(module, name) else name.rpartition("_")[0])


def _optional(table: Any, name: str, default: Any) -> Floats:
    values = table[name].to_numpy(float, na_value=np.nan) if name in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def _buses(net: Any, table: Floats) -> tuple[Floats, Floats]:
    bus = table[:, : col.VMIN + 1].copy()
    bus[: len(net.bus), col.VMAX] = _optional(net.bus, "max_vm_pu", 1.1)
    bus[: len(net.bus), col.VMIN] = _optional(net.bus, "min_vm_pu", 0.9)
    return bus, table[:, [_column("bus", name) for name in ("CID_P", "CID_Q", "CZD_P", "CZD_Q")]]


def _branches(net: Any, table: Floats, numbers: Floats) -> tuple[Floats, Floats]:
    def added(name: str) -> Floats:
        return table[:, _column("branch", name)]

    branch = table[:, : col.ANGMAX + 1].copy()
    branch[:, [col.F_BUS, col.T_BUS]] = numbers[table[:, [col.F_BUS, col.T_BUS]].astype(int)]
    if (branch[:, col.BR_STATUS] * (abs(added("BR_R_ASYM")) + abs(added("BR_X_ASYM")))).any():
        raise InputError("an impedance element differs between its two directions, which is not modelled")
    line, trafo = net.line, net.trafo
    ratings = {
        "line": np.sqrt(3)
        * net.bus.vn_kv[line.from_bus].to_numpy()
        * line.max_i_ka
        * line.df
        * line.parallel,
        "trafo": trafo.sn_mva * trafo.df * trafo.parallel,
        "trafo3w": net.trafo3w[["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]].to_numpy().ravel("F"),
    }
    branch[:, col.RATE_A : col.RATE_C + 1] = 0
    for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
        branch[first:last, col.RATE_A] = np.nan_to_num(np.asarray(ratings.get(kind, 0), float), posinf=0)
        if kind == "line":
            branch[first:last, col.TAP] = 0

    # Half of the conductance stands at each end, on the from side behind the tap.
    tap = np.where(branch[:, col.TAP] == 0, 1, branch[:, col.TAP])
    g = added("BR_G")
    return branch, np.column_stack([g / tap**2, 0 * g, g + added("BR_G_ASYM"), added("BR_B_ASYM")]) / 2


def _generators(net: Any, table: Floats, numbers: Floats) -> tuple[Floats, list[tuple[str, int]]]:
    """External grids, then generators, in service; then those that stand for DC lines and extended wards."""
    gen = table[:, : col.PMIN + 1].copy()
    gen[:, col.GEN_BUS] = numbers[table[:, col.GEN_BUS].astype(int)]
    gen[:, col.MBASE] = np.nan_to_num(gen[:, col.MBASE], nan=net.sn_mva)
    elements = [("", 0)] * len(gen)
    for kind in ("ext_grid", "gen"):
        rows = net[kind][net._is_elements[kind][: len(net[kind])]]
        first = net._gen_order.get(kind, (0,))[0]
        elements[first : first + len(rows)] = [(kind, index) for index in rows.index]
        for column, name in _GEN_LIMITS.items():
            gen[first : first + len(rows), column] = _optional(
                rows, name, np.inf if "max" in name else -np.inf
            )
    return gen, elements


def _static_generators(net: Any, bus: Floats, load_shares: Floats) -> tuple[Floats, list[tuple[str, int]]]:
    """Takes them out of the loads, where pandapower has put them.

    At a bus with voltage-dependent load they stay, because there pandapower lets them vary with it.
    """
    all_rows: Ints = net.bus.index.get_indexer(net.sgen.bus)
    separate = net.sgen.in_service.to_numpy(bool) & ~load_shares[all_rows].any(1)
    separate &= bus[all_rows, col.BUS_TYPE] != col.ISOLATED
    sgen, rows = net.sgen[separate], all_rows[separate]
    power = sgen[["p_mw", "q_mvar"]].to_numpy(float) * sgen[["scaling"]].to_numpy(float)
    np.add.at(bus[:, col.PD : col.QD + 1], rows, power)
    gen = np.zeros((len(sgen), col.PMIN + 1))
    gen[:, col.GEN_BUS], gen[:, col.VG] = sgen.bus, bus[rows, col.VM]
    gen[:, [col.MBASE, col.GEN_STATUS]] = net.sn_mva, 1
    gen[:, [col.PG, col.QG]] = gen[:, [col.PMAX, col.QMAX]] = gen[:, [col.PMIN, col.QMIN]] = power
    # At a bus that holds its voltage, a reactive range would help to hold it.
    free = (_optional(sgen, "controllable", 0) != 0) & (bus[rows, col.BUS_TYPE] == col.PQ)
    for column, name in _GEN_LIMITS.items():
        gen[free, column] = _optional(sgen, name, gen[:, column])[free]
    return gen, [("sgen", index) for index in sgen.index]


def _costs(net: Any, elements: list[tuple[str, int]]) -> Floats | None:
    if len(net.pwl_cost):
        warn("the pandapower network has piecewise-linear costs, so its costs are not converted")
    if len(net.pwl_cost) or not len(net.poly_cost):
        return None
    given = {
        (cost.et, cost.element): (cost.cp2_eur_per_mw2, cost.cp1_eur_per_mw, cost.cp0_eur)
        for cost in net.poly_cost.itertuples()
    }
    return np.array(
        [(col.POLYNOMIAL, 0, 0, 3, *given.get(element, (0, 0, 0))) for element in elements], float
    )
