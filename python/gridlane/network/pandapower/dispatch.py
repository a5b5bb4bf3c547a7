"""What `runopp` minimises and keeps to, in MATPOWER's terms."""

from typing import Any

import numpy as np

from gridlane._base.errors import InputError, listed, warn
from gridlane._base.types import Floats
from gridlane.network import columns as col
from gridlane.network.pandapower.source import Source, optional
from gridlane.network.pandapower.units import Units, uncontrollable

_NO_LIMITS_PU = 1e-3, 2.0
_TERMS = {
    "p": ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"),
    "q": ("cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur"),
}


def costs(source: Source, units: Units) -> Floats | None:
    """`gencost`. pandapower prices what a load takes by turning the sign of each of its terms."""
    net = source.net
    if not source.has_costs:
        return None
    row_of = {
        origin: row for row, origin in enumerate(units.origins) if units.movable[row]
    }  # a DC line's from end
    priced = {
        (cost.et, cost.element) for table in (net.poly_cost, net.pwl_cost) for cost in table.itertuples()
    }
    reactive = (
        net.poly_cost[list(_TERMS["q"][:2])].to_numpy(float).any() or (net.pwl_cost.power_type == "q").any()
    )
    count, letters = len(units.gen), "pq" if reactive else "p"
    rows: list[list[float]] = [[col.POLYNOMIAL, 0, 0, 3, 0, 0, 0]] * (count * len(letters))

    def place(cost: Any, letter: str) -> tuple[int, int]:
        takes = cost.et in ("load", "storage") or (cost.et, letter) == ("dcline", "p")
        return row_of[cost.et, cost.element] + count * (letter == "q"), -1 if takes else 1

    for cost in net.poly_cost.itertuples():
        for letter in letters if (cost.et, cost.element) in row_of else "":
            row, sign = place(cost, letter)
            rows[row] = [col.POLYNOMIAL, 0, 0, 3, *(sign * getattr(cost, term) for term in _TERMS[letter])]
    for cost in net.pwl_cost.itertuples():
        if (cost.et, cost.element) in row_of:
            row, sign = place(cost, cost.power_type)
            rows[row] = _piecewise(cost, sign)
    if len(net.pwl_cost) and net.poly_cost[["cp0_eur", "cq1_eur_per_mvar"]].to_numpy(float).any():
        warn(
            "cp0_eur and cq1_eur_per_mvar count here, although runopp drops them beside piecewise-linear "
            "costs"
        )
    if fixed := [
        f"{kind} {index}" for kind, index in units.origins if (kind, index) in priced - row_of.keys()
    ]:
        warn(f"{listed(fixed)} is not controllable, so its cost is left out, as in runopp")
    width = max(map(len, rows))
    return np.array([[*row, *[0] * (width - len(row))] for row in rows], float)


def _piecewise(cost: Any, sign: int) -> list[float]:
    """From segments (from, to, slope), where the first passes through zero."""
    lower, upper, slope = np.array(cost.points, float).reshape(-1, 3).T
    if (lower[1:] != upper[:-1]).any():
        raise InputError(f"pwl_cost {cost.Index}: each segment must begin where the one before it ends")
    totals = sign * np.cumsum([lower[0] * slope[0], *((upper - lower) * slope)])
    points = np.column_stack([[lower[0], *upper], totals])
    return [col.PW_LINEAR, 0, 0, len(points), *points.ravel()]


def voltage_limits(source: Source, units: Units, bus: Floats) -> Floats:
    """`opf_vm_limits`. A unit that is not controllable keeps its set-point."""
    net, own = source.net, slice(len(source.net.bus))
    limits = bus[:, [col.VMIN, col.VMAX]].copy()
    row_of = {number: row for row, number in enumerate(bus[:, col.BUS_I])}
    if source.has_costs:
        limits[own, 0] = optional(net.bus, "min_vm_pu", _NO_LIMITS_PU[0])
        limits[own, 1] = optional(net.bus, "max_vm_pu", _NO_LIMITS_PU[1])
        for kind, column in ("xward", "bus"), ("trafo3w", "hv_bus"):
            inner = net._pd2ppc_lookups["bus"][net._pd2ppc_lookups["aux"].get(kind, [])]
            limits[inner] = limits[net.bus.index.get_indexer(net[kind][column])]
    gens = [(row, index) for row, (kind, index) in enumerate(units.origins) if kind == "gen"]
    at = np.array([row_of[units.gen[row, col.GEN_BUS]] for row, _ in gens], int)
    table = net.gen.loc[[index for _, index in gens]]
    np.maximum.at(limits[:, 0], at, optional(table, "min_vm_pu", 0))
    np.minimum.at(limits[:, 1], at, optional(table, "max_vm_pu", np.inf))
    for row in uncontrollable(net, units.origins, "ext_grid") + uncontrollable(net, units.origins, "gen"):
        limits[row_of[units.gen[row, col.GEN_BUS]]] = units.gen[row, col.VG]
    return np.where(limits == bus[:, [col.VMIN, col.VMAX]], 0, limits)


def ratings(source: Source, branch: Floats) -> Floats:
    """`opf_ratings`. In a network with costs, only max_loading_percent limits a line or a transformer."""
    net, limits = source.net, np.zeros(len(branch))
    for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
        if kind == "impedance":
            limits[first:last] = optional(net.impedance, "sn_mva", 0)
            continue
        percent = optional(net[kind], "max_loading_percent", 0) if kind != "switch" else 0
        unlimited = np.resize(percent, last - first) <= 0  # a three-winding transformer has three rows
        limits[first:last] = col.UNLIMITED * (unlimited & (branch[first:last, col.RATE_A] > 0))
    return limits * source.has_costs


def dc_line_constraints(source: Source, units: Units, buses: int, base_mva: float) -> dict[str, Any]:
    """`A`, `l` and `u` for (1 + loss) P_received + P_sent = -loss_mw, with P as generation at each end."""
    from scipy.sparse import csr_array

    net = source.net
    ends = [row for row in range(1, len(units.gen)) if units.origins[row - 1] == units.origins[row]]
    from_rows = np.array([row for row in ends if units.origins[row][0] == "dcline"], int)
    if not any(kind == "dcline" for kind, _ in units.origins):
        return {}
    lines = net.dcline.loc[[units.origins[row][1] for row in from_rows]]
    forward, gain = lines.p_mw.to_numpy(float) > 0, 1 + lines.loss_percent.to_numpy(float) / 100
    values = np.r_[np.where(forward, gain, 1), np.where(forward, 1, gain)]
    places = np.tile(np.arange(len(lines)), 2), 2 * buses + np.r_[from_rows - 1, from_rows]
    bound = -lines.loss_mw.to_numpy(float)[:, None] / base_mva
    matrix = csr_array((values, places), shape=(len(lines), 2 * buses + 2 * len(units.gen)))
    return {"A": matrix, "l": bound, "u": bound.copy()} if len(lines) else {}
