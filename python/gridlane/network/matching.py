"""Which row of an edited table is which row of the table before the edit."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane.network import columns as col
from gridlane.network.fields import Element

_BUSES = {"bus": slice(col.BUS_I + 1), "gen": slice(col.GEN_BUS + 1), "branch": slice(col.T_BUS + 1)}
# The data of the equipment itself, which an operating point does not change.
_EQUIPMENT = {
    "bus": [col.BUS_AREA, col.BASE_KV, col.ZONE],
    "gen": [col.QMAX, col.QMIN, col.MBASE, col.PMAX, col.PMIN],
    "branch": [col.BR_R, col.BR_X, col.BR_B, col.RATE_A, col.RATE_B, col.RATE_C],
}


class Match(NamedTuple):
    rows: Ints
    """For each row of the edited table, its row before the edit, or -1 if it is new."""
    doubts: list[list[int]]
    """Groups of former rows that the numbers do not tell apart. A -1 among them stands for a new row."""


def _groups(table: Floats, rows: Ints) -> dict[bytes, list[int]]:
    groups = defaultdict(list)
    for row, values in zip(rows.tolist(), table[rows] + 0.0, strict=True):  # adding 0 turns -0 into 0
        groups[values.tobytes()].append(row)
    return groups


def _exchanged_parallels(element: Element, old: Floats, new: Floats) -> Ints | None:
    """The former rows, if some rows with the same buses have changed places and nothing else."""
    if element == "bus" or (differs := old != new).sum() < 2:
        return None
    changed = np.flatnonzero(differs[:, _EQUIPMENT[element]].any(axis=1))
    if len(changed) < 2:
        return None
    before, after = (changed[np.lexsort(table[changed].T)] for table in (old, new))
    if not np.array_equal(old[before], new[after], equal_nan=True):
        return None
    rows = np.arange(len(old))
    rows[after] = before
    return rows


class _Matcher:
    def __init__(self, old: Floats, new: Floats) -> None:
        self._old, self._new = old, new
        self.rows = np.full(len(new), -1)

    def free(self) -> tuple[Ints, Ints]:
        """The old rows and the new rows that have no partner yet."""
        return np.setdiff1d(np.arange(len(self._old)), self.rows), np.flatnonzero(self.rows < 0)

    def alike(self, columns: list[int]) -> list[tuple[list[int], list[int]]]:
        """Groups of free old rows and free new rows that agree in these columns."""
        gone, fresh = self.free()
        before, after = _groups(self._old[:, columns], gone), _groups(self._new[:, columns], fresh)
        return [(before[key], rows) for key, rows in after.items() if key in before]

    def pair(self, old_rows: list[int], new_rows: list[int]) -> None:
        self.rows[new_rows[: len(old_rows)]] = old_rows[: len(new_rows)]

    def keeps_order(self) -> bool:
        return bool((np.diff(self.rows[self.rows >= 0]) > 0).all())


def _search(element: Element, old: Floats, new: Floats) -> Match | None:
    """A row is known by all its numbers, or else by its buses and equipment, its buses, or its place."""
    every = list(range(old.shape[1]))
    buses, others = every[_BUSES[element]], every[_BUSES[element].stop :]
    found, doubts = _Matcher(old, new), []
    for before, after in found.alike(every):
        if len(before) <= len(after):
            found.pair(before, after)
    if (found.rows < 0).any() and np.array_equal(old[:, others], new[:, others], equal_nan=True):
        return None  # the buses have other numbers, which may be the former numbers of other rows
    for before, after in found.alike(buses + _EQUIPMENT[element]):
        if len(before) == len(after):
            found.pair(before, after)
    in_order, by_buses = found.keeps_order(), found.alike(buses)
    for before, after in by_buses:
        found.pair(before, after)
        if len(before) > len(after):
            doubts.append(before)
        elif len(before) < len(after) and before != after[: len(before)]:
            doubts.append([*before, -1])
    if element != "bus" and in_order and not found.keeps_order():
        # A row may have gone from its place, and another between the same buses been appended.
        doubts += [[*before, -1] for before, _ in by_buses]

    gone, fresh = found.free()
    for row in np.intersect1d(gone, fresh).tolist():
        if np.array_equal(old[row, others], new[row, others], equal_nan=True):
            found.pair([row], [row])  # it has moved to another bus
    gone, fresh = found.free()
    related = np.isin(gone, fresh) | np.isin(old[gone][:, buses], new[fresh][:, buses]).any(axis=1)
    return Match(found.rows, doubts + [[row, -1] for row in gone[related].tolist()])


def _moved_in_place(element: Element, old: Floats, new: Floats) -> bool:
    """Whether the rows that have other buses now all have buses that none of them had before."""
    if len(old) != len(new):
        return False
    before, after = old[:, _BUSES[element]], new[:, _BUSES[element]]
    changed = np.flatnonzero((before != after).any(axis=1))
    return _groups(before, changed).keys().isdisjoint(_groups(after, changed))


def _same_buses(element: Element, old: Floats, new: Floats) -> bool:
    return old[:, _BUSES[element]].tobytes() == new[:, _BUSES[element]].tobytes()


def same_rows(element: Element, old: Floats, new: Floats) -> bool:
    """Whether every row is in its place, at the same buses."""
    if old.shape != new.shape or not _same_buses(element, old, new):
        return False
    return _exchanged_parallels(element, old, new) is None


def match_rows(element: Element, old: Floats, new: Floats) -> Match | None:
    """None if every row is in its former place, and there is no new one."""
    width = min(old.shape[1], new.shape[1])
    old, new = old[:, :width], new[:, :width]
    if not _same_buses(element, old, new[: len(old)]):
        return None if _moved_in_place(element, old, new) else _search(element, old, new)
    rows = _exchanged_parallels(element, old, new[: len(old)])
    if rows is None and len(old) == len(new):
        return None
    return Match(np.r_[np.arange(len(old)) if rows is None else rows, np.full(len(new) - len(old), -1)], [])
