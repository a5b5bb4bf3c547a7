"""From a RAW or RAWX file's records to a network."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gridlane._types import Complexes
from gridlane.errors import InputError, warn
from gridlane.io.psse.branches import Branches, adjust, lines
from gridlane.io.psse.buses import Buses, add_loads, add_shunts
from gridlane.io.psse.contents import Omissions, RawFile
from gridlane.io.psse.dc_lines import hold_terminal_voltages, multi_terminal_lines, two_terminal_lines
from gridlane.io.psse.facts import Facts
from gridlane.io.psse.induction import InductionMachines
from gridlane.io.psse.listings import bus_devices, line_groups
from gridlane.io.psse.machines import machines, settle_regulation
from gridlane.io.psse.rawx import parse_rawx
from gridlane.io.psse.sections import parse
from gridlane.io.psse.shunts import switched_shunts
from gridlane.io.psse.substations import split_buses
from gridlane.io.psse.taps import Controls, Corrections
from gridlane.io.psse.transformers import transformers
from gridlane.io.psse.units import Devices, Units
from gridlane.io.psse.vsc import VscLines
from gridlane.io.text import as_utf8
from gridlane.network import Network
from gridlane.network import columns as col

_MOST_FITS = 15
_FIT_TOLERANCE_PU = 1e-7


def _devices(raw: RawFile, buses: Buses, omissions: Omissions) -> list[Devices]:
    found: list[Devices] = [*two_terminal_lines(raw, buses)]
    if raw["VSC DC"]:
        found.append(VscLines(raw, buses))
    found += multi_terminal_lines(raw, buses, omissions)
    if raw["FACTS device"]:
        found.append(Facts(raw["FACTS device"], buses, omissions))
    if raw["induction machine"]:
        found.append(InductionMachines(raw["induction machine"], buses, raw.base_mva, omissions))
    models = raw["GNE status"]
    omissions.add(
        "GNE devices, whose power is in no record", "left out", models, models.numbers_or_nan("STAT") != 0
    )
    return found


def _fitted(
    network_at: Callable[[Complexes], Network], voltage: Complexes, omissions: Omissions
) -> tuple[Network, Complexes]:
    """The network whose devices are fitted at its own solution, and that solution."""
    from gridlane.flow import power_flow

    net = at_stored = network_at(stored := voltage)
    for _ in range(_MOST_FITS):
        flow = power_flow(net)
        if not flow.converged:
            omissions.remarks.append(
                "the case does not solve, so DC converters, series FACTS devices and induction machines "
                "are fitted at the stored voltages"
            )
            return at_stored, stored
        solved = flow.voltage[: len(voltage)]
        before, voltage = voltage, np.where(abs(solved) > 0.5, solved, stored)
        net = network_at(voltage)
        if abs(voltage - before).max() < _FIT_TOLERANCE_PU:
            break
    return net, voltage


def _network(raw: RawFile, name: str, omissions: Omissions) -> Network:
    origins = split_buses(raw, omissions) if raw["node"] else []
    buses = Buses(raw["bus"])
    if raw.settings.get("IC") == 1 and col.REF not in buses.table[:, col.BUS_TYPE]:
        raise InputError("it has no swing bus")
    add_shunts(raw, buses)
    load_shares = add_loads(raw, buses, omissions)
    shunts, moving = switched_shunts(raw["switched shunt"], buses, omissions)
    own_units = machines(raw, buses, omissions)

    controls = Controls(buses, Corrections(raw), omissions)
    groups = [lines(raw, "branch", buses)]
    if raw["adjustment"]:
        adjust(groups[0], raw["adjustment"], controls)
    windings, stars, star_names = transformers(raw, controls)
    devices = _devices(raw, buses, omissions)
    groups += [lines(raw, "switching device", buses)] if raw["switching device"] else []
    groups += [windings, *(device.branches() for device in devices if isinstance(device, Facts))]
    groups += [lines(raw, "coupler", buses)] if raw["coupler"] else []
    branches = Branches.joined(groups)
    is_tie = ~branches.is_transformer & ~branches.table[:, [col.BR_R, col.BR_X]].any(1)
    ties = branches.table[is_tie & (branches.table[:, col.BR_STATUS] > 0), col.F_BUS : col.T_BUS + 1]
    ties = ties[buses.usable(ties).all(1)]

    currents = (raw.settings.get(key, 0) > 0 for key in ("XFRRAT", "NXFRAT"))
    devices_at_buses, their_ids = bus_devices(raw, buses, moving)
    own_buses = len(buses.table) - len(origins)
    fields: dict[str, Any] = {
        "name": name,
        "bus_names": (*buses.names, *star_names),
        "auxiliary_buses": np.arange(len(buses.table) + len(stars)) >= len(buses.table),
        "load_shares": np.vstack([load_shares, np.zeros((len(stars), 4))]),
        "bus_owners": np.r_[np.nan_to_num(raw["bus"].numbers_or_nan("OWNER", 1)), np.zeros(len(stars))],
        "split_from": np.r_[np.zeros(own_buses), origins, np.zeros(len(stars))],
        "bus_devices": devices_at_buses,
        "bus_device_ids": tuple(their_ids),
        "switched_shunts": shunts,
        "circuit_ids": branches.circuits.tolist(),
        "branch_origins": branches.origins.tolist(),
        "line_groups": line_groups(raw["multi-section line"], branches.table),
        "branch_names": branches.names.tolist(),
        "branch_shunts": branches.shunts,
        "branch_controls": branches.controls,
        "impedance_tables": controls.corrections.points(),
        "current_ratings": np.where(branches.is_transformer, *currents),
        "default_q_limits": raw.settings.get("VARLIM", 0) >= 0,
    }
    yielded, types = 0, buses.table[:, col.BUS_TYPE].copy()

    def network_at(voltage: Complexes) -> Network:
        nonlocal yielded
        units = Units.joined([own_units, *(device.units(voltage) for device in devices)])
        units.table[len(own_units.table) :, col.MBASE] = raw.base_mva
        buses.table[:, col.BUS_TYPE] = types
        yielded = settle_regulation(units, buses, ties)
        if devices and fields["default_q_limits"]:
            hold_terminal_voltages(units, buses, ties)
        return Network(
            *(raw.base_mva, np.vstack([buses.table, stars]), units.table, branches.table),
            gen_names=tuple(units.names),
            unit_ids=tuple(units.identifiers),
            gen_origins=tuple(units.origins),
            gen_roles=units.roles,
            regulation=units.regulation if units.regulation[:, col.REGULATED_BUS].any() else None,
            reactive_shares=units.shares,
            **fields,
        )

    voltage = buses.stored_voltage()
    if any(device.follow_voltage for device in devices):
        net, voltage = _fitted(network_at, voltage, omissions)
    else:
        net = network_at(voltage)
    for device in devices:
        device.report(voltage, omissions)
    if yielded:
        omissions.remarks.append(
            f"units that hold one voltage at different set-points ({yielded}): given one"
        )
    return net


def _read(raw: RawFile, name: str) -> Network:
    omissions = Omissions()
    try:
        with np.errstate(all="ignore"):  # every form is computed for every record, and then one is chosen
            net = _network(raw, name, omissions)
    except InputError as error:
        if raw.settings.get("IC") != 1:
            raise
        raise InputError(f"{error}; IC is 1, so it may hold only changes to another case") from None
    if sentences := omissions.sentences():
        warn(f"{name}: not modelled as written: {'; '.join(sentences)}")
    return net


def read_raw(data: bytes, name: str) -> Network:
    return _read(parse(as_utf8(data).decode()), name)


def read_rawx(data: bytes, name: str) -> Network:
    return _read(parse_rawx(as_utf8(data).decode()), name)
