"""Lines, transformers, tie lines and boundary lines as MATPOWER branches. Units: kV, ohms and siemens.

A transformer is an ideal ratio rho and angle alpha at side 1, then its shunt, then its impedance. So it has
TAP = 1 / rho and SHIFT = -alpha, and its shunt stands at the from bus times rho^2. One with three windings is
three of these, each from its bus to a star point.
"""

from typing import Any

import numpy as np
import pandas as pd

from gridlane._base.types import Complexes, Floats
from gridlane.network import columns as col
from gridlane.network.building import BASE_MVA, branch_table, table
from gridlane.network.powsybl.buses import Buses, voltage_band

_SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}
_LARGEST = 1e30


def _branches(origin: str, elements: Any, **columns: Any) -> pd.DataFrame:
    """A row per branch. `rated1` and `rated2` name the limits of its ends, and `leg` its tap changers."""
    usual = {"name": elements.index, "origin": [f"{origin} {k}" for k in range(len(elements))]}
    usual |= {"y1": 0j, "y2": 0j, "tap": 0.0, "shift": 0.0, "leg": None}
    usual |= {f"rated{side}": [(name, _SIDES[side]) for name in elements.index] for side in "12"}
    return pd.DataFrame(usual | columns, index=range(len(elements)))


def _ends(elements: Any, buses: Buses) -> dict[str, Any]:
    """A branch that is open at one end still draws its charging at the other."""
    first, second = ((elements[f"bus{side}_id"] != "").to_numpy() for side in "12")
    ends = buses.terminals(elements, "1", second & ~first), buses.terminals(elements, "2", first & ~second)
    return {"bus1": ends[0], "bus2": ends[1], "on": (first | second) & (ends[0] != ends[1])}


def _complex(elements: Any, real: str, imaginary: str) -> Complexes:
    return elements[real].to_numpy(float) + 1j * elements[imaginary].to_numpy(float)


def _lines(origin: str, lines: Any, buses: Buses, **columns: Any) -> pd.DataFrame:
    """Between two nominal voltages, the shunts at the ends make up for the change of base."""
    ends = _ends(lines, buses)
    v1, v2, z = buses.base_kv[ends["bus1"]], buses.base_kv[ends["bus2"]], _complex(lines, "r", "x")
    step = np.divide(v1 - v2, z, out=np.zeros_like(z), where=z != 0)
    y1, y2 = v1 * (_complex(lines, "g1", "b1") * v1 + step), v2 * (_complex(lines, "g2", "b2") * v2 - step)
    tap = np.where((z == 0) & (v1 != v2), v2 / v1, 0)
    return _branches(
        origin,
        lines,
        **ends,
        z=z * BASE_MVA / (v1 * v2),
        y1=y1 / BASE_MVA,
        y2=y2 / BASE_MVA,
        tap=tap,
        **columns,
    )


def _tie_lines(ties: Any, halves: Any, buses: Buses) -> pd.DataFrame:
    """Each half has its shunt at its own network's end, so the two are one line."""
    lines, rated = pd.DataFrame({"r": 0.0, "x": 0.0}, ties.index), {}
    for side in "12":
        half = halves.loc[ties[f"boundary_line{side}_id"]]
        rated[f"rated{side}"] = [(name, "NONE") for name in half.index]
        lines[["r", "x"]] += half[["r", "x"]].to_numpy()
        for name in ("g{}", "b{}", "bus{}_id", "bus_breaker_bus{}_id", "voltage_level{}_id"):
            lines[name.format(side)] = half[name.format("")].to_numpy()
    return _lines("tie_line", lines, buses, **rated)


def _boundary_lines(lines: Any, buses: Buses) -> pd.DataFrame:
    """Each ends at a bus of its own, which has the load of the network beyond."""
    on, near = (lines.bus_id != "").to_numpy(), buses.terminals(lines)
    far, base = buses.add(lines.index, lines.voltage_level_id, like=near), buses.base_kv[near] ** 2 / BASE_MVA
    buses.values[far, col.PD : col.QD + 1] = lines[["p0", "q0"]].fillna(0).to_numpy(float) * on[:, None]
    rated = [(name, "NONE") for name in lines.index]
    z, y = _complex(lines, "r", "x") / base, _complex(lines, "g", "b") * base
    return _branches("boundary_line", lines, bus1=near, bus2=far, on=on, z=z, y1=y, rated1=rated)


def _windings(
    origin: str, found: Any, leg: str, ends: dict[str, Any], buses: Buses, **columns: Any
) -> pd.DataFrame:
    v1, v2 = buses.base_kv[ends["bus1"]], buses.base_kv[ends["bus2"]]
    rho, base = found[f"rho{leg}"].to_numpy(float) * v1 / v2, v2**2 / BASE_MVA
    z, y = (_complex(found, *(f"{part}{leg}_at_current_tap" for part in parts)) for parts in ("rx", "gb"))
    columns |= {"tap": 1 / rho, "shift": -found[f"alpha{leg}"].to_numpy(float), "leg": _SIDES.get(leg, "")}
    return _branches(origin, found, **ends, z=z / base, y1=y * base * rho**2, **columns)


def _three_windings(found: Any, buses: Buses) -> pd.DataFrame:
    legs = {leg: buses.terminals(found, leg) for leg in _SIDES}
    stars = buses.add(found.index, found.voltage_level1_id, found.rated_u0.to_numpy(float), legs["1"])
    parts = []
    for leg, side in _SIDES.items():
        is_open = (found[f"bus{leg}_id"] == "").to_numpy()
        draws = is_open & (_complex(found, f"g{leg}", f"b{leg}") != 0)
        rows = buses.terminals(found, leg, draws) if draws.any() else legs[leg]
        rated = {"rated1": [(name, side) for name in found.index], "rated2": [("", "")] * len(found)}
        ends = {"bus1": rows, "bus2": stars, "on": ~is_open | draws}
        parts.append(_windings("trafo3w", found, leg, ends, buses, **rated))
    return pd.concat(parts).sort_index(kind="stable")


def _ratings(network: Any, branches: pd.DataFrame, buses: Buses) -> tuple[Floats, Floats]:
    """RATE_A to RATE_C, and `current_ratings`. Each is the lesser of the two ends', in MVA at 1 p.u.

    A is the permanent limit, B the temporary one that may last longest, and C the highest.
    """
    limits = network.get_loading_limits().reset_index()
    limits = limits[(limits.value > 0) & (limits.value < _LARGEST)].sort_values("acceptable_duration")
    keys, temporary = ["type", "element_id", "side"], limits.acceptable_duration >= 0
    sets = [
        limits[~temporary].groupby(keys).value.min(),
        *map(limits[temporary].groupby(keys).value.agg, ("last", "max")),
    ]
    kinds = ("CURRENT", "APPARENT_POWER", "ACTIVE_POWER")
    mva = np.full((len(kinds), len(sets), len(branches)), np.inf)
    for k, known in enumerate(series.to_dict() for series in sets):
        for side in "12":
            per_ampere = np.sqrt(3) * buses.base_kv[branches[f"bus{side}"].to_numpy(np.int64)] / 1e3
            values = np.array(
                [[known.get((kind, *key), np.inf) for key in branches[f"rated{side}"]] for kind in kinds]
            )
            values[0] *= per_ampere
            mva[:, k] = np.minimum(mva[:, k], values)
    tightest = mva[:, 0].argmin(axis=0)
    return np.nan_to_num(mva[tightest, :, np.arange(len(branches))], posinf=0), (tightest == 0) * 1.0


def _ratio_control(changer: Any, steps: Any, branch: Any, buses: Buses) -> tuple[Floats, dict[int, Any]]:
    """The TAP of each step, and the control's own columns. The steps are even either in TAP or in rho."""
    taps = (branch.tap * steps.rho.iloc[changer.tap - changer.low_tap] / steps.rho).to_numpy()
    (held,) = buses.rows([changer.regulating_bus_id])
    low, high = voltage_band(changer, buses.base_kv[held])
    at_to_end = len(taps) > 2 and np.ptp(np.diff(1 / taps)) < np.ptp(np.diff(taps)) - 1e-9
    columns = {col.CONTROL: col.ON_VOLTAGE * (held >= 0), col.HELD_BUS: held + 1, col.AT_TO_END: at_to_end}
    return taps, {**columns, col.BAND_LOW: low, col.BAND_HIGH: high}


def _phase_control(changer: Any, steps: Any, branch: Any, _: Buses) -> tuple[Floats, dict[int, Any]]:
    """The SHIFT of each step, and the control's own columns."""
    shifts = (branch["shift"] + steps.alpha.iloc[changer.tap - changer.low_tap] - steps.alpha).to_numpy()
    at_far_end = changer.side == "" and changer.regulated_side == "TWO"
    half = np.nan_to_num(changer.target_deadband) / 2
    p_mw = -changer.regulation_value if at_far_end else changer.regulation_value
    kind = col.ON_MW * (changer.regulated_side != "")
    return shifts, {col.CONTROL: kind, col.BAND_LOW: p_mw - half, col.BAND_HIGH: p_mw + half}


def _impedance_factors(changer: Any, steps: Any, branch: Any) -> Complexes:
    """Of each step, over the present one."""
    r, x = (1 + steps[part].to_numpy() / 100 for part in "rx")
    present = changer.tap - changer.low_tap
    z = branch.z.real * r / r[present] + 1j * branch.z.imag * x / x[present]
    return z / branch.z if branch.z else np.ones_like(z)


def _tap_controls(network: Any, branches: pd.DataFrame, buses: Buses) -> tuple[Floats, Floats]:
    """`branch_controls` and `impedance_tables`, of the tap changers that hold a voltage or a flow."""
    controls, points = np.zeros((len(branches), col.SHUNTS_INSIDE + 1)), [np.empty((0, 4))]
    rows = {key: row for row, key in enumerate(zip(branches.name, branches.leg, strict=True))}
    for kind, mode, control in (
        ("ratio", "VOLTAGE", _ratio_control),
        ("phase", "ACTIVE_POWER_CONTROL", _phase_control),
    ):
        changers = getattr(network, f"get_{kind}_tap_changers")(all_attributes=True)
        changers = changers[changers.regulating & changers.oltc & (changers.regulation_mode == mode)]
        all_steps = getattr(network, f"get_{kind}_tap_changer_steps")().groupby(["id", "side"])
        for changer in changers.itertuples():
            row, steps = rows[changer.Index, changer.side], all_steps.get_group((changer.Index, changer.side))
            settings, columns = control(changer, steps, branch := branches.iloc[row], buses)
            is_usable = columns[col.CONTROL] and np.isfinite(columns[col.BAND_LOW])
            if not is_usable or len(np.unique(settings)) < max(len(steps), 2):
                continue
            factors = _impedance_factors(changer, steps, branch)
            if columns.get(col.AT_TO_END):  # the core then lets the impedance go with 1 / TAP^2
                factors *= (settings / branch.tap) ** 2
            if not np.allclose(factors, 1, rtol=0, atol=1e-9) and factors.all():
                columns[col.TABLE] = len(points)
                found = np.column_stack([[len(points)] * len(steps), settings, factors.real, factors.imag])
                points.append(found[settings.argsort()])
            columns |= {col.SETTING_MIN: settings.min(), col.SETTING_MAX: settings.max()}
            columns |= {col.POSITIONS: len(steps), col.SHUNTS_INSIDE: 1}
            controls[row] = table(1, controls.shape[1], columns)
    return controls, np.vstack(points)


def branch_fields(network: Any, buses: Buses) -> dict[str, Any]:
    """The fields of the network that go by branch."""
    two, halves = (
        network.get_2_windings_transformers(all_attributes=True),
        network.get_boundary_lines(all_attributes=True),
    )
    parts = [
        _lines("line", network.get_lines(all_attributes=True), buses),
        _windings("trafo", two, "", _ends(two, buses), buses),
        _three_windings(network.get_3_windings_transformers(all_attributes=True), buses),
        _tie_lines(network.get_tie_lines(), halves, buses),
        _boundary_lines(halves[~halves.paired], buses),
    ]
    branches = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    z, y1, y2 = (branches[name].to_numpy(complex) for name in ("z", "y1", "y2"))
    charging = np.where(np.isclose(y1.imag, y2.imag, rtol=1e-12, atol=0) & (branches.tap == 0), y1.imag, 0)
    ratings, by_current = _ratings(network, branches, buses)
    controls, points = _tap_controls(network, branches, buses)
    columns = {col.BR_R: z.real, col.BR_X: z.imag, col.BR_B: 2 * charging, col.BR_STATUS: branches.on}
    columns |= {col.TAP: branches.tap, col.SHIFT: branches["shift"]} | dict(enumerate(ratings.T, col.RATE_A))
    return {
        "branch": branch_table(branches.bus1.to_numpy(np.int64), branches.bus2.to_numpy(np.int64), columns),
        "branch_shunts": np.column_stack([y1.real, y1.imag - charging, y2.real, y2.imag - charging]),
        **{"branch_names": tuple(branches.name), "branch_origins": tuple(branches.origin)},
        **{"current_ratings": by_current, "branch_controls": controls, "impedance_tables": points},
    }
