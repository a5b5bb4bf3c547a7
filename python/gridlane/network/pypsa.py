"""From one snapshot of a PyPSA network, with the rules of its `pf` and the limits of its `optimize`."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from gridlane._base.errors import InputError, listed
from gridlane._base.types import Floats, Ints
from gridlane._base.unmodelled import is_ignored, unmodelled
from gridlane.network import columns as col
from gridlane.network.building import BASE_MVA, USUAL_VM_LIMITS, branch_table, connected_parts, table

_WITH_IMPEDANCES = "buses", "line_types", "transformer_types", "lines", "transformers", "shunt_impedances"
_DC_PMIN, _DC_PMAX = 9, 10


class _Snapshot:
    """The tables of a network, with each series's value at one snapshot in place of the static one."""

    def __init__(self, network: Any, position: int) -> None:
        self._network, self._position = network, position
        self._computed = type(network)()  # so that the user's tables stay as they are
        for name in _WITH_IMPEDANCES:
            setattr(self._computed, name, getattr(network, name).copy())
        self._computed.calculate_dependent_values()
        self.buses = self.elements("buses")

    def elements(self, name: str) -> Any:
        """With `active`, and with `nom`: the capacity, which is the optimised one if there is one."""
        found = getattr(self._computed if name in _WITH_IMPEDANCES else self._network, name).copy()
        for attribute, series in getattr(self._network, f"{name}_t").items():
            if attribute in found and len(names := series.columns.intersection(found.index)):
                found.loc[names, attribute] = series[names].iloc[self._position]
        found["active"] = found.get("active", True)
        for size in {"p_nom", "s_nom"}.intersection(found):
            optimised = found[f"{size}_extendable"] & (found[f"{size}_opt"] > 0).any()
            found["nom"] = found[f"{size}_opt"].where(optimised, found[size])
            found["undecided"] = found[f"{size}_extendable"] & ~optimised & found.active
        return found

    def rows(self, buses: Any) -> Ints:
        rows = self.buses.index.get_indexer(buses)
        if (rows < 0).any():
            raise InputError(
                f"{buses.index[rows.argmin()]} is at bus {buses.iloc[rows.argmin()]!r}, which does not exist"
            )
        return rows

    def totals(self, name: str, *columns: str) -> Floats:
        """(buses, columns): sums of what the active elements inject."""
        found, totals = self.elements(name).query("active"), np.zeros((len(self.buses), len(columns)))
        values = found[list(columns)].fillna(0).mul(found.sign, axis=0)
        np.add.at(totals, self.rows(found.bus), values.to_numpy(float))
        return totals


def _branches(snapshot: _Snapshot) -> dict[str, Any]:
    """A tap t on side 1 is the tap 1 / t on side 0, with the impedance times t^2."""
    lines, transformers = snapshot.elements("lines"), snapshot.elements("transformers")
    parts = []
    for found in (lines.assign(tap_ratio=1.0, tap_side=0, phase_shift=0.0), transformers):
        ratio = found.tap_ratio.replace(0, 1).to_numpy(float)
        scale = BASE_MVA * np.where(found.tap_side == 1, ratio**2, 1)
        tap = np.where(found.tap_side == 1, 1 / ratio, ratio)
        columns = {col.BR_R: found.r_pu * scale, col.BR_X: found.x_pu * scale, col.BR_B: found.b_pu / scale}
        columns |= {
            col.TAP: tap * (found is transformers),
            col.SHIFT: found.phase_shift,
            col.BR_STATUS: found.active,
        }
        columns |= {col.RATE_A: (found.nom * found.s_max_pu).replace(np.inf, 0)}
        g = found.g_pu / scale / 2
        shunts = table(len(found), 4, {col.G_FROM: g / tap**2, col.G_TO: g})
        parts.append((branch_table(snapshot.rows(found.bus0), snapshot.rows(found.bus1), columns), shunts))
    branch, shunts = map(np.vstack, zip(*parts, strict=True))
    return {"branch": branch, "branch_shunts": shunts, "branch_names": (*lines.index, *transformers.index)}


def _costs(elements: Any) -> Floats:
    prices = {col.COST: elements.marginal_cost_quadratic, col.COST + 1: elements.marginal_cost}
    return table(len(elements), col.COST + 3, {col.COST_MODEL: col.POLYNOMIAL, col.NCOST: 3, **prices})


def _generators(snapshot: _Snapshot) -> Any:
    """Generators, then storage at its set-point, then the two ends of each link."""
    machines = snapshot.elements("generators")
    limits = np.sort(machines[["p_min_pu", "p_max_pu"]].mul(machines.nom * machines.sign, axis=0).fillna(0))
    machines[["low", "high"]] = limits if machines.nom.any() else (-np.inf, np.inf)
    machines["marginal_cost"] /= machines.sign
    machines["marginal_cost_quadratic"] /= machines.sign**2
    storage = [
        snapshot.elements(name).assign(control="PQ", marginal_cost=0.0, marginal_cost_quadratic=0.0)
        for name in ("storage_units", "stores")
    ]
    links = snapshot.elements("links")
    usual = {
        "q_set": 0.0,
        "control": "PQ",
        "active": links.active,
        "origin": [f"dcline {k}" for k in range(len(links))],
    }
    ends = [
        pd.DataFrame({"bus": links[bus], "p_set": links.p_set * factor, "sign": 1.0, **usual})
        for bus, factor in (("bus0", -1), ("bus1", links.efficiency))
    ]
    units = pd.concat([part for part in (machines, *storage, *ends) if len(part)] or [machines])
    units[["p_set", "q_set"]] = units[["p_set", "q_set"]].fillna(0).mul(units.sign, axis=0)
    usual = {
        "low": units.p_set,
        "high": units.p_set,
        "marginal_cost": 0.0,
        "marginal_cost_quadratic": 0.0,
        "origin": "",
    }
    for name, value in usual.items():
        units[name] = np.where(units[name].isna(), value, units[name]) if name in units else value
    return units.assign(is_machine=np.arange(len(units)) < len(machines))


def _units(snapshot: _Snapshot, bus: Floats, parts: Ints) -> dict[str, Any]:
    """Sets the bus types. A sub-network's slack is its first generator with that control, or its first."""
    units = _generators(snapshot)
    at, running = snapshot.rows(units.bus), (units.active & units.is_machine).to_numpy(bool)
    named = running & (units.control == "Slack").to_numpy()
    slacks = {
        parts[at[row]]: row for chosen in (running, named) for row in np.flatnonzero(chosen)[::-1].tolist()
    }
    is_slack = np.isin(np.arange(len(units)), list(slacks.values()))
    holds = (units.control != "PQ").to_numpy() | is_slack
    bus[at[holds & running], col.BUS_TYPE], bus[at[is_slack], col.BUS_TYPE] = col.PV, col.REF
    columns = {col.GEN_BUS: at + 1, col.PG: units.p_set, col.QG: units.q_set, col.VG: bus[at, col.VM]}
    columns |= {
        col.QMIN: np.where(holds, -np.inf, units.q_set),
        col.QMAX: np.where(holds, np.inf, units.q_set),
    }
    columns |= {col.PMIN: units.low, col.PMAX: units.high, col.MBASE: BASE_MVA, col.GEN_STATUS: units.active}
    roles = np.where(holds, col.NEVER_SLACK * (np.isin(at, at[is_slack]) & ~is_slack), col.FIXED_INJECTION)

    # A sub-network without a generator is held by its first bus, and gets a unit without a range there.
    first_buses = np.unique(parts, return_index=True)[1]
    is_fed = np.isin(parts[first_buses], parts[at[units.active.to_numpy(bool)]])
    bare = first_buses[is_fed & ~np.isin(parts[first_buses], list(slacks))]
    bus[bare, col.BUS_TYPE] = col.REF
    added = {
        col.GEN_BUS: bare + 1,
        col.VG: bus[bare, col.VM],
        col.QMIN: -np.inf,
        col.QMAX: np.inf,
        col.GEN_STATUS: 1,
    }
    costs = np.vstack(
        [_costs(units), table(len(bare), col.COST + 3, {col.COST_MODEL: col.POLYNOMIAL, col.NCOST: 3})]
    )
    return {
        "gen": np.vstack([table(len(units), col.PMIN + 1, columns), table(len(bare), col.PMIN + 1, added)]),
        "gencost": costs if costs[:, col.COST :].any() else None,
        "gen_roles": np.r_[roles, np.zeros(len(bare))],
        "gen_names": (*units.index, *["slack"] * len(bare)),
        "gen_origins": (*units.origin, *[""] * len(bare)),
    }


def _dc_lines(snapshot: _Snapshot) -> dict[str, Floats]:
    """The links as MATPOWER's DC lines, from which an optimal power flow has their ranges and costs."""
    links = snapshot.elements("links")
    columns = {col.DC_F_BUS: snapshot.rows(links.bus0) + 1, col.DC_T_BUS: snapshot.rows(links.bus1) + 1}
    columns |= {
        col.DC_STATUS: links.active,
        col.DC_PF: links.p_set.fillna(0),
        col.DC_LOSS1: 1 - links.efficiency,
    }
    columns |= {
        _DC_PMIN: (links.nom * links.p_min_pu).fillna(0),
        _DC_PMAX: (links.nom * links.p_max_pu).fillna(0),
    }
    fields = {"dcline": table(len(links), col.DC_LOSS1 + 1, columns), "dclinecost": _costs(links)}
    return {
        key: values for key, values in fields.items() if values[:, col.COST if "cost" in key else 0 :].any()
    }


def _refuse_unmodelled(network: Any, snapshot: _Snapshot) -> None:
    lines, links = snapshot.elements("lines").query("active"), snapshot.elements("links").query("active")
    further_ports = links.filter(regex=r"^bus([2-9]|\d\d+)$").fillna("").ne("").any(axis=1)
    for kind, names, what, otherwise in (
        (
            "dcgrids",
            lines.index[lines.bus0.map(snapshot.buses.carrier) == "DC"],
            "lines between DC buses",
            "taken as AC lines",
        ),
        ("links", links.index[further_ports], "links with more than two buses", "only bus0 and bus1 count"),
        ("processes", getattr(network, "processes", pd.DataFrame()).index, "processes", "left out"),
    ):
        if len(names):
            unmodelled(kind, f"{what} ({listed(names)}) are not modelled", otherwise)


def _opf_refusals(network: Any, snapshot: _Snapshot) -> tuple[str, ...]:
    """What couples snapshots or chooses capacities changes no power flow, so only a dispatch refuses it."""
    units = [snapshot.elements(name).query("active") for name in ("generators", "links")]
    sized = [*units, snapshot.elements("lines"), snapshot.elements("transformers")]
    limits = ["ramp_limit_up", "ramp_limit_down", "e_sum_min", "e_sum_max"]
    found = {
        "storage": [
            name
            for kind in ("storage_units", "stores")
            for name in snapshot.elements(kind).query("active").index
        ],
        "commitment": [name for each in units for name in each.index[each.committable]],
        "ramps": [
            name for each in units for name in each.index[np.isfinite(each.filter(limits)).any(axis=1)]
        ],
        "expansion": [name for each in sized for name in each.index[each.undecided]],
        "constraints": list(network.global_constraints.index),
    }
    return tuple(
        f"{kind}: a dispatch of one snapshot cannot follow PyPSA's {kind} ({listed(names)})"
        for kind, names in found.items()
        if names and not is_ignored(kind)
    )


def network_arguments(network: Any, position: int) -> dict[str, Any]:
    if not hasattr(network, "calculate_dependent_values"):
        raise InputError(f"from_pypsa takes a PyPSA network, not a {type(network).__name__}")
    if getattr(network, "has_scenarios", False):
        raise InputError("the network has scenarios: choose one with its get_scenario")
    count = len(network.snapshots)
    if not isinstance(position, int | np.integer) or not -count <= position < count:
        raise InputError(f"snapshot must be a position from 0 to {count - 1}, not {position!r}")
    if len(network.investment_periods):
        unmodelled("periods", "investment periods are not modelled", "every element counts as built")
    snapshot = _Snapshot(network, operator.index(position))
    _refuse_unmodelled(network, snapshot)
    buses, branches = snapshot.buses, _branches(snapshot)
    (p_mw, q_mvar), (g, b) = (
        snapshot.totals("loads", "p_set", "q_set").T,
        snapshot.totals("shunt_impedances", "g_pu", "b_pu").T,
    )
    columns = {col.BUS_I: np.arange(len(buses)) + 1, col.BUS_TYPE: col.PQ, col.BUS_AREA: 1, col.ZONE: 1}
    columns |= {
        col.PD: -p_mw,
        col.QD: -q_mvar,
        col.GS: -g,
        col.BS: -b,
        col.VM: buses.v_mag_pu_set,
        col.BASE_KV: buses.v_nom,
    }
    columns |= {col.VMIN: buses.v_mag_pu_min.replace(0, USUAL_VM_LIMITS[0])}
    columns |= {col.VMAX: buses.v_mag_pu_max.replace(np.inf, USUAL_VM_LIMITS[1])}
    bus = table(len(buses), col.VMIN + 1, columns) + 0.0
    units = _units(snapshot, bus, connected_parts(len(bus), branches["branch"]))
    return {
        **{"name": network.name or "network", "source_tool": "pypsa", "base_mva": BASE_MVA},
        **{"bus": bus, "bus_names": tuple(buses.index), **branches, **units},
        **{"extra_fields": _dc_lines(snapshot), "opf_refusals": _opf_refusals(network, snapshot)},
    }
