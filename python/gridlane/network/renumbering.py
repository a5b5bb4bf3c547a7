"""The fields that name buses by number, when an edit removes or renumbers buses."""

from typing import Any

import numpy as np

from gridlane._types import Floats, Ints
from gridlane.errors import warn
from gridlane.network import columns as col
from gridlane.network.validation import BusLookup

NAMING_BUSES = ("regulation", "branch_controls", "switched_shunts", "bus_devices")


def following_buses(fields: dict[str, Any], old: Floats, new: Floats, former: Ints | None) -> dict[str, Any]:
    """Those of `NAMING_BUSES` that are in `fields`, for the new bus table. `former` has each row's old one."""
    now, lookup = np.full(len(old), np.nan), BusLookup(old)
    former = np.arange(len(new)) if former is None else former
    now[former[former >= 0]] = new[former >= 0, col.BUS_I]

    def renumbered(name: str, *columns: int) -> Floats | None:
        """With NaN for a bus that is gone."""
        if fields.get(name) is None:
            return None
        table = np.array(fields[name])
        rows, unknown = lookup.find(table[:, columns])
        table[:, columns] = np.where(unknown, table[:, columns], now[rows])
        return table

    changed: dict[str, Any] = {}
    locked = 0
    if (table := renumbered("regulation", col.REGULATED_BUS)) is not None:
        before = fields["regulation"][:, col.REGULATED_BUS, None]
        changed["regulation"] = np.where(np.isnan(table) | (before == 0), fields["regulation"], table)
    if (table := renumbered("branch_controls", col.HELD_BUS)) is not None:
        gone = np.isnan(table[:, col.HELD_BUS]) & (table[:, col.CONTROL] == col.ON_VOLTAGE)
        changed["branch_controls"], locked = np.nan_to_num(table) * ~gone[:, None], int(gone.sum())
    if (table := renumbered("switched_shunts", col.SHUNT_BUS, col.HELD_BUS)) is not None:
        table = table[~np.isnan(table[:, col.SHUNT_BUS])]
        gone = np.isnan(table[:, col.HELD_BUS])
        changed["switched_shunts"], locked = table[~gone], locked + int(gone.sum())
    if (table := renumbered("bus_devices", col.DEVICE_BUS)) is not None and "bus_device_ids" in fields:
        kept = np.flatnonzero(~np.isnan(table[:, col.DEVICE_BUS]))
        changed["bus_devices"] = table[kept]
        changed["bus_device_ids"] = tuple(fields["bus_device_ids"][row] for row in kept)
    if locked:
        warn(f"taps and shunts that held a bus which is now removed ({locked}) are locked")
    return changed
