"""Generator rows, of machines and of the devices that are modelled as such."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlane._base.types import Bools, Complexes, Floats
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions
from gridlane.io.psse.records import Records
from gridlane.network import columns as col

# A device's reactive power is fitted at these distances from its voltage, which most outages stay within.
FIT_OFFSETS = np.array([[-0.05], [0.0], [0.05]])


@dataclass
class Units:
    table: Floats
    roles: Floats
    regulation: Floats
    shares: Floats
    names: NDArray[np.object_]
    identifiers: NDArray[np.object_]
    origins: NDArray[np.object_]

    @classmethod
    def fixed(cls, records: Records, bus: Floats, p_mw: Any, q_mvar: Any) -> Units:
        """Injections with the names of these records."""
        count = len(bus)
        table = np.ones((count, col.PMIN + 1))
        table[:, col.GEN_BUS] = bus
        table.T[[col.PG, col.PMAX, col.PMIN]] = p_mw
        table.T[[col.QG, col.QMAX, col.QMIN]] = q_mvar
        numbers = np.full(count, float(col.FIXED_INJECTION)), np.zeros((count, 2)), np.zeros((count, 2))
        blank = np.full((2, count), "", object)
        return cls(table, *numbers, np.array(records.text("NAME"), object), *blank)

    @classmethod
    def joined(cls, parts: list[Units]) -> Units:
        return cls(*(np.concatenate([vars(part)[item.name] for part in parts]) for item in fields(cls)))

    def where(self, rows: Any) -> Units:
        return Units(*(vars(self)[item.name][rows] for item in fields(self)))

    def belonging_to(self, table: str, rows: Any) -> Units:
        """Marked as parts of the devices in these rows of a table, which has its name in RAWX."""
        self.origins[:] = [f"{table} {row}" for row in np.broadcast_to(rows, len(self.table))]
        return self

    def holding(self, which: Bools, records: Records, buses: Buses, vm_pu: Floats, limits: Floats) -> Units:
        """These hold the bus that REMOT names, or else their own, within `limits`: (least, most) Mvar."""
        own, target = self.table[:, col.GEN_BUS], abs(records.numbers_or_nan("REMOT", 0))
        rows, unknown = buses.lookup.find(target)
        remote = ~unknown & (target != own) & (buses.table[rows, col.BUS_TYPE] <= col.PV)
        weight = np.fmax(records.numbers_or_nan("RMPCT", 100), 0)
        self.regulation[which] = np.column_stack([np.where(remote, target, 0), weight])[which]
        settings = np.column_stack([np.clip(0, *limits), *limits, vm_pu])
        self.table[np.flatnonzero(which)[:, None], [col.QG, col.QMIN, col.QMAX, col.VG]] = settings[which]
        self.roles[which] = col.NEVER_SLACK
        return self

    def following(self, vm_pu: Floats, q_mvar: Floats) -> Units:
        """With the q (1 + c (V - 1) + a (V^2 - 1)) that passes through `q_mvar` at `vm_pu + FIT_OFFSETS`."""
        low, middle, high = vm_pu + FIT_OFFSETS
        slopes = np.diff(q_mvar, axis=0) / np.diff(FIT_OFFSETS, axis=0)
        square = (slopes[1] - slopes[0]) / (high - low)
        linear = slopes[0] - square * (low + middle)
        nominal = q_mvar[1] + linear * (1 - middle) + square * (1 - middle**2)
        usable = abs(nominal) > 1e-6 * abs(q_mvar).max(0)
        self.table.T[[col.QG, col.QMAX, col.QMIN]] = np.where(usable, nominal, q_mvar[1])
        self.shares[:] = np.where(usable, [linear / nominal, square / nominal], 0).T
        return self


def count_lost_targets(records: Records, holds: Bools, buses: Buses, omissions: Omissions) -> None:
    target = abs(records.numbers_or_nan("REMOT", 0))
    lost = holds & (target != 0) & buses.lookup.find(target)[1]
    omissions.add("devices that regulate a bus that does not exist", "they hold their own", records, lost)


class Devices:
    """Those of one kind, or the parts of one DC line."""

    follow_voltage = True
    """Whether their rows depend on the voltages that they are made for."""

    def units(self, voltage: Complexes) -> Units:
        """The rows that are exact at these bus voltages."""
        raise NotImplementedError

    def report(self, voltage: Complexes, omissions: Omissions) -> None:
        """Adds what is not modelled at the final voltages."""
