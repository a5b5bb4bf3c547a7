"""Lines, switches and transformers as MATPOWER branches.

A RAW transformer is  bus I - t1:1 - Z - 1:t2 - bus J,  with each ratio in per unit of its bus's base
voltage. Moving t2 to the from side gives the tap t1/t2 and the impedance Z t2^2. One with three windings
is three such branches to a star bus, with t2 = 1.
"""

from typing import NamedTuple

import numpy as np

from gridlane._types import Bools, Complexes, Floats
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.records import Records
from gridlane.io.psse.sections import RawFile
from gridlane.network import columns as col

_PAIRS = ("1-2", "2-3", "3-1")
_STATUS_WITH_WINDING_OPEN = (4, 2, 3)
_PHASE_CONTROLS = (3, 5)


class Branches(NamedTuple):
    table: Floats
    shunts: Floats


def _table(records: Records, from_bus: Floats, to_bus: Floats, impedance: Complexes) -> Floats:
    table = np.zeros((len(records), col.ANGMAX + 1))
    table.T[[col.F_BUS, col.T_BUS, col.BR_R, col.BR_X]] = from_bus, to_bus, impedance.real, impedance.imag
    table.T[[col.RATE_A, col.RATE_B, col.RATE_C]] = [records.numbers(f"RATE{k}", 0) for k in (1, 2, 3)]
    table[:, [col.ANGMIN, col.ANGMAX]] = -360, 360
    return table


def lines(records: Records, buses: Buses) -> Branches:
    from_bus, to_bus = (buses.table[buses.rows(records, end), col.BUS_I] for end in "IJ")
    table = _table(records, from_bus, to_bus, records.numbers("R", 0) + 1j * records.numbers("X"))
    table[:, col.BR_B] = records.numbers("B", 0)
    table[:, col.BR_STATUS] = records.in_service()
    return Branches(table, np.column_stack([records.numbers(name, 0) for name in ("GI", "BI", "GJ", "BJ")]))


class _Winding(NamedTuple):
    records: Records
    bus: Floats
    """Rows of the bus table."""
    ratio: Floats
    nominal: Floats
    """NOMV in per unit of the bus's base voltage."""


class _Transformers:
    """Those with two windings, or those with three."""

    def __init__(self, raw: RawFile, buses: Buses, rows: list[int], windings: int) -> None:
        self._raw = raw
        self._first, self._impedances = raw["transformer"].subset(rows), raw["impedances"].subset(rows)
        self.status = self._first.codes("STAT", 1, range(5))
        self.windings = [
            self._winding(raw[f"winding {k}"].subset(rows), buses.table[buses.rows(self._first, end)])
            for k, end in enumerate("IJK"[:windings], 1)
        ]

    def _winding(self, records: Records, bus: Floats) -> _Winding:
        form, base_kv = self._first.codes("CW", 1, range(1, 4)), bus[:, col.BASE_KV]
        nominal_kv = records.numbers("NOMV", 0)
        base_kv = np.where(base_kv > 0, base_kv, nominal_kv)
        records.refuse((form == 2) & (base_kv <= 0), "WINDV", "in kV, but its bus has no base voltage")
        nominal = np.where(nominal_kv > 0, nominal_kv / base_kv, 1)
        given = records.numbers("WINDV", np.where(form == 2, base_kv, 1))
        ratio = np.select([form == 2, form == 3], [given / base_kv, given * nominal], given)
        records.refuse(ratio < 0, "WINDV", "but must be positive")  # MATPOWER writes 0 for the nominal ratio
        return _Winding(records, bus, np.where(ratio > 0, ratio, 1), nominal)

    def _rated_mva(self, pair: str) -> Floats:
        rated = self._impedances.numbers(f"SBASE{pair}", 0)
        return np.where(rated > 0, rated, self._raw.base_mva)

    def impedance(self, pair: str) -> Complexes:
        """On the system base. CZ = 2 is on the pair's own base; CZ = 3 gives the loss in W and |Z|."""
        form, rated = self._first.codes("CZ", 1, range(1, 4)), self._rated_mva(pair)
        r, x = self._impedances.numbers(f"R{pair}", 0), self._impedances.numbers(f"X{pair}")
        r = np.where(form == 3, r / 1e6 / rated, r)
        too_small = (form == 3) & (abs(x) < 0.999 * r) & (self.status != 0)
        self._impedances.refuse(
            too_small, f"X{pair}", "an impedance below the resistance that the load loss gives"
        )
        x = np.where(form == 3, np.sign(x) * np.sqrt((x**2 - r**2).clip(min=0)), x)
        return (r + 1j * x) * np.where(form == 1, 1, self._raw.base_mva / rated)

    def magnetising(self) -> Floats:
        """Branch shunts, at bus I. CM = 2 gives the no-load loss in W and the exciting current at NOMV."""
        measured = self._first.codes("CM", 1, range(1, 3)) == 2
        first, second = self._first.numbers("MAG1", 0), self._first.numbers("MAG2", 0)
        to_system = 1 / (self._raw.base_mva * self.windings[0].nominal ** 2)
        g, y = first / 1e6 * to_system, second * self._rated_mva("1-2") * to_system
        b = -np.sqrt((y**2 - g**2).clip(min=0))
        return np.column_stack([np.where(measured, g, first), np.where(measured, b, second), 0 * g, 0 * g])

    def correction(self, winding: _Winding) -> Complexes:
        """The factor on the impedance at the stored angle of a phase shifter, or else at the stored ratio."""
        tables, factors = winding.records.numbers("TAB", 0), np.ones(len(winding.ratio), complex)
        shifts = np.isin(abs(winding.records.numbers("COD", 0)), _PHASE_CONTROLS)
        angle = winding.records.numbers("ANG", 0)
        for row in np.flatnonzero(tables):
            if points := self._raw.corrections.get(tables[row]):
                settings, values = zip(*points, strict=True)
                by_angle = shifts[row] or settings[0] < 0 or settings[-1] > 2
                factors[row] = np.interp((angle if by_angle else winding.ratio)[row], settings, values)
        return factors

    def star_impedances(self) -> list[Complexes]:
        """ZCOD = 1 corrects the impedances between buses, and 0 those of the windings."""
        between_buses = self._first.numbers("ZCOD", 0) == 1
        factors = np.array([self.correction(winding) for winding in self.windings])
        pairs = np.array([self.impedance(pair) for pair in _PAIRS]) * np.where(between_buses, factors, 1)
        star = pairs.sum(0) / 2 - np.roll(pairs, -1, 0)
        star[abs(star) < 1e-12 * abs(pairs).sum(0)] = 0  # what rounding leaves of an exact zero
        return list(star * np.where(between_buses, 1, factors))

    def star_buses(self, largest_number: float) -> tuple[Floats, list[str]]:
        table = np.zeros_like(self.windings[0].bus)
        table[:, col.BUS_I] = 10 ** len(str(int(largest_number))) + 1 + np.arange(len(table))
        connected = [
            self.closed(k) & (winding.bus[:, col.BUS_TYPE] != col.ISOLATED)
            for k, winding in enumerate(self.windings)
        ]
        table[:, col.BUS_TYPE] = np.where(np.any(connected, 0), col.PQ, col.ISOLATED)
        inherited = [col.BUS_AREA, col.ZONE, col.BASE_KV]
        table[:, inherited] = self.windings[0].bus[:, inherited]
        table[:, col.VM] = self._impedances.numbers("VMSTAR", 1)
        table[:, col.VA] = self._impedances.numbers("ANSTAR", 0)
        table[:, [col.VMAX, col.VMIN]] = 1.5, 0.5  # no equipment sees this voltage
        ends = np.column_stack([winding.bus[:, col.BUS_I] for winding in self.windings])
        return table, [f"star {i:.0f}-{j:.0f}-{k:.0f}" for i, j, k in ends]

    def closed(self, winding: int) -> Bools:
        return (self.status != 0) & (self.status != _STATUS_WITH_WINDING_OPEN[winding])


def _winding_branch(
    winding: _Winding, to_bus: Floats, impedance: Complexes, tap: Floats, closed: Bools
) -> Floats:
    table = _table(winding.records, winding.bus[:, col.BUS_I], to_bus, impedance)
    table.T[[col.TAP, col.SHIFT, col.BR_STATUS]] = tap, winding.records.numbers("ANG", 0), closed
    return table


def transformers(raw: RawFile, buses: Buses) -> tuple[Branches, Floats, list[str]]:
    """The branches in the file's order, and the star buses with their names."""
    has_three = raw["transformer"].numbers("K", 0) != 0
    sizes = np.where(has_three, 3, 1)
    places = sizes.cumsum() - sizes
    table, shunts = np.empty((sizes.sum(), col.ANGMAX + 1)), np.zeros((sizes.sum(), 4))

    two = _Transformers(raw, buses, np.flatnonzero(~has_three).tolist(), 2)
    first, second = two.windings
    impedance = two.impedance("1-2") * two.correction(first) * second.ratio**2
    table[places[~has_three]] = _winding_branch(
        first, second.bus[:, col.BUS_I], impedance, first.ratio / second.ratio, two.status != 0
    )
    shunts[places[~has_three]] = two.magnetising()

    three = _Transformers(raw, buses, np.flatnonzero(has_three).tolist(), 3)
    stars, names = three.star_buses(buses.table[:, col.BUS_I].max())
    for k, (winding, impedance) in enumerate(zip(three.windings, three.star_impedances(), strict=True)):
        table[places[has_three] + k] = _winding_branch(
            winding, stars[:, col.BUS_I], impedance, winding.ratio, three.closed(k)
        )
    shunts[places[has_three]] = three.magnetising()
    return Branches(table, shunts), stars, names
