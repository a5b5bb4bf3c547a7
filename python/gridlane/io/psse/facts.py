"""FACTS devices: a shunt part that holds a voltage, and perhaps a series part that sets a flow."""

import numpy as np

from gridlane._base.types import Complexes, Floats
from gridlane.io.psse.branches import Branches
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions
from gridlane.io.psse.records import Records
from gridlane.io.psse.units import Devices, Units, count_lost_targets
from gridlane.network import columns as col

_UNIFIED, _IMPEDANCE = 1, 3
_SETS_FLOW, _SETS_VOLTAGE, _PAIRED = (1, 5, 6), (4, 7, 8), (5, 6)


class Facts(Devices):
    def __init__(self, every: Records, buses: Buses, omissions: Omissions) -> None:
        used = every.codes("MODE", 1, range(9)) != 0
        records, index = every.where(used), np.flatnonzero(used)
        sending, terminal = buses.numbers(records, "I"), abs(records.numbers("J", 0))
        buses.rows(records.where(terminal != 0), "J")
        live = buses.usable(sending) & (buses.usable(terminal) | (terminal == 0))
        self._records, self._index, self._buses = records.where(live), index[live], buses
        records, self._ends = self._records, np.array([sending[live], terminal[live]])
        self._rows = buses.lookup.find(self._ends)[0]

        self._mode = mode = records.numbers("MODE", 1) * (self._ends[1] != 0)
        self._sets_flow = np.isin(mode, _SETS_FLOW)
        self._demand = (records.numbers("PDES", 0) + 1j * records.numbers("QDES", 0)) * self._sets_flow
        self._rating = records.limits("SHMX", 9999)
        self._has_shunt = (self._rating > 0) & (mode <= 4)
        records.refuse(self._has_shunt & (records.numbers("VSET", 1) <= 0), "VSET", "but must be positive")
        self.follow_voltage = bool(self._sets_flow.any())

        count_lost_targets(records, self._has_shunt, buses, omissions)
        p_mw = records.numbers("PDES", 0)
        fixed, paired = np.isin(mode, _SETS_VOLTAGE), np.isin(mode, _PAIRED)
        omissions.add(
            "FACTS devices with a fixed series voltage", "bypassed", records, fixed, p_mw, kind="facts"
        )
        omissions.add(
            "paired FACTS devices", "each gives its PDES and QDES", records, paired, p_mw, kind="facts"
        )

    def branches(self) -> Branches:
        """The series parts that are shorted, or are an impedance."""
        passive = (self._mode != 0) & ~self._sets_flow
        records = self._records.where(passive)
        impedance = records.numbers("SET1", 0) + 1j * records.numbers("SET2", 0)
        sending, terminal = self._ends[:, passive]
        found = Branches.of(records, sending, terminal, impedance)
        found.short((self._mode[passive] != _IMPEDANCE) | (impedance == 0))
        found.circuits[:], found.origins[:] = "", [f"facts {row}" for row in self._index[passive]]
        return found

    def _series_part(self, voltage: Complexes) -> tuple[Complexes, Floats]:
        """What the series current draws at the sending bus, and the MW that the shunt part must add."""
        sending, terminal = voltage[self._rows]
        drawn = self._demand * sending / terminal
        return drawn, (self._demand - drawn).real

    def units(self, voltage: Complexes) -> Units:
        records, (sending, terminal), demand = self._records, self._ends, self._demand
        drawn, passed_mw = self._series_part(voltage)
        # SHMX limits the current: Q^2 + P^2 <= (SHMX V)^2.
        most = np.sqrt((self._rating**2 - (passed_mw / abs(voltage[self._rows[0]])) ** 2).clip(min=0))
        shunt = Units.fixed(records, sending, 0, 0)
        shunt.holding(
            self._has_shunt, records, self._buses, records.numbers("VSET", 1), np.array([-most, most])
        )
        shunt.shares[:, col.CURRENT_SHARE] = 1
        parts = [
            shunt,
            Units.fixed(records, sending, -demand.real, -drawn.imag),
            Units.fixed(records, terminal, demand.real, demand.imag),
        ]
        every = Units.joined([part.belonging_to("facts", self._index) for part in parts])
        by_device = np.arange(3 * len(records)).reshape(3, -1).T
        return every.where(by_device[np.column_stack([self._has_shunt, self._sets_flow, self._sets_flow])])

    def report(self, voltage: Complexes, omissions: Omissions) -> None:
        records, (sending, terminal) = self._records, voltage[self._rows]
        passed_mw, most_current = abs(self._series_part(voltage)[1]), records.numbers_or_nan("IMX", 0)
        beyond = (
            (passed_mw > np.fmin(records.numbers_or_nan("TRMX", 9999), self._rating * abs(sending)) + 0.1)
            | (abs(terminal) < records.numbers_or_nan("VTMN", 0.9) - 1e-4)
            | (abs(terminal) > records.numbers_or_nan("VTMX", 1.1) + 1e-4)
            | (abs(terminal - sending) > records.numbers_or_nan("VSMX", 1) + 1e-4)
            | ((most_current > 0) & (abs(self._demand / terminal) > most_current + 0.1))
        )
        what, outcome = "series FACTS devices beyond a limit", "they keep PDES and QDES"
        omissions.add(
            what, outcome, records, beyond & (self._mode == _UNIFIED), self._demand.real, kind="facts"
        )
