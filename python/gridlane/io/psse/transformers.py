"""Transformers as MATPOWER branches.

A RAW transformer is  bus I - t1:1 - Z - 1:t2 - bus J,  with each ratio in per unit of its bus's base
voltage. Moving t2 to the from side gives the tap t1/t2 and the impedance Z t2^2. One with three windings
is three such branches to a star bus, with t2 = 1.
"""

from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Complexes, Floats
from gridlane.io.psse.branches import Branches
from gridlane.io.psse.contents import RawFile
from gridlane.io.psse.records import Records
from gridlane.io.psse.taps import Controls, shifts_phase
from gridlane.network import columns as col

PAIRS = ("1-2", "2-3", "3-1")
STATUS_WITH_WINDING_OPEN = (4, 2, 3)


class _Winding(NamedTuple):
    records: Records
    bus: Floats
    """Rows of the bus table."""
    ratio: Floats
    nominal: Floats
    """NOMV in per unit of the bus's base voltage."""
    unit: Floats
    """A ratio of 1 p.u., in the unit of WINDV."""


class Transformers:
    """Those with two windings, or those with three."""

    def __init__(self, raw: RawFile, controls: Controls, rows: list[int], windings: int) -> None:
        self._raw, self._controls, buses = raw, controls, controls.buses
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
        unit = np.select([form == 2, form == 3], [base_kv, 1 / nominal], 1)
        records.refuse(ratio < 0, "WINDV", "but must be positive")  # MATPOWER writes 0 for the nominal ratio
        return _Winding(records, bus, np.where(ratio > 0, ratio, 1), nominal, unit)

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

    def impedance_fields(self, pair: str, impedance: Complexes) -> Floats:
        """The R and the X from which `impedance` gives this value."""
        form, rated = self._first.codes("CZ", 1, range(1, 4)), self._rated_mva(pair)
        z = impedance * np.where(form == 1, 1, rated / self._raw.base_mva)
        return np.where(form == 3, [z.real * 1e6 * rated, np.copysign(abs(z), z.imag)], [z.real, z.imag])

    def magnetising(self) -> Floats:
        """Branch shunts, at bus I. CM = 2 gives the no-load loss in W and the exciting current at NOMV."""
        measured = self._first.codes("CM", 1, range(1, 3)) == 2
        first, second = self._first.numbers("MAG1", 0), self._first.numbers("MAG2", 0)
        to_system = 1 / (self._raw.base_mva * self.windings[0].nominal ** 2)
        g, y = first / 1e6 * to_system, second * self._rated_mva("1-2") * to_system
        b = -np.sqrt((y**2 - g**2).clip(min=0))
        return np.column_stack([np.where(measured, g, first), np.where(measured, b, second), 0 * g, 0 * g])

    def correction(self, winding: _Winding) -> Complexes:
        records, corrections = winding.records, self._controls.corrections
        return corrections.factors(records, shifts_phase(records), winding.ratio, records.numbers("ANG", 0))

    def corrects_between_buses(self) -> Bools:
        """ZCOD = 1 corrects the impedances between buses, and 0 those of the windings."""
        return (self._first.numbers("ZCOD", 0) == 1) & (len(self.windings) == 3)

    def star_impedances(self) -> list[Complexes]:
        between_buses = self.corrects_between_buses()
        factors = np.array([self.correction(winding) for winding in self.windings])
        pairs = np.array([self.impedance(pair) for pair in PAIRS]) * np.where(between_buses, factors, 1)
        star = pairs.sum(0) / 2 - np.roll(pairs, -1, 0)
        star[abs(star) < 1e-12 * abs(pairs).sum(0)] = 0  # what rounding leaves of an exact zero
        return list(star * np.where(between_buses, 1, factors))

    def star_buses(self) -> tuple[Floats, list[str]]:
        table = np.zeros_like(self.windings[0].bus)
        table[:, col.BUS_I] = self._controls.buses.first_spare_number() + np.arange(len(table))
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
        return (self.status != 0) & (self.status != STATUS_WITH_WINDING_OPEN[winding])

    def branches(self, index: int, to_bus: Floats, impedance: Complexes, to_ratio: Floats) -> Branches:
        """From the bus of one winding, whose ratio moves."""
        winding, records = self.windings[index], self.windings[index].records
        found = Branches.of(records, winding.bus[:, col.BUS_I], to_bus, impedance * to_ratio**2)
        found.names[:], found.circuits[:] = self._first.text("NAME"), self._first.identifiers()
        found.is_transformer[:] = True
        found.table.T[[col.TAP, col.SHIFT]] = winding.ratio / to_ratio, records.numbers("ANG", 0)
        found.table[:, col.BR_STATUS] = self.closed(index) if len(self.windings) == 3 else self.status != 0
        if index == 0:
            found.shunts = self.magnetising()
        ends = np.column_stack([each.bus[:, col.BUS_I] for each in self.windings])
        found.controls = self._controls.of_windings(records, found.table, ends, winding.unit, 1 / to_ratio)
        shared = self.corrects_between_buses() & (found.controls[:, col.TABLE] != 0)
        found.controls[shared, col.TABLE] = 0
        what = "moving windings whose correction table is for the impedance between two buses"
        kind = self._controls.kind_if("ACTAPS", "PHSHFT")
        self._controls.omissions.add(what, "corrected at the stored tap", records, shared, kind=kind)
        return found


def transformers(raw: RawFile, controls: Controls) -> tuple[Branches, Floats, list[str]]:
    """The branches in the file's order, and the star buses with their names."""
    has_three = raw["transformer"].numbers("K", 0) != 0
    rows = [np.flatnonzero(~has_three).tolist()]
    two = Transformers(raw, controls, rows[0], 2)
    first, second = two.windings
    impedance = two.impedance("1-2") * two.correction(first)
    parts = [two.branches(0, second.bus[:, col.BUS_I], impedance, second.ratio)]
    if not has_three.any():
        return parts[0], controls.buses.table[:0], []

    rows += [np.flatnonzero(has_three).tolist()] * 3
    three = Transformers(raw, controls, rows[1], 3)
    stars, names = three.star_buses()
    for k, impedance in enumerate(three.star_impedances()):
        parts.append(three.branches(k, stars[:, col.BUS_I], impedance, np.ones(len(stars))))
    return Branches.joined(parts, np.concatenate(rows).argsort(kind="stable")), stars, names
