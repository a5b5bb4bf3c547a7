"""The fields of a network beside MATPOWER's tables.

Validation, editing, pickling and saving all go through `FIELDS`. A new field needs an entry here and its
declaration in `NetworkData`, and nothing else.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.labels import Labels, aligned, aligned_rows
from gridlane._base.types import Floats, Ints
from gridlane.network import columns as col
from gridlane.network.validation import added_table, matrix

Element = Literal["bus", "gen", "branch"]


@dataclass(frozen=True)
class Numbers:
    """An array with a row per element, in which zero says nothing. None stands for all zeros."""

    name: str
    element: Element | None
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

    def checked(self, value: Any, labels: Labels) -> tuple[str, ...]:
        if value is None:
            return ("",) * len(labels)
        if isinstance(value, str) or not isinstance(value, Iterable):
            raise InputError(f"{self.name} must hold one text per {labels.element}, not {value!r}")
        value = aligned(self.name, value, labels, fill=np.array("", object))
        texts = tuple(value)
        if set(map(type, texts)) - {str}:
            texts = tuple("" if item is None or item != item else str(item) for item in texts)
        if not texts:
            return self.checked(None, labels)
        if len(texts) != len(labels):
            plural = "generators" if self.element == "gen" else f"{self.element}es"
            raise InputError(
                f"there are {len(texts)} {self.name.replace('_', ' ')} for {len(labels)} {plural}"
            )
        return texts

    def taken(self, value: tuple[str, ...], rows: Ints) -> tuple[str, ...]:
        return tuple(map((*value, "").__getitem__, rows.tolist()))

    def stored(self, value: tuple[str, ...]) -> tuple[str, ...] | None:
        return value if any(value) else None


@dataclass(frozen=True)
class Rows(Numbers):
    """A table whose rows follow no element, with at least `columns`. None stands for no rows."""

    def checked(self, value: Any, labels: Labels | None) -> Floats | None:
        if value is None or np.size(value) == 0:
            return None
        table = matrix(self.name, value)
        if table.shape[1] < self.columns[0]:
            raise InputError(f"{self.name} has {table.shape[1]} columns; it needs at least {self.columns[0]}")
        return added_table(self.name, table, table.shape)


@dataclass(frozen=True)
class _OfWholeCase:
    name: str
    element: None = None

    @property
    def key(self) -> str:
        return self.name


class Flag(_OfWholeCase):
    def checked(self, value: Any, labels: None) -> bool:
        if value is not None and (np.size(value) != 1 or np.ravel(value)[0] not in (0, 1)):
            raise InputError(f"{self.name} must be False or True, not {value!r}")
        return value is not None and bool(np.ravel(value)[0])

    def stored(self, value: bool) -> float | None:
        return 1.0 if value else None


class ReactiveLimits(Flag):
    """A flag that may also be "all", which is stored as 2."""

    def checked(self, value: Any, labels: None) -> Any:
        return "all" if np.ravel(value).tolist() in (["all"], [2]) else super().checked(value, labels)

    def stored(self, value: Any) -> float | None:
        return 2.0 if value == "all" else super().stored(value)


class Text(_OfWholeCase):
    def checked(self, value: Any, labels: None) -> str:
        return "" if value is None else str(_cell_text(value))

    def stored(self, value: str) -> str | None:
        return value or None


class Words(_OfWholeCase):
    """A tuple of texts that follows no element."""

    def checked(self, value: Any, labels: None) -> tuple[str, ...]:
        if value is None or (type(value) is tuple and set(map(type, value)) <= {str}):
            return value or ()
        cells = [value] if isinstance(value, str) or not isinstance(value, Iterable) else value
        return tuple(str(_cell_text(cell)) for cell in cells)

    def stored(self, value: tuple[str, ...]) -> tuple[str, ...] | None:
        return value or None


Field = Numbers | Texts | Flag | Text | Words

FIELDS: tuple[Field, ...] = (
    Texts("bus_names", "bus", "bus_name"),
    Texts("branch_names", "branch", "branch_name"),
    Texts("gen_names", "gen", "gen_name"),
    Texts("circuit_ids", "branch", "circuit_id"),
    Texts("unit_ids", "gen", "unit_id"),
    Texts("branch_origins", "branch", "branch_origin"),
    Texts("gen_origins", "gen", "gen_origin"),
    Texts("line_groups", "branch", "line_group"),
    Numbers("bus_owners", "bus"),
    Numbers("split_from", "bus"),
    Rows("bus_devices", None, (col.DEVICE_INEXACT + 1,)),
    Words("bus_device_ids"),
    Numbers("auxiliary_buses", "bus"),
    Numbers("load_shares", "bus", (4,), "voltage-dependent loads"),
    Numbers("regulation", "gen", (2,), "remote voltage regulation"),
    Numbers("slack_weights", "gen", (), "distributed slack"),
    Numbers("default_slack_weights", "gen"),
    Numbers("gen_roles", "gen"),
    Numbers("reactive_shares", "gen", (2,), "reactive power that depends on voltage"),
    Numbers("current_ratings", "branch", (), "ratings that are currents"),
    Numbers("tie_reactances", "branch", (), "lines that join their buses"),
    Numbers("branch_controls", "branch", (col.SHUNTS_INSIDE + 1,), "tap and phase-shifter controls"),
    Rows("impedance_tables", None, (col.FACTOR_IMAGINARY + 1,)),
    Rows("switched_shunts", None, (col.LEVELS + 2,), "the switching of shunts"),
    ReactiveLimits("default_q_limits"),
    Flag("default_p_limits"),
    Flag("default_taps"),
    Flag("default_shunts"),
    Flag("default_phase_shifters"),
    Numbers("emergency_vm_limits", "bus", (2,)),
    Numbers("fixed_load_shares", "bus", (2,)),
    Rows("area_schedules", None, (col.AREA_EXPORT + 1,)),
    Words("area_names"),
    Words("opf_refusals"),
    Words("title_lines"),
    Text("source_tool"),
    Numbers("opf_vm_limits", "bus", (2,), "the voltage limits of the optimal power flow"),
    Numbers("opf_ratings", "branch", (), "the flow limits of the optimal power flow"),
    Numbers("branch_shunts", "branch", (4,), "line-end shunts"),
)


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
