"""Lines and switches as MATPOWER branches, and the transformers that old versions list among them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlane._base.types import Bools, Complexes, Floats
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import RawFile
from gridlane.io.psse.records import Records
from gridlane.io.psse.taps import COLUMNS, Controls, adjusts_phase
from gridlane.network import columns as col

_RATINGS = [col.RATE_A, col.RATE_B, col.RATE_C]
USUAL_THRESHOLD = 1e-4


@dataclass
class Branches:
    table: Floats
    shunts: Floats
    controls: Floats
    is_transformer: Bools
    is_tie: Bools
    names: NDArray[np.object_]
    circuits: NDArray[np.object_]
    origins: NDArray[np.object_]

    @classmethod
    def of(cls, records: Records, from_bus: Floats, to_bus: Floats, impedance: Complexes) -> Branches:
        """In service, with the ratings, names and circuits of these records."""
        count = len(records)
        table = np.zeros((count, col.ANGMAX + 1))
        table.T[[col.F_BUS, col.T_BUS, col.BR_R, col.BR_X]] = from_bus, to_bus, impedance.real, impedance.imag
        table.T[_RATINGS] = _ratings(records)
        table[:, [col.BR_STATUS, col.ANGMIN, col.ANGMAX]] = 1, -360, 360
        texts = (
            np.array(column, object) for column in (records.text("NAME"), records.identifiers(), [""] * count)
        )
        flags = np.zeros((2, count), bool)
        return cls(table, np.zeros((count, 4)), np.zeros((count, COLUMNS)), *flags, *texts)

    @classmethod
    def joined(cls, parts: list[Branches], order: Any = slice(None)) -> Branches:
        return cls(
            *(np.concatenate([vars(part)[item.name] for part in parts])[order] for item in fields(cls))
        )

    def short(self, which: Bools) -> None:
        """Ties that have no reactance of their own get one that other programs can solve with."""
        self.table[which, col.BR_R : col.BR_X + 1] = 0, USUAL_THRESHOLD
        self.is_tie |= which

    def ties(self) -> Floats:
        """The ends of the closed branches that hold two buses at one voltage."""
        return self.table[self.is_tie & (self.table[:, col.BR_STATUS] > 0), col.F_BUS : col.T_BUS + 1]


def _ratings(records: Records) -> Floats:
    return np.nan_to_num([records.limits(f"RATE{k}", 0) for k in (1, 2, 3)], posinf=0, neginf=0)


def lines(raw: RawFile, kind: str, buses: Buses) -> Branches:
    records = raw[kind]
    impedance = records.numbers("R", 0) + 1j * records.numbers("X")
    found = Branches.of(records, buses.numbers(records, "I"), buses.numbers(records, "J"), impedance)
    table = found.table
    table[:, col.BR_B], table[:, col.BR_STATUS] = records.numbers("B", 0), records.in_service()
    found.shunts.T[:] = [records.numbers(name, 0) for name in ("GI", "BI", "GJ", "BJ")]
    if "RATIO" in records.layout:
        table.T[[col.TAP, col.SHIFT]] = records.numbers("RATIO", 0), records.numbers("ANGLE", 0)
        records.refuse(table[:, col.TAP] < 0, "RATIO", "but must be positive")
        found.is_transformer = (table[:, col.TAP] != 0) | (table[:, col.SHIFT] != 0)
    if "RSETNAM" in records.layout:
        sets = dict(zip(raw["rating set"].text("NAME"), _ratings(raw["rating set"]).T, strict=True))
        for row, name in enumerate(records.text("RSETNAM")):
            table[row, _RATINGS] = sets.get(name, 0)
    is_small = abs(impedance.imag) <= raw.settings.get("THRSHZ", USUAL_THRESHOLD)
    found.is_tie = (impedance.real == 0) & is_small & ~found.is_transformer
    if "BP" in records.layout:
        found.short(records.numbers_or_nan("BP", 0) == 1)
    if kind == "coupler":
        found.short(impedance == 0)
    return found


def adjust(found: Branches, records: Records, controls: Controls) -> None:
    """Give the transformers among the branches their controls and corrections."""
    ends = np.sort(found.table[:, [col.F_BUS, col.T_BUS]]).T.tolist()
    known = {key: row for row, key in enumerate(zip(*ends, found.circuits, strict=True))}
    ends = np.sort([abs(records.numbers_or_nan(end)) for end in "IJ"], 0).tolist()
    rows = np.array([known.get(key, -1) for key in zip(*ends, records.identifiers(), strict=True)])
    matched = np.r_[found.is_transformer, False][rows]
    controls.omissions.add("adjustment records that name no transformer", "left out", records, ~matched)
    records, rows = records.where(matched), rows[matched]
    branch = found.table[rows]
    ratio, angle = np.where(branch[:, col.TAP] > 0, branch[:, col.TAP], 1), branch[:, col.SHIFT]
    impedance = branch[:, col.BR_R] + 1j * branch[:, col.BR_X]
    impedance *= controls.corrections.factors(records, adjusts_phase(records), ratio, angle)
    found.table[rows, col.BR_R], found.table[rows, col.BR_X] = impedance.real, impedance.imag
    found.controls[rows] = controls.of_adjustments(records, branch)
