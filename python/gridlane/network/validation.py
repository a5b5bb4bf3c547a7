"""The one check that a network's tables pass through, when the network is made."""

from typing import Any

import numpy as np

from gridlane._base.arguments import floats
from gridlane._base.errors import InputError, listed, warn
from gridlane._base.labels import Labels, aligned_rows, is_pandas
from gridlane._base.types import Bools, Floats, Ints
from gridlane.network import columns as col

# Per table: the columns' names, with the value that fills a column that is left out (None: required).
_LAYOUT: dict[str, dict[str, float | None]] = {
    "bus": {
        **dict.fromkeys(["BUS_I", "BUS_TYPE", "PD", "QD"]),
        **{"GS": 0, "BS": 0, "BUS_AREA": 1, "VM": 1, "VA": 0, "BASE_KV": 0, "ZONE": 1},
        **{"VMAX": 1.1, "VMIN": 0.9},
    },
    "gen": {
        **dict.fromkeys(["GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG"]),
        **{"MBASE": 100, "GEN_STATUS": 1, "PMAX": np.inf, "PMIN": 0},
    },
    "branch": {
        **dict.fromkeys(["F_BUS", "T_BUS", "BR_R", "BR_X"]),
        **{"BR_B": 0, "RATE_A": 0, "RATE_B": 0, "RATE_C": 0, "TAP": 0, "SHIFT": 0, "BR_STATUS": 1},
        **{"ANGMIN": -360, "ANGMAX": 360},
    },
}
# The headings that case files have in their comments, where they differ from those names.
_FILE_HEADINGS = {
    "bus": {"BUS": "BUS_I", "TYPE": "BUS_TYPE", "AREA": "BUS_AREA"},
    "gen": {"BUS": "GEN_BUS", "STATUS": "GEN_STATUS"},
    "branch": {
        "R": "BR_R",
        "X": "BR_X",
        "B": "BR_B",
        "RATIO": "TAP",
        "ANGLE": "SHIFT",
        "STATUS": "BR_STATUS",
    },
}
# Per table: the columns that must be finite, and that of the status.
_FINITE: dict[str, tuple[list[int], int | None]] = {
    "bus": ([col.PD, col.QD, col.GS, col.BS], None),
    "gen": ([col.PG], col.GEN_STATUS),
    "branch": ([col.BR_R, col.BR_X, col.BR_B, col.TAP, col.SHIFT], col.BR_STATUS),
}
_LARGEST_BUS_NUMBER = 2**53


def frozen(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    array.flags.writeable = False
    return array


def matrix(name: str, value: Any) -> Floats:
    """A private, read-only copy with two dimensions."""
    table = np.array(floats(f"the {name} table", value), order="C", ndmin=2)
    if table.ndim != 2:
        raise InputError(f"the {name} table must have rows and columns, not shape {table.shape}")
    return frozen(table)


def _by_headings(name: str, frame: Any) -> Any:
    """A DataFrame's columns in MATPOWER's order, if they have MATPOWER's names."""
    layout = _LAYOUT[name]
    known = {column.replace("_", ""): column for column in layout} | _FILE_HEADINGS[name]
    if known.get(_heading_key(frame.index.name)) and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    headings = [known.get(_heading_key(heading)) for heading in frame.columns]
    columns = list(frame.columns)
    if set(columns) == set(range(len(columns))):
        return frame[sorted(columns)]
    if all(found in (None, column) for found, column in zip(headings, [*layout, *headings], strict=False)):
        return frame
    needed = [column for column, default in layout.items() if default is None and column not in headings]
    if needed or any(headings.count(column) > 1 for column in layout):
        raise InputError(
            f"the {name} table's columns are not in MATPOWER's order, so their labels must name each of "
            f"{', '.join(needed or layout)} once"
        )
    others = [place for place, found in enumerate(headings) if found is None]
    if others and (missing := [column for column in layout if column not in headings]):
        types = frame.infer_objects().dtypes
        if numeric := [repr(columns[place]) for place in others if types.iloc[place].kind in "biuf"]:
            raise InputError(
                f"the {name} table's column {listed(numeric)} is none of MATPOWER's; "
                f"drop it, or name it as one of {', '.join(missing)}"
            )
        warn(f"the {name} table's column {listed(repr(columns[place]) for place in others)} is ignored")
        others = []
    ordered = [
        frame.iloc[:, headings.index(column)] if column in headings else np.full(len(frame), default)
        for column, default in layout.items()
    ]
    return np.column_stack([*ordered, *(frame.iloc[:, place] for place in others)])


def _heading_key(heading: Any) -> str:
    return str(heading).upper().replace("_", "").replace(" ", "")


def cost_table(value: Any) -> Floats | None:
    """`gencost`, which has a row per generator, or two."""
    if value is None or len(value) == 0:
        return None
    if is_pandas(value, "DataFrame") and set(value.index) == set(range(len(value))):
        value = aligned_rows("gencost", value, Labels("cost", range(len(value))))
    return matrix("gencost", value)


def standard_table(name: str, value: Any) -> Floats:
    """`bus`, `gen` or `branch`, with the columns that were left out filled in."""
    is_plain = type(value) is np.ndarray and value.dtype == np.float64 and value.ndim == 2
    if is_plain and len(value) and value.shape[1] >= len(_LAYOUT[name]):
        return frozen(value.copy())
    if is_pandas(value, "DataFrame"):
        value = _by_headings(name, value)
    table, defaults = matrix(name, value), list(_LAYOUT[name].values())
    if table.size == 0:
        return frozen(np.empty((0, len(defaults))))
    missing = defaults[table.shape[1] :]
    if None in missing:
        needed = [column for column, default in _LAYOUT[name].items() if default is None]
        raise InputError(f"the {name} table has {table.shape[1]} columns; it needs {', '.join(needed)}")
    if missing:
        return frozen(np.hstack([table, np.tile(np.array(missing, float), (len(table), 1))]))
    return table


def added_table(name: str, value: Any, shape: tuple[int, ...]) -> Floats | None:
    """One of the optional tables; None where it is absent or says nothing."""
    if value is None:
        return None
    table = np.array(floats(name, value), order="C")
    if table.shape != shape and np.squeeze(table).shape != tuple(size for size in shape if size != 1):
        raise InputError(f"{name} must have shape {shape}, not {table.shape}")
    table = table.reshape(shape)
    if not np.isfinite(table).all():
        raise InputError(f"{name}, row {np.argwhere(~np.isfinite(table))[0, 0]}: a value is not finite")
    return frozen(table) if table.any() else None


def row_text(name: str, table: Floats, row: int) -> str:
    if name == "bus":
        return f"bus {table[row, 0]:.15g} (row {row})"
    if name == "gen":
        return f"generator {row} (at bus {table[row, 0]:.15g})"
    return f"branch {row} ({table[row, 0]:.15g}-{table[row, 1]:.15g})"


def _refuse(name: str, table: Floats, bad: Bools, column: int, cause: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        label = list(_LAYOUT[name])[column]
        raise InputError(f"{row_text(name, table, row)}: {label} is {table[row, column]:.15g}, {cause}")


def check_values(name: str, table: Floats) -> None:
    """Rows that are out of service may hold anything but an unknown status."""
    if np.count_nonzero(np.isfinite(table)) == table.size:
        return
    columns, status = _FINITE[name]
    used: Any = True
    if status is not None:
        _refuse(name, table, np.isnan(table[:, status]), status, "but must be 0 or 1")
        used = table[:, status] > 0
    for column in columns:
        _refuse(name, table, ~np.isfinite(table[:, column]) & used, column, "but must be finite")


class BusLookup:
    """From the user's bus numbers to rows of the bus table."""

    def __init__(self, bus: Floats) -> None:
        if len(bus) == 0:
            raise InputError("the bus table is empty")
        numbers = bus[:, col.BUS_I]
        whole = (numbers >= 0) & (numbers < _LARGEST_BUS_NUMBER) & (numbers == np.floor(numbers))
        _refuse("bus", bus, ~whole, col.BUS_I, "but must be a whole number, zero or more")
        self._rows = numbers.argsort(kind="stable")
        self._sorted = numbers[self._rows]
        repeated = self._sorted[1:] == self._sorted[:-1]
        if repeated.any():
            first = repeated.argmax()
            rows = self._rows[first : first + 2]
            raise InputError(f"bus {self._sorted[first]:.15g} appears twice, in rows {rows[0]} and {rows[1]}")

    def find(self, numbers: Floats) -> tuple[Ints, Bools]:
        """The rows, and which numbers are unknown."""
        place = np.minimum(self._sorted.searchsorted(numbers), len(self._sorted) - 1)
        return self._rows[place], self._sorted[place] != numbers

    def column(self, name: str, table: Floats, column: int) -> Ints:
        rows, unknown = self.find(table[:, column])
        _refuse(name, table, unknown, column, "which is not in the bus table")
        return frozen(rows)


def check_voltage_control(bus: Floats, gen: Floats, gen_bus_rows: Ints) -> None:
    """The types of the buses, and what each type needs of its generators."""
    kind = bus[:, col.BUS_TYPE]
    _refuse("bus", bus, kind != kind.round().clip(1, 4), col.BUS_TYPE, "but must be 1, 2, 3 or 4")

    running, gen_kind = gen[:, col.GEN_STATUS] > 0, kind[gen_bus_rows]
    regulating = running & ((gen_kind == col.PV) | (gen_kind == col.REF))
    set_point = gen[:, col.VG]
    _refuse(
        "gen", gen, regulating & ~((set_point > 0) & (set_point < np.inf)), col.VG, "but must be positive"
    )
    _refuse(
        "gen",
        gen,
        running & (gen_kind == col.PQ) & ~np.isfinite(gen[:, col.QG]),
        col.QG,
        "but must be finite",
    )
    crossed = running & (gen[:, col.QMAX] < gen[:, col.QMIN])
    if crossed.any():
        warn(f"generator {listed(np.flatnonzero(crossed))}: QMAX is below QMIN, so they are read as swapped")
