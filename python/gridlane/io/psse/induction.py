"""Induction machines: RA + jXA, then jXM beside jX3 and the cages R / slip + jX, in p.u. of MBASE."""

import numpy as np

from gridlane._base.types import Complexes, Floats
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions
from gridlane.io.psse.records import Records
from gridlane.io.psse.units import FIT_OFFSETS, Devices, Units
from gridlane.network import columns as col

_NO_CAGE = 999
_MECHANICAL = 1
_DEFAULTS = {
    "RA": 0,
    "XA": 0,
    "XM": 2.5,
    "R1": _NO_CAGE,
    "X1": _NO_CAGE,
    "R2": _NO_CAGE,
    "X2": _NO_CAGE,
    "X3": 0,
}
# For a record that gives no circuit. The values of the standard designs are not public.
_TYPICAL = _DEFAULTS | {"RA": 0.03, "XA": 0.08, "XM": 2.8, "R1": 0.025, "X1": 0.1}
_TYPICAL_MW_PER_MVA = 0.82
_SLIPS = np.geomspace(1e-5, 1, 120)[:, None, None]


class InductionMachines(Devices):
    def __init__(self, every: Records, buses: Buses, base_mva: float, omissions: Omissions) -> None:
        used = every.in_service()
        used[used] = buses.usable(buses.numbers(every.where(used), "I"))
        self._records = records = every.where(used)
        self._index, self._rows = np.flatnonzero(used), buses.rows(records, "I")
        self._bus, self.follow_voltage = buses.table[self._rows], bool(used.any())

        cage = records.numbers("R1", _NO_CAGE)
        self._typical = typical = (cage <= 0) | (cage >= _NO_CAGE)
        self._circuit = {
            name: np.where(typical, _TYPICAL[name], records.numbers(name, default))
            for name, default in _DEFAULTS.items()
        }
        records.refuse(self._circuit["XM"] <= 0, "XM", "but must be positive")
        rating, rated_kv = records.numbers("MBASE", base_mva), records.numbers("RATEKV", 0)
        records.refuse(rating <= 0, "MBASE", "but must be positive")
        by_output = typical & (records.numbers("BCODE", _MECHANICAL) == _MECHANICAL)
        self._mva = rating / np.where(by_output, _TYPICAL_MW_PER_MVA, 1)
        base_kv = self._bus[:, col.BASE_KV]
        self._per_bus_voltage = np.where((rated_kv > 0) & (base_kv > 0), base_kv / rated_kv, 1)
        self._p_mw, self._at_shaft = records.numbers("PSET", 0), records.numbers("PCODE", 1) == _MECHANICAL
        self._saturation = [
            records.numbers(*field) for field in (("E1", 1), ("SE1", 0), ("E2", 1.2), ("SE2", 0))
        ]
        what = "induction machines of a standard design, whose circuit is in no record"
        omissions.add(what, "given a typical circuit", records, typical, self._p_mw, kind="motors")

    def _state(self, vm_pu: Floats, slip: Floats, magnetising: Floats) -> tuple[Complexes, Floats, Floats]:
        """The power drawn, the one that PSET means, and the voltage at the air gap."""
        c = self._circuit
        cages = slip / (c["R1"] + 1j * slip * c["X1"])
        has_second = (c["R2"] > 0) & (c["R2"] < _NO_CAGE)
        cages = cages + np.where(has_second, slip / (c["R2"] + 1j * slip * c["X2"]), 0)
        rotor = cages / (1 + 1j * c["X3"] * cages)
        inner = rotor - 1j / magnetising
        gap = vm_pu / (1 + (c["RA"] + 1j * c["XA"]) * inner)
        drawn = vm_pu * np.conj(gap * inner)
        return drawn, np.where(self._at_shaft, abs(gap) ** 2 * rotor.real * (1 - slip), drawn.real), abs(gap)

    def _slip(self, vm_pu: Floats, magnetising: Floats) -> Floats:
        """On the stable side: between the first peaks of the power, as a generator and as a motor."""
        ends = []
        for sign in (-1, 1):
            rise = np.diff(sign * self._state(vm_pu, sign * _SLIPS, magnetising)[1], axis=0, append=-np.inf)
            ends.append(sign * _SLIPS.ravel()[(rise < 0).argmax(0)])
        low, high = ends
        for _ in range(45):
            slip = (low + high) / 2
            below = self._state(vm_pu, slip, magnetising)[1] < self._p_mw / self._mva
            low, high = np.where(below, slip, low), np.where(below, high, slip)
        return slip

    def _saturated(self, gap: Floats) -> Floats:
        """XM / (1 + S), where S = B (E - A)^2 / E passes through the record's two points."""
        e1, s1, e2, s2 = self._saturation
        slope = (np.sqrt(s2 * e2) - np.sqrt(s1 * e1)) / (e2 - e1)
        factor = (np.sqrt(s1 * e1) + slope * (gap - e1)).clip(min=0) ** 2 / gap
        return self._circuit["XM"] / (1 + np.where((s1 * s2 > 0) & (slope > 0) & (e1 != e2), factor, 0))

    def _solved(self, vm_pu: Floats) -> tuple[Complexes, Floats]:
        vm_pu = vm_pu * self._per_bus_voltage
        magnetising = self._saturated(vm_pu)
        for _ in range(20):
            drawn, power, gap = self._state(vm_pu, self._slip(vm_pu, magnetising), magnetising)
            before, magnetising = magnetising, self._saturated(gap)
            if np.allclose(before, magnetising, rtol=1e-8):
                break
        self._records.refuse(~np.isfinite(drawn).all(0), "I", "but this machine has no operating point")
        return drawn * self._mva, power * self._mva

    def units(self, voltage: Complexes) -> Units:
        vm_pu = np.abs(voltage[self._rows])
        drawn, power = self._solved(vm_pu + FIT_OFFSETS)
        p_mw = np.where(self._at_shaft, drawn[1].real + self._p_mw - power[1], self._p_mw)
        units = Units.fixed(self._records, self._bus[:, col.BUS_I], -p_mw, 0)
        units.identifiers[:] = self._records.identifiers()
        return units.following(vm_pu, -drawn.imag).belonging_to("indmach", self._index)

    def report(self, voltage: Complexes, omissions: Omissions) -> None:
        stalled = abs(self._solved(np.abs(voltage[None, self._rows]))[1][0] - self._p_mw) > 1e-6 * self._mva
        what, outcome = "induction machines beyond their peak torque", "they keep PSET"
        omissions.add(what, outcome, self._records, stalled & ~self._typical, self._p_mw, kind="motors")
