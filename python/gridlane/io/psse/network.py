"""From a RAW or RAWX file's records to a network."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gridlane import _core
from gridlane._base.errors import InputError
from gridlane._base.status import Status
from gridlane._base.types import Complexes, Floats
from gridlane.io.psse.branches import Branches, adjust, lines
from gridlane.io.psse.buses import Buses, add_loads, add_shunts, emergency_limits, fixed_load_shares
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
from gridlane.network.engine import make_engine
from gridlane.network.source import SourceFile

_ANY_START, _TOLERANCE_PU, _MOST_ITERATIONS = 0, 1e-8, 60
_MOST_FITS = 15
_FIT_TOLERANCE_PU = 1e-7


def _devices(raw: RawFile, buses: Buses, omissions: Omissions) -> list[Devices]:
    found: list[Devices] = [*two_terminal_lines(raw, buses)]
    if raw["VSC DC"]:
        found.append(VscLines(raw, buses, omissions))
    found += multi_terminal_lines(raw, buses, omissions)
    if raw["FACTS device"]:
        found.append(Facts(raw["FACTS device"], buses, omissions))
    if raw["induction machine"]:
        found.append(InductionMachines(raw["induction machine"], buses, raw.base_mva, omissions))
    models, what = raw["GNE status"], "GNE devices, whose power is in no record"
    omissions.add(what, "left out", models, models.numbers_or_nan("STAT") != 0, kind="gne")
    return found


def _check_interchange(raw: RawFile, buses: Buses, omissions: Omissions) -> None:
    """With AREAIN on, the plant at an area's ISW moves until the export is right. A swing bus never does."""
    if raw.settings.get("AREAIN"):
        rows, unknown = buses.lookup.find(abs(raw["area"].numbers_or_nan("ISW", 0)))
        moves = ~unknown & (buses.table[rows, col.BUS_TYPE] != col.REF)
        what = "areas whose interchange the SOLVER line switches on"
        omissions.add(what, "their plants keep their schedules", raw["area"], moves, kind="interchange")


def _solution(net: Network) -> Complexes | None:
    """The voltages under the file's own settings, if there are any."""
    controls = (
        int(bool(net.default_q_limits)),
        False,
        net.default_taps,
        net.default_shunts,
        net.default_phase_shifters,
    )
    engine = make_engine(net, shunts_as_sources=net.default_shunts)
    ended = _core.power_flow(engine, _ANY_START, None, (_TOLERANCE_PU, _MOST_ITERATIONS, *controls))
    return ended.voltage if ended.status <= Status.SOLVED_TO_ROUNDING else None


def _fitted(
    network_at: Callable[[Complexes], Network], voltage: Complexes, omissions: Omissions
) -> tuple[Network, Complexes]:
    """The network whose devices are fitted at its own solution, and that solution."""
    net = at_stored = network_at(stored := voltage)
    for _ in range(_MOST_FITS):
        if (solved := _solution(net)) is None:
            omissions.remarks.append(
                "the case does not solve, so DC converters, series FACTS devices and induction machines "
                "are fitted at the stored voltages"
            )
            return at_stored, stored
        solved = solved[: len(voltage)]
        before, voltage = voltage, np.where(abs(solved) > 0.5, solved, stored)
        net = network_at(voltage)
        if abs(voltage - before).max() < _FIT_TOLERANCE_PU:
            break
    return net, voltage


def _branches(raw: RawFile, controls: Controls, windings: Branches, devices: list[Devices]) -> Branches:
    buses = controls.buses
    groups = [lines(raw, "branch", buses)]
    if raw["adjustment"]:
        adjust(groups[0], raw["adjustment"], controls)
    groups += [lines(raw, "switching device", buses)] if raw["switching device"] else []
    groups += [windings, *(device.branches() for device in devices if isinstance(device, Facts))]
    groups += [lines(raw, "coupler", buses)] if raw["coupler"] else []
    return Branches.joined(groups)


class _Builder:
    """Holds all that does not depend on the voltages at which the devices are fitted."""

    def __init__(self, raw: RawFile, name: str, omissions: Omissions) -> None:
        origins = split_buses(raw, omissions) if raw["node"] else []
        self.buses = buses = Buses(raw["bus"])
        if raw.settings.get("IC") == 1 and col.REF not in buses.table[:, col.BUS_TYPE]:
            raise InputError("it has no swing bus")
        _check_interchange(raw, buses, omissions)
        add_shunts(raw, buses)
        load_shares = add_loads(raw, buses, omissions)
        shunts, moving = switched_shunts(raw, buses, omissions)
        loads_and_shunts, their_ids = bus_devices(raw, buses, moving)
        self._machines, self._types = machines(raw, buses, omissions), buses.table[:, col.BUS_TYPE].copy()

        controls = Controls(buses, Corrections(raw), omissions, raw.settings)
        windings, self._stars, star_names = transformers(raw, controls)
        self.devices = _devices(raw, buses, omissions)
        branches = _branches(raw, controls, windings, self.devices)
        ties = branches.ties()
        self._ties = ties[buses.usable(ties).all(1)]
        self.changed_set_points = 0

        stars, currents = (
            np.zeros(len(star_names)),
            (raw.settings.get(key, 0) > 0 for key in ("XFRRAT", "NXFRAT")),
        )

        def with_stars(values: Floats) -> Floats:
            return np.concatenate([values, np.zeros((len(stars), *values.shape[1:]))])

        areas = raw["area"].where(np.isfinite(raw["area"].numbers_or_nan("I")))
        self._fields: dict[str, Any] = {
            "source_tool": "psse",
            "title_lines": tuple(line.strip() for line in raw.title if line.strip()),
            "name": name,
            "base_mva": raw.base_mva,
            "default_q_limits": raw.settings.get("VARLIM", 0) >= 0,
            "default_taps": raw.settings.get("ACTAPS", 0) > 0,
            "default_shunts": raw.settings.get("SWSHNT", 0) > 0,
            "default_phase_shifters": raw.settings.get("PHSHFT", 0) > 0,
            "area_schedules": np.nan_to_num([areas.numbers("I"), areas.numbers_or_nan("PDES", 0)]).T,
            "area_names": tuple(areas.text("NAME")),
            "emergency_vm_limits": with_stars(emergency_limits(raw["bus"])),
            "fixed_load_shares": with_stars(fixed_load_shares(raw, buses)),
            "bus_names": (*buses.names, *star_names),
            "auxiliary_buses": np.r_[np.zeros(len(buses.table)), stars + 1],
            "load_shares": with_stars(load_shares),
            "bus_owners": with_stars(np.nan_to_num(raw["bus"].numbers_or_nan("OWNER", 1))),
            "split_from": np.r_[np.zeros(len(buses.table) - len(origins)), origins, stars],
            "bus_devices": loads_and_shunts,
            "bus_device_ids": tuple(their_ids),
            "switched_shunts": shunts,
            "branch": branches.table,
            "branch_names": branches.names.tolist(),
            "circuit_ids": branches.circuits.tolist(),
            "branch_origins": branches.origins.tolist(),
            "line_groups": line_groups(raw["multi-section line"], branches.table),
            "branch_shunts": branches.shunts,
            "tie_reactances": abs(branches.table[:, col.BR_X]) * branches.is_tie,
            "branch_controls": branches.controls,
            "impedance_tables": controls.corrections.points(),
            "current_ratings": np.where(branches.is_transformer, *currents),
        }

    def network_at(self, voltage: Complexes) -> Network:
        units = Units.joined([self._machines, *(device.units(voltage) for device in self.devices)])
        units.table[len(self._machines.table) :, col.MBASE] = self._fields["base_mva"]
        self.buses.table[:, col.BUS_TYPE] = self._types
        self.changed_set_points = settle_regulation(units, self.buses, self._ties)
        if self.devices and self._fields["default_q_limits"]:
            hold_terminal_voltages(units, self.buses, self._ties)
        return Network(
            bus=np.vstack([self.buses.table, self._stars]),
            gen=units.table,
            gen_names=tuple(units.names),
            unit_ids=tuple(units.identifiers),
            gen_origins=tuple(units.origins),
            gen_roles=units.roles,
            regulation=units.regulation if units.regulation[:, col.REGULATED_BUS].any() else None,
            reactive_shares=units.shares,
            **self._fields,
        )


def _network(raw: RawFile, name: str, omissions: Omissions) -> Network:
    builder = _Builder(raw, name, omissions)
    voltage = builder.buses.stored_voltage()
    if any(device.follow_voltage for device in builder.devices):
        net, voltage = _fitted(builder.network_at, voltage, omissions)
    else:
        net = builder.network_at(voltage)
    for device in builder.devices:
        device.report(voltage, omissions)
    if count := builder.changed_set_points:
        omissions.remarks.append(f"units that hold one voltage at different set-points ({count}): given one")
    return net


def _read(text: str, parser: Callable[[str], RawFile], name: str) -> Network:
    raw = parser(text)
    omissions = Omissions()
    try:
        with np.errstate(all="ignore"):  # every form is computed for every record, and then one is chosen
            net = _network(raw, name, omissions)
    except InputError as error:
        if raw.settings.get("IC") != 1:
            raise
        raise InputError(f"{error}; IC is 1, so it may hold only changes to another case") from None
    omissions.report(name)
    return net.replace(source_file=SourceFile(text, net, {}))


def read_raw(data: bytes, name: str) -> Network:
    return _read(as_utf8(data).decode(), parse, name)


def read_rawx(data: bytes, name: str) -> Network:
    return _read(as_utf8(data).decode(), parse_rawx, name)
