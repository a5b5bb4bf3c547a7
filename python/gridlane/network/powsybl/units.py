"""Generators, batteries, SVCs and HVDC converters as generator rows, under OpenLoadFlow's default rules."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gridlane._base.errors import listed, warn
from gridlane._base.types import Bools, Floats, Ints
from gridlane._base.unmodelled import unmodelled
from gridlane.network import columns as col
from gridlane.network.building import BASE_MVA, table
from gridlane.network.powsybl.buses import Buses

# OpenLoadFlow's default thresholds.
_ZERO_MW, _PLAUSIBLE_MW, _PLAUSIBLE_MVAR_RANGE = 1e-4, 1e4, (1, 1e4)
_PLAUSIBLE_TARGET_PU, _CHECKED_ABOVE_KV = (0.8, 1.2), 20
_USUAL_DROOP = 4
_LARGEST = 1e30


def _units(origin: str, elements: Any, rows: Ints, buses: Buses, **columns: Any) -> pd.DataFrame:
    """A row per unit, with the elements' own columns where they have them."""
    usual = {"name": elements.index, "origin": [f"{origin} {k}" for k in range(len(elements))], "bus": rows}
    usual |= {
        "target_p": 0.0,
        "target_q": 0.0,
        "target_v": np.nan,
        "voltage_regulator_on": False,
        "min_p": np.nan,
    }
    usual |= {
        "max_p": np.nan,
        "min_q_at_target_p": -np.inf,
        "max_q_at_target_p": np.inf,
        "always_started": True,
    }
    usual |= {name: elements[name].to_numpy() for name in usual.keys() - {"name"} if name in elements}
    usual |= {"held": buses.rows(elements.regulated_bus_id) if "regulated_bus_id" in elements else rows}
    usual |= {"on": (elements.bus_id != "").to_numpy(), "role": col.NEVER_SLACK, "is_susceptance": False}
    return pd.DataFrame(usual | columns, index=range(len(elements)))


def _svcs(network: Any, buses: Buses) -> pd.DataFrame:
    svcs = network.get_static_var_compensators(all_attributes=True)
    rows, automata = buses.terminals(svcs), network.get_extensions("standbyAutomaton").reindex(svcs.index)
    mvar_per_siemens, mode = (
        buses.base_kv[rows] ** 2,
        svcs.regulation_mode.where(svcs.regulating, "").to_numpy(),
    )
    np.add.at(
        buses.values[:, col.BS],
        rows,
        automata.b0.fillna(0).to_numpy(float) * mvar_per_siemens * (svcs.bus_id != ""),
    )
    waits = (automata.standby == True).to_numpy() & (mode == "VOLTAGE") & (svcs.bus_id != "").to_numpy()  # noqa: E712
    if waits.any():
        unmodelled(
            "standby",
            f"the standby automaton of SVC {listed(svcs.index[waits])} is not modelled",
            "it stays in standby",
        )
    holds = (mode == "VOLTAGE") & ~waits
    limits = {
        f"{end}_q_at_target_p": svcs[f"b_{end}"].to_numpy() * mvar_per_siemens for end in ("min", "max")
    }
    q_mvar = np.where(mode == "REACTIVE_POWER", -svcs.target_q, 0)
    return _units(
        "svc", svcs, rows, buses, voltage_regulator_on=holds, target_q=q_mvar, is_susceptance=True, **limits
    )


def _converters(network: Any, buses: Buses) -> pd.DataFrame:
    """The rectifier draws the set-point. The inverter gives that, less all losses."""
    lines, lcc = network.get_hvdc_lines(), network.get_lcc_converter_stations(all_attributes=True)
    stations = [network.get_vsc_converter_stations(all_attributes=True), lcc]
    units = pd.concat([_units("hvdc", found, buses.terminals(found), buses) for found in stations]).set_index(
        "name"
    )
    units["origin"] = [f"ssc {place}" for place in range(len(units))]
    kept = 1 - pd.concat([found.loss_factor for found in stations]) / 100
    for place, line in enumerate(lines.itertuples()):
        ends = [line.converter_station1_id, line.converter_station2_id]
        ends = ends if line.converters_mode.startswith("SIDE_1_RECTIFIER") else ends[::-1]
        drawn = line.target_p * units.on[ends].all()
        sent = drawn * kept[ends[0]]
        units.loc[ends, "target_p"] = -drawn, (sent - line.r * (sent / line.nominal_v) ** 2) * kept[ends[1]]
        if units.on[ends].all():  # otherwise the end that is connected may hold its voltage on its own
            units.loc[ends, "origin"] = f"hvdc {place}"
    units.loc[lcc.index, "target_q"] = -abs(units.target_p[lcc.index]) * np.tan(
        np.arccos(abs(lcc.power_factor))
    )
    return units.reset_index()


def _refuse_emulation(network: Any, units: pd.DataFrame, parts: Ints) -> None:
    """It acts only on a line within one synchronous area."""
    droops, by_name = network.get_extensions("hvdcAngleDroopActivePowerControl"), units.set_index("name")
    for line in network.get_hvdc_lines().loc[droops.index[droops.enabled]].itertuples():
        ends = by_name.loc[[line.converter_station1_id, line.converter_station2_id]]
        if ends.on.all() and len(set(parts[ends.bus])) == 1:
            what = f"HVDC line {line.Index} emulates an AC line, which is not modelled"
            unmodelled("emulation", what, "it keeps its set-point")


def _all_units(network: Any, buses: Buses) -> pd.DataFrame:
    machines, batteries = (
        network.get_generators(all_attributes=True),
        network.get_batteries(all_attributes=True),
    )
    beyond = network.get_boundary_lines_generation(all_attributes=True)
    lines = network.get_boundary_lines(all_attributes=True).loc[beyond.index]
    beyond = beyond.assign(bus_id=lines.bus_id)[~lines.paired]
    rows_by_name = dict(zip(buses.names[buses.own :], range(buses.own, len(buses.names)), strict=True))
    holds = (batteries.regulating & (batteries.regulation_mode == "VOLTAGE")).to_numpy()
    started = (machines.condenser | machines.fictitious).to_numpy()
    parts = [
        _units("generator", machines, buses.terminals(machines), buses, role=0, always_started=started),
        _units(
            "battery",
            batteries,
            buses.terminals(batteries),
            buses,
            voltage_regulator_on=holds,
            target_v=batteries.local_target_v.to_numpy(),
        ),
        _units(
            "boundary_line", beyond, np.array([rows_by_name[name] for name in beyond.index], np.int64), buses
        ),
        _svcs(network, buses),
        _converters(network, buses),
    ]
    units = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    for power in ("target_p", "target_q"):
        units[power] = units[power].astype(float).fillna(0)
    for limit, usual in (
        ("min_p", units.target_p),
        ("max_p", units.target_p),
        ("min_q_at_target_p", -np.inf),
        ("max_q_at_target_p", np.inf),
    ):
        values = units[limit].astype(float).fillna(usual)
        units[limit] = values.where(abs(values) < _LARGEST, np.copysign(np.inf, values))
    return units


def _widest_ranges(network: Any, units: pd.DataFrame) -> Floats:
    """In Mvar, at any active power."""
    curves = network.get_reactive_capability_curve_points()
    widest = (curves.max_q - curves.min_q).groupby(level=0).max().reindex(units.name).to_numpy(float)
    return np.where(np.isnan(widest), units.max_q_at_target_p - units.min_q_at_target_p, widest)


def _set_points(units: pd.DataFrame, buses: Buses, ranges: Floats, parts: Ints) -> Floats:
    """In p.u.; NaN for a unit that holds no voltage. Of those that hold one bus, the first decides."""
    base_kv = buses.base_kv[units.held]
    vm_pu = units.target_v.to_numpy(float) / base_kv
    holds = units.voltage_regulator_on & (units.held >= 0) & (ranges >= _PLAUSIBLE_MVAR_RANGE[0])
    holds &= (parts[units.held] == parts[units.bus]) | ~units.on
    holds &= units.always_started | (abs(units.target_p) >= _ZERO_MW) | (units.min_p <= _ZERO_MW)
    holds &= (vm_pu > 0) & ((vm_pu == vm_pu.clip(*_PLAUSIBLE_TARGET_PU)) | (base_kv <= _CHECKED_ABOVE_KV))
    vm_pu = pd.Series(vm_pu).where(holds)
    return (
        vm_pu.where(units.on).groupby(units.held).transform("first").where(holds & units.on, vm_pu).to_numpy()
    )


def _reactive_weights(network: Any, units: pd.DataFrame, holds: Bools, ranges: Floats) -> Floats:
    """Among the units that hold one bus: their keys if all have one, or else their ranges, or else equal."""
    keys = network.get_extensions("coordinatedReactiveControl").q_percent.reindex(units.name).to_numpy(float)
    weights, held = np.ones(len(units)), units.held.to_numpy(np.int64).clip(min=0)
    for values in (
        np.where(ranges == ranges.clip(*_PLAUSIBLE_MVAR_RANGE), ranges, np.nan),
        keys.clip(min=1e-9),
    ):
        weights = np.where(np.isin(held, held[holds & np.isnan(values)]), weights, values)
    return np.where(holds, weights, 0)


def _slack_sharing(network: Any, units: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    """The weights, PMIN and PMAX.

    Generators and batteries that run within their limits share by PMAX over the droop, and keep their sign.
    """
    control = network.get_extensions("activePowerControl").reindex(units.name).reset_index(drop=True)
    droop = control.droop.astype(float).fillna(_USUAL_DROOP)
    low, high = (control[f"{end}_target_p"].astype(float).fillna(units[f"{end}_p"]) for end in ("min", "max"))
    shares = units.on & units.origin.str.startswith(("generator", "battery")) & (control.participate != False)  # noqa: E712
    shares &= (abs(units.target_p) >= _ZERO_MW) & (units.target_p >= low) & (units.target_p <= high)
    shares &= (units.max_p <= _PLAUSIBLE_MW) & (high - low >= _ZERO_MW) & (droop != 0)
    low = np.where(shares, np.where(units.target_p > 0, low.clip(lower=0), low), units.min_p)
    high = np.where(shares, np.where(units.target_p < 0, high.clip(upper=0), high), units.max_p)
    return np.where(shares, abs(units.max_p / droop) * _USUAL_DROOP, 0), low, high


def _references(network: Any, units: pd.DataFrame, holds: Bools, buses: Buses, parts: Ints) -> list[int]:
    """A bus for each synchronous area in which a unit holds a voltage.

    It is that of a unit which alone holds its own bus: at the slack terminal, or else the largest. Failing
    that it is any bus that no unit holds, and the caller must add a unit without power there.
    """
    remote = units[holds & (units.held != units.bus)]
    local = units[holds & ~units.bus.isin([*remote.bus, *remote.held])]
    named = buses.rows(network.get_extensions("slackTerminal").bus_id)
    ranked = local.assign(named=local.bus.isin(named), machine=local.role == 0).sort_values(
        ["machine", "named", "max_p", "target_p"], kind="stable"
    )
    free = np.setdiff1d(np.arange(buses.own), [*units.bus[holds], *units.held[holds]])
    chosen = {
        parts[bus]: bus for bus in [*remote.bus, *free[np.isin(parts[free], parts[remote.bus])], *ranked.bus]
    }
    return list(chosen.values())


def generator_fields(network: Any, buses: Buses, connected_parts: Callable[[], Ints]) -> dict[str, Any]:
    """The fields of the network that go by generator. Sets the types of the buses."""
    units = _all_units(network, buses)
    parts, ranges = connected_parts(), _widest_ranges(network, units)
    _refuse_emulation(network, units, parts)
    vm_pu = _set_points(units, buses, ranges, parts)
    regulates = np.isfinite(vm_pu)
    holds, at = regulates & units.on.to_numpy(bool), units.bus.to_numpy(np.int64)
    references = _references(network, units, holds, buses, parts)
    buses.values[at[holds], col.BUS_TYPE] = col.PV
    buses.values[references, col.BUS_TYPE] = col.REF

    weights, p_min_mw, p_max_mw = _slack_sharing(network, units)
    columns = {
        col.GEN_BUS: at + 1,
        col.PG: units.target_p,
        col.QG: units.target_q,
        col.VG: np.where(regulates, vm_pu, 1),
    }
    columns |= {col.PMIN: p_min_mw, col.PMAX: p_max_mw, col.MBASE: BASE_MVA, col.GEN_STATUS: units.on}
    columns |= {col.QMIN: np.where(regulates, units.min_q_at_target_p, units.target_q)}
    columns |= {col.QMAX: np.where(regulates, units.max_q_at_target_p, units.target_q)}
    remote = np.where(regulates & (units.held != at), units.held + 1, 0)
    roles = np.where(regulates, units.role, col.FIXED_INJECTION)
    roles[holds & np.isin(at, references) & ~np.isin(at, at[holds & (roles == 0)])] = 0
    fields = {
        "gen": table(len(units), col.PMIN + 1, columns),
        "gen_roles": roles,
        "regulation": np.column_stack([remote, _reactive_weights(network, units, holds, ranges)])
        * remote.any(),
        "reactive_shares": np.outer(units.is_susceptance & regulates, [0, 1]),
        "slack_weights": weights,
        "default_slack_weights": weights,
    }
    bare = np.setdiff1d(references, at[holds]).astype(np.int64)
    if len(bare):
        warn(
            f"every unit near {listed(buses.names[row] for row in bare)} holds a remote bus, so the "
            'reference is an added unit without power; keep the default q_limits="all"'
        )
    fields = {
        name: np.concatenate([values, np.zeros((len(bare), *values.shape[1:]))])
        for name, values in fields.items()
    }
    added = {
        col.GEN_BUS: bare + 1,
        col.VG: buses.values[bare, col.VM],
        col.MBASE: BASE_MVA,
        col.GEN_STATUS: 1,
    }
    fields["gen"][len(units) :] = table(len(bare), col.PMIN + 1, added)
    return fields | {
        "gen_names": (*units.name, *["reference"] * len(bare)),
        "gen_origins": (*units.origin, *[""] * len(bare)),
    }
