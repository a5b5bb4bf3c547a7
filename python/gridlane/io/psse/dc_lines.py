"""DC lines of line-commutated converters, with two terminals or more. Units: kV, kA, ohms and MW."""

from collections.abc import Callable, Iterator

import numpy as np

from gridlane._base.types import Complexes, Floats
from gridlane.io.psse.bridges import Bridges
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions, RawFile
from gridlane.io.psse.layouts import LISTS
from gridlane.io.psse.records import Records
from gridlane.io.psse.units import FIT_OFFSETS, Devices, Units
from gridlane.network import columns as col

Flows = Callable[[Floats], tuple[Floats, Floats]]
"""From shares of the scheduled DC voltage, (cases, 1), to each converter's DC voltage and current."""

_TWO_TERMINAL = "twotermdc"
_CURRENT_CONTROL = 2
_LOWEST_SHARE = 0.5
_MOST_DC_BUSES = 200
_GROUND_OHMS = 1e-6


def line_current(power: Floats, voltage: Floats, resistance: Floats) -> Floats:
    """The I for which (voltage + resistance I) I = power; NaN if there is none."""
    return 2 * power / (voltage + np.sqrt(voltage**2 + 4 * resistance * power))


class DcLine(Devices):
    def __init__(
        self,
        line: Records,
        origin: tuple[str, int],
        ends: list[Records],
        flows: Flows,
        buses: Buses,
        raw: RawFile,
    ) -> None:
        self._dc_taps = raw.settings.get("DCTAPS")
        self._is_solved = False  # the first voltages are the stored ones
        self._line, self._origin, self._flows = line, origin, flows
        self._rows = np.concatenate([buses.rows(end, "IP") for end in ends])
        self._numbers = np.concatenate([buses.numbers(end, "IP") for end in ends])
        self._scheduled = dc_kv, current = flows(np.ones((1, 1)))
        points = zip(ends, np.split(dc_kv[0], len(ends)), np.split(current[0], len(ends)), strict=True)
        bridges, moved = zip(*(Bridges.read(*point) for point in points), strict=True)
        self._bridges, self._moved = Bridges(*np.concatenate(bridges, 1)), np.any(moved)

    def _drawn(self, vm_pu: Floats) -> tuple[Floats, Floats]:
        """Where a converter is at its least angle, the line keeps its power or current at a lower voltage."""
        share = np.ones((len(vm_pu), 1))
        dc_kv, current = self._scheduled
        bridges = self._bridges.tapped(vm_pu, dc_kv, current) if self._dc_taps else self._bridges
        for _ in range(50):
            spare = (bridges.spare_kv(vm_pu, dc_kv, current) / self._scheduled[0]).min(1, keepdims=True)
            lower = (share + spare).clip(_LOWEST_SHARE, 1)
            if not abs(lower - share).max() > 1e-11:
                break
            possible = (self._flows(lower)[0] > 0).all(1, keepdims=True)
            share = np.where(possible, lower, share)
            dc_kv, current = self._flows(share)
        return bridges.drawn(vm_pu, dc_kv, current)

    def units(self, voltage: Complexes) -> Units:
        vm_pu, count = abs(voltage[self._rows]), len(self._rows)
        if self._dc_taps and self._is_solved:  # a tap that went back to its stored place each time could hunt
            self._bridges = self._bridges.tapped(vm_pu, *(values[0] for values in self._scheduled))
        self._is_solved = True
        one_moved = vm_pu + FIT_OFFSETS[:, :, None] * np.eye(count)
        p_mw, q_mvar = (
            np.broadcast_to(power, (3 * count, count)).reshape(3, count, count).diagonal(0, 1, 2)
            for power in self._drawn(one_moved.reshape(-1, count))
        )
        units = Units.fixed(self._line.subset([0] * count), self._numbers, -p_mw[1], 0)
        self._line.refuse(~np.isfinite([(p_mw + q_mvar).sum()]), "MDC", "but the line has no operating point")
        units.table[:, col.VG] = vm_pu
        return units.following(vm_pu, -q_mvar).belonging_to(*self._origin)

    def report(self, voltage: Complexes, omissions: Omissions) -> None:
        p_mw = np.prod(self._scheduled, 0).clip(min=0).sum(1)
        what, kind = (
            "DC lines whose converter taps do not suit their voltage",
            "dclines" * (self._dc_taps == 0),
        )
        omissions.add(what, "given taps that do", self._line, np.array([self._moved]), p_mw, kind=kind)
        what, forced = "DC lines whose capacitors force the commutation", self._bridges.least_angle.min() < 0
        omissions.add(what, "their least angle is 0", self._line, np.array([forced]), p_mw, kind="dclines")


def _two_terminal_flows(line: Records) -> Flows:
    resistance, compounding = line.numbers("RDC"), line.numbers("RCOMP", 0)
    demand, scheduled_kv = line.numbers("SETVL"), line.numbers("VSCHD")
    line.refuse(scheduled_kv <= 0, "VSCHD", "but must be positive")
    by_current = line.codes("MDC", 0, range(3)) == _CURRENT_CONTROL

    def flows(share: Floats) -> tuple[Floats, Floats]:
        # VSCHD is held RCOMP ohms from the inverter. A negative demand is for power at the inverter.
        held_kv, ohms = share * scheduled_kv, np.where(demand > 0, resistance, 0) - compounding
        current = np.where(by_current, abs(demand) / 1e3, line_current(abs(demand), held_kv, ohms))
        inverter_kv = held_kv - compounding * current
        return np.hstack([inverter_kv + resistance * current, inverter_kv]), np.hstack([current, -current])

    line.refuse(~(flows(np.ones((1, 1)))[0] > 0).all(1), "SETVL", "more than the line can carry")
    return flows


def two_terminal_lines(raw: RawFile, buses: Buses) -> Iterator[DcLine]:
    for row in np.flatnonzero(raw["two-terminal DC"].numbers("MDC", 0)).tolist():
        line, *ends = (raw[kind].subset([row]) for kind in ("two-terminal DC", "converter 1", "converter 2"))
        if all(buses.usable(buses.numbers(end, "IP")) for end in ends):
            yield DcLine(line, (_TWO_TERMINAL, row), ends, _two_terminal_flows(line), buses, raw)


def hold_terminal_voltages(units: Units, buses: Buses, ties: Floats) -> None:
    """Without reactive limits, a two-terminal line's ends hold their voltages, as they do in MATPOWER.

    With limits they cannot, since their range is empty. None takes a voltage from another unit.
    """
    bus, kinds = units.table[:, col.GEN_BUS], buses.table[:, col.BUS_TYPE]
    rows, regulated = buses.lookup.find(bus)[0], units.regulation[:, col.REGULATED_BUS]
    holds = np.array([origin.startswith(_TWO_TERMINAL) for origin in units.origins], bool)
    holds &= (kinds[rows] == col.PQ) & ~np.isin(bus, np.r_[regulated, ties.ravel()])
    holds &= ~np.isin(bus, bus[(units.roles == 0) & (units.table[:, col.GEN_STATUS] > 0)])
    kinds[rows[holds]], units.roles[holds] = col.PV, col.NEVER_SLACK


def _dc_circuit(converters: Records, nodes: Records, links: Records) -> tuple[Floats, Floats] | None:
    """The conductance matrix G, and the matrix A for which the converters' voltages are A' u."""
    place = {number: row for row, number in enumerate(abs(nodes.numbers("IDC")).tolist())}

    def places(records: Records, name: str, default: float | None = None) -> list[int]:
        numbers = abs(records.numbers(name, default)).tolist()
        unknown = np.array([number not in place and number != default for number in numbers], bool)
        records.refuse(unknown, name, "which is not a DC bus of this line")
        return [place.get(number, len(nodes)) for number in numbers]  # the last is the ground

    conductance, ground = np.zeros((len(nodes) + 1,) * 2), len(nodes)
    returns, to_ground = places(nodes, "IDC2", 0), nodes.numbers("RGRND", 0)
    resistors = [*zip(places(links, "IDC"), places(links, "JDC"), links.numbers("RDC"), strict=True)]
    resistors += [(node, ground, to_ground[node]) for node in set(returns) - {ground}]
    for first, second, ohms in resistors:
        np.add.at(
            conductance,
            np.ix_([first, second], [first, second]),
            np.array([[1, -1], [-1, 1]]) / max(ohms, _GROUND_OHMS),
        )

    incidence, at_ac_bus = np.zeros((len(nodes) + 1, len(converters))), nodes.numbers("IB", 0).tolist()
    poles = np.where(converters.numbers("CNVCOD", 1) < 0, -1, 1)
    for converter, bus in enumerate(converters.numbers("IP").tolist()):
        if bus not in at_ac_bus:
            return None
        node = at_ac_bus.index(bus)
        at_ac_bus[node] = np.nan
        incidence[[node, returns[node]], converter] = poles[converter], -poles[converter]
    return conductance[:-1, :-1], incidence[:-1]


def _multi_terminal_flows(line: Records, converters: Records, nodes: Records, links: Records) -> Flows | None:
    """G u = A I, where a converter fixes its voltage, current or power. None if that has no solution."""
    if not 2 <= len(converters) <= len(nodes) <= _MOST_DC_BUSES:
        return None
    if (circuit := _dc_circuit(converters, nodes, links)) is None:
        return None
    (conductance, incidence), setting = circuit, converters.numbers("SETVL", 0)
    holds = np.isin(converters.numbers("IP"), [line.numbers("VCONV", 0), line.numbers("VCONVN", 0)])
    by_current = line.numbers("MDC")[0] == _CURRENT_CONTROL
    if not holds.any() or (setting[holds] <= 0).any():
        return None
    # The unknowns are u and I. What a converter is given, its voltage or its current, is on the right.
    given = np.hstack([incidence.T * holds[:, None], np.diag(~holds)])
    system = np.vstack([np.hstack([conductance, -incidence]), given])
    used = np.r_[conductance.any(1) | incidence.any(1), np.ones(len(holds), bool)]
    response = np.zeros((len(system), len(holds)))
    try:
        response[used] = np.linalg.inv(system[np.ix_(used, used)])[:, -len(holds) :]
    except np.linalg.LinAlgError:
        return None
    to_kv, to_current = response[: len(nodes)].T @ incidence, response[len(nodes) :].T

    def flows(share: Floats) -> tuple[Floats, Floats]:
        dc_kv = share * setting[holds].max()
        for _ in range(200):
            known = np.where(holds, share * setting, setting / (1e3 if by_current else dc_kv))
            before, dc_kv = dc_kv, known @ to_kv
            settled = (abs(dc_kv - before) <= 1e-12 * abs(dc_kv)).all(1, keepdims=True)
            if settled.all():
                break
        return np.where(settled, dc_kv, np.nan), known @ to_current

    dc_kv = flows(np.ones((1, 1)))[0]
    return flows if ((dc_kv > 0) & (dc_kv < 10 * setting[holds].max())).all() else None


def multi_terminal_lines(raw: RawFile, buses: Buses, omissions: Omissions) -> Iterator[DcLine]:
    lines = raw["multi-terminal DC"]
    for row in np.flatnonzero(lines.codes("MDC", 0, range(3))).tolist():
        line = lines.subset([row])
        parts = [raw[kind].where(raw[kind].numbers("OF") == row + 1) for kind in LISTS["multi-terminal DC"]]
        converters = parts[0].where(buses.usable(buses.numbers(parts[0], "IP")))
        if flows := _multi_terminal_flows(line, converters, *parts[1:]):
            yield DcLine(line, ("ntermdc", row), [converters], flows, buses, raw)
            continue
        setting, holds = parts[0].numbers("SETVL", 0), parts[0].numbers("IP") == line.numbers("VCONV", 0)
        p_mw = setting[~holds] * (1 if line.numbers("MDC") == 1 else setting[holds].sum() / 1e3)
        most = np.array([max(p_mw.clip(min=0).sum(), -p_mw.clip(max=0).sum())])
        what = "multi-terminal DC lines whose DC network has no solution"
        omissions.add(what, "left out", line, np.ones(1, bool), most, kind="dclines")
