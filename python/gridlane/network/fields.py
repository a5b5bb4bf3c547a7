"""The fields of a network that have one entry per bus, generator or branch, beside MATPOWER's tables.

Validation, editing, pickling and saving all go through `FIELDS`. A new field needs an entry here and its
declaration in `NetworkData`, and nothing else.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gridlane._labels import Labels, aligned, aligned_rows
from gridlane._types import Floats, Ints
from gridlane.errors import InputError
from gridlane.network import columns as col
from gridlane.network.validation import added_table

Element = Literal["bus", "gen", "branch"]

_ENDS = {"bus": [col.BUS_I], "gen": [col.GEN_BUS], "branch": [col.F_BUS, col.T_BUS]}


@dataclass(frozen=True)
class Numbers:
    """An array with a row per element, in which zero says nothing. None stands for all zeros."""

    name: str
    element: Element
    columns: tuple[int, ...] = ()
    unknown_to_matpower: str = ""
    """What MATPOWER misses by ignoring the field, if that changes its answer."""

    @property
    def key(self) -> str:
        return self.name

    def checked(self, value: Any, labels: Labels) -> Floats | None:
        value = aligned_rows(self.name, value, labels, fill=0.0)
        if not self.columns:
            value = aligned(self.name, value, labels, fill=0.0)
        return added_table(self.name, value, (len(labels), *self.columns))

    def taken(self, value: Floats | None, rows: Ints) -> Floats | None:
        """The entries of these rows, where -1 is a new element."""
        return None if value is None else np.concatenate([value, np.zeros((1, *self.columns))])[rows]

    def stored(self, value: Floats | None) -> Floats | None:
        return None if value is None else value.copy()


@dataclass(frozen=True)
class Texts:
    """A tuple with a text per element, in which "" says nothing."""

    name: str
    element: Element
    key: str
    """Its field in a MATPOWER case."""
    optional: bool = False
    """It may be None, rather than all blank."""

    def checked(self, value: Any, labels: Labels) -> tuple[str, ...] | None:
        if value is None:
            return None if self.optional else ("",) * len(labels)
        if isinstance(value, str) or not isinstance(value, Iterable):
            raise InputError(f"{self.name} must hold one text per {labels.element}, not {value!r}")
        value = aligned(self.name, value, labels, fill=np.array("", object))
        texts = tuple(value)
        if set(map(type, texts)) - {str}:
            texts = tuple("" if item is None or item != item else str(item) for item in texts)
        if not texts and not self.optional:
            return self.checked(None, labels)
        if len(texts) != len(labels):
            plural = "generators" if self.element == "gen" else f"{self.element}es"
            raise InputError(
                f"there are {len(texts)} {self.name.replace('_', ' ')} for {len(labels)} {plural}"
            )
        return texts

    def taken(self, value: tuple[str, ...] | None, rows: Ints) -> tuple[str, ...] | None:
        return None if value is None else tuple(map((*value, "").__getitem__, rows.tolist()))

    def stored(self, value: tuple[str, ...] | None) -> tuple[str, ...] | None:
        return value if self.optional or any(value or ()) else None


FIELDS: tuple[Numbers | Texts, ...] = (
    Texts("bus_names", "bus", "bus_name", optional=True),
    Texts("branch_names", "branch", "branch_name"),
    Texts("gen_names", "gen", "gen_name"),
    Texts("branch_origins", "branch", "branch_origin"),
    Texts("gen_origins", "gen", "gen_origin"),
    Numbers("auxiliary_buses", "bus"),
    Numbers("load_shares", "bus", (4,), "voltage-dependent loads (it takes them at 1 p.u.)"),
    Numbers("regulation", "gen", (2,), "remote voltage regulation (each generator holds its own bus)"),
    Numbers("slack_weights", "gen", (), "distributed slack"),
    Numbers("gen_roles", "gen"),
    Numbers("opf_vm_limits", "bus", (2,), "the voltage limits of the optimal power flow"),
    Numbers("opf_ratings", "branch", (), "the flow limits of the optimal power flow"),
    Numbers(
        "branch_shunts",
        "branch",
        (4,),
        "line-end shunts (it finds them among the bus shunts, where an outage leaves them)",
    ),
)


def former_rows(element: Element, old: Floats, new: Floats) -> Ints | None:
    """For each row of an edited table, its row before the edit or -1. None if no row has moved.

    A row is recognised by all its numbers, or else by its buses, or else by its place.
    """
    ends = _ENDS[element]
    if len(old) == len(new) and np.array_equal(old[:, ends], new[:, ends]):
        return None
    rows, taken = np.full(len(new), -1), np.zeros(len(old), bool)
    for columns in (slice(min(old.shape[1], new.shape[1])), ends):
        free: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(~taken)[::-1].tolist():
            free.setdefault(old[row, columns].tobytes(), []).append(row)
        for row in np.flatnonzero(rows < 0).tolist():
            if same := free.get(new[row, columns].tobytes()):
                rows[row] = same.pop()
                taken[rows[row]] = True
    if len(old) == len(new):
        in_place = np.arange(len(new))
        # Renumbering the buses moves no row, although the new numbers may be other rows' old ones.
        others = np.setdiff1d(np.arange(min(old.shape[1], new.shape[1])), ends)
        if np.array_equal(old[:, others], new[:, others], equal_nan=True) and (
            (rows < 0).any() or not np.array_equal(old[rows][:, others], new[:, others], equal_nan=True)
        ):
            return None
        rows = np.where((rows < 0) & ~taken, in_place, rows)
    return rows


def cell_texts(cells: Any, count: int) -> tuple[Any, ...] | None:
    """The first column of a MATLAB cell array with `count` rows; None for anything else."""
    if not isinstance(cells, tuple | list | np.ndarray) or not np.iterable(cells) or len(cells) != count:
        return None
    return tuple(map(_cell_text, cells))


def _cell_text(cell: Any) -> Any:
    while isinstance(cell, tuple | list | np.ndarray):
        cell = cell.ravel().tolist() if isinstance(cell, np.ndarray) else cell
        cell = cell[0] if len(cell) else ""
    return f"{cell:.15g}" if isinstance(cell, float) and cell == cell else cell
