"""What only outage lists need of a file: its single loads and shunts, and its multi-section lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridlane._base.types import Bools, Floats
from gridlane.io.psse.buses import Buses, load_parts, load_records
from gridlane.io.psse.contents import RawFile
from gridlane.io.psse.records import Records
from gridlane.network import columns as col


def _rows(records: Records, buses: Buses, kind: Any, real: Any, reactive: Any, inexact: Any = 0) -> Floats:
    on = records.in_service()
    return np.column_stack(
        np.broadcast_arrays(buses.numbers(records, "I"), kind, real * on, reactive * on, inexact)
    )


def _loads(records: Records, buses: Buses) -> Floats:
    """Each as shares of its bus's load. That is exact where all depend on the voltage alike."""
    rows, parts = buses.rows(records, "I"), load_parts(records) * records.in_service()
    at_bus = np.array([buses.totals(records, *part)[rows].T for part in parts])
    shares = np.nan_to_num(parts.sum(0) / at_bus.sum(0), posinf=0, neginf=0)
    inexact = (abs(parts - shares * at_bus) > 1e-3 * abs(parts).sum(0)).any((0, 1))
    return _rows(records, buses, col.LOAD, shares[0], shares[1], inexact)


def bus_devices(raw: RawFile, buses: Buses, moving: Bools) -> tuple[Floats, list[str]]:
    """`bus_devices` and `bus_device_ids`. `moving` marks the shunts that are in `switched_shunts`."""
    loads, fixed, switched = load_records(raw), raw["fixed shunt"], raw["switched shunt"]
    if "GL" in raw["bus"].layout:
        fixed = raw["bus"].where((raw["bus"].numbers("GL", 0) != 0) | (raw["bus"].numbers("BL", 0) != 0))
    kinds = np.where(moving, col.MOVING_SHUNT, col.LOCKED_SHUNT)
    tables = [
        _loads(loads, buses),
        _rows(fixed, buses, col.FIXED_SHUNT, fixed.numbers("GL", 0), fixed.numbers("BL", 0)),
        _rows(switched, buses, kinds, 0, switched.numbers("BINIT", 0)),
    ]
    return np.vstack(tables), [*loads.identifiers(), *fixed.identifiers(), *switched.identifiers()]


def line_groups(records: Records, branch: Floats) -> Sequence[str]:
    """Per branch, the identifier of its multi-section line: that of the dummy bus at either end."""
    if not records:
        return ()
    groups: dict[float, str] = {}
    names = records.identifiers()
    for k in range(1, 10):
        groups |= dict(zip(abs(records.numbers_or_nan(f"DUM{k}")).tolist(), names, strict=True))
    return [groups.get(first) or groups.get(second, "") for first, second in branch[:, :2].tolist()]
