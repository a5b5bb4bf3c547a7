"""An area from its three tables, checked once."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from gridlane._base.arguments import positive
from gridlane._base.errors import InputError, listed
from gridlane._base.types import Bools, FilePath, Floats
from gridlane._base.unmodelled import Ignore, ignoring
from gridlane.io.tables import Table, TableSource, parse_heading, read_table
from gridlane.io.tables.headings import name_key
from gridlane.io.tables.units import unit_named
from gridlane.network.validation import frozen
from gridlane.planning import example
from gridlane.planning.area import Area, Node, graph, node_names

_COLUMNS = {
    "nodes": ("node", "kind", "min_peak_kva", "max_peak_kva"),
    "corridors": ("from_node", "to_node", "length_km"),
    "conductors": ("name", "r_ohm_per_km", "x_ohm_per_km", "ampacity_a", "cost_per_km"),
}
_KINDS = "load", "substation", "transfer"
_COORDINATES = ("x", "y"), ("easting", "northing"), ("longitude", "latitude")
_BUS_NUMBER = re.compile(r"0|[1-9][0-9]{0,14}")


def load_area(
    source: FilePath | Mapping[str, TableSource],
    *,
    voltage_kv: float | None = None,
    power_factor: float = 0.9,
    ignore: Ignore = (),
) -> Area:
    """Read the nodes, corridors and conductors of a planning area.

    Args:
        source: a folder with nodes.csv, corridors.csv and conductors.csv; an .xlsx workbook with sheets of
            those names; a mapping from those names to pandas tables or files; or "example".
        voltage_kv: line to line. Only the example has one of its own.
        power_factor: of every load, lagging.
        ignore: "columns" goes on without columns of powers, prices or limits that are not read.
    """
    if isinstance(source, str) and source == "example" and not Path(source).is_dir():
        name, tables = source, _tables(example.tables())
        voltage_kv = example.VOLTAGE_KV if voltage_kv is None else voltage_kv
    else:
        tables = _tables(source)
        name = "area" if isinstance(source, Mapping) else Path(source).resolve().name.removesuffix(".xlsx")
    if voltage_kv is None:
        raise InputError(
            "give the area's line-to-line voltage: voltage_kv, or --voltage-kv on the command line"
        )
    if positive("power_factor", power_factor) > 1:
        raise InputError(f"power_factor must be at most 1, not {power_factor!r}")

    nodes = _nodes(tables["nodes"])
    fields = nodes | _corridors(tables["corridors"], nodes["nodes"]) | _conductors(tables["conductors"])
    with ignoring(ignore):
        for table in tables.values():
            table.refuse_unread()
    for value in fields.values():
        if isinstance(value, np.ndarray):
            frozen(value)
    area = Area(name, positive("voltage_kv", voltage_kv), float(power_factor), **fields)
    parts, part = connected_components(graph(area))
    if parts > 1:
        largest = part == np.bincount(part).argmax()
        raise InputError(
            f"{tables['corridors'].source}: the area is disconnected: no corridors lead from node "
            f"{area.nodes[largest.argmax()]} to {listed(node_names(area, np.flatnonzero(~largest)))}"
        )
    return area


def _tables(source: FilePath | Mapping[str, TableSource]) -> dict[str, Table]:
    sources: Mapping[str, TableSource]
    if isinstance(source, Mapping):
        sources = source
    elif not isinstance(source, str | PathLike):
        raise InputError(
            f"an area is a path, or a mapping of {listed(_COLUMNS)}, not a {type(source).__name__}"
        )
    elif Path(source).is_dir():
        files = {file.name.casefold(): file for file in Path(source).iterdir()}
        sources = {
            name: files[file]
            for name in _COLUMNS
            for file in (f"{name}.xlsx", f"{name}.csv")
            if file in files
        }
    elif Path(source).suffix.lower() in (".xlsx", ".xlsm", ".xls"):
        sources = dict.fromkeys(_COLUMNS, source)
    else:
        raise InputError(
            f"{source} is not an area: give a folder of CSV files, an .xlsx workbook or 'example'"
        )

    tables = {}
    for name, columns in _COLUMNS.items():
        if name not in sources:
            raise InputError(
                f"the area has no {name} table" if source is sources else f"{source} has no {name}.csv"
            )
        has_own_file = sources[name] is not source
        table = tables[name] = read_table(sources[name], expect=columns, sheet=name, any_sheet=has_own_file)
        if not isinstance(sources[name], str | PathLike):
            table.source = f"the {name} table"
        elif not has_own_file:
            table.source = f"{source}, sheet {name}"
        if len(table) == 0:
            raise InputError(f"{table.source} has no rows")
    return tables


def _refuse(table: Table, column: str, bad: Bools | list[bool], cause: str) -> None:
    if np.any(bad):
        raise table.error(int(np.argmax(bad)), column, cause)


def _names(table: Table, column: str) -> list[str]:
    """Names that look the same are the same, however their accents and blanks were typed."""
    return [" ".join(unicodedata.normalize("NFC", name).split()) for name in table.text(column)]


def _repeats(keys: Sequence[Hashable]) -> list[bool]:
    first: dict[Hashable, int] = {}
    return [first.setdefault(key, row) != row for row, key in enumerate(keys)]


def _positive(table: Table, column: str, *, or_zero: bool = False) -> Floats:
    values = table.quantity(column)
    _refuse(
        table,
        column,
        values < 0 if or_zero else values <= 0,
        f"must be {'zero or more' if or_zero else 'positive'}",
    )
    return values


def _nodes(table: Table) -> dict[str, Any]:
    names, kinds = _names(table, "node"), np.array([name_key(kind) for kind in table.text("kind")])
    _refuse(table, "node", _repeats(names), "appears twice")
    _refuse(table, "kind", ~np.isin(kinds, _KINDS), f"must be one of {listed(_KINDS)}")
    is_substation = kinds == "substation"
    if is_substation.sum() < 2:
        found = f"only one, node {names[is_substation.argmax()]}" if is_substation.any() else "none"
        raise InputError(f"{table.source}: a feeder links two substations, but the area has {found}")

    peaks = {}
    for column in ("min_peak_kva", "max_peak_kva"):
        kva = table.quantity(column, missing=True)
        _refuse(table, column, np.isnan(kva) & (kinds == "load"), "must hold a number at a load node")
        peaks[column] = np.nan_to_num(kva)
        _refuse(table, column, (peaks[column] != 0) & (kinds == "transfer"), "must be 0 at a transfer node")
    low, high = peaks.values()
    _refuse(table, "max_peak_kva", high < 0, "must be zero or more")
    _refuse(table, "min_peak_kva", low > high, "is above max_peak_kva")
    if not high[~is_substation].any():
        raise InputError(f"{table.source}: no load node has any demand")
    numbered = all(map(_BUS_NUMBER.fullmatch, names))
    return {
        "nodes": tuple(map(int, names)) if numbered else tuple(names),
        "is_substation": is_substation,
        "coordinates": _coordinates(table),
        "capacity_kva": _capacities(table, is_substation),
        **peaks,
    }


def _capacities(table: Table, is_substation: Bools) -> Floats | None:
    """An empty cell, or a zero away from a substation, is no limit."""
    if (heading := table.find_quantity("capacity_kva", "rating_kva")) is None:
        return None
    kva = table.quantity("capacity_kva", "rating_kva", missing=True)
    _refuse(table, heading, is_substation & (kva <= 0), "must be positive at a substation")
    stray = ~is_substation & (np.nan_to_num(kva) != 0)
    _refuse(table, heading, stray, "must be empty except at a substation")
    return np.where(is_substation, kva, np.nan)


def _coordinates(table: Table) -> Floats | None:
    """For maps alone, so the unit matters only where the two columns differ in it."""
    headings = {parse_heading(text).name: text for text in reversed(table.columns)}
    for names in _COORDINATES:
        columns = [headings[name] for name in names if name in headings]
        if len(columns) == 2 and not np.isnan(table.matrix(columns, missing=True)).all():
            on_globe = names[0] == "longitude"
            points = table.matrix(columns, unit=unit_named("deg") if on_globe else table.unit(columns[0]))
            if on_globe:
                points[:, 0] *= np.cos(np.radians(points[:, 1].mean()))
            return points
    return None


def _corridors(table: Table, nodes: tuple[Node, ...]) -> dict[str, Any]:
    row_of = {str(node): row for row, node in enumerate(nodes)}
    keys = Counter(map(name_key, row_of))
    # Case and punctuation do not count, unless they tell two nodes apart or make another number.
    spelled = {key: name for name in row_of if keys[key := name_key(name)] == 1 and re.search(r"[^\d ]", key)}
    sides = []
    for column in ("from_node", "to_node"):
        names = [
            name if name in row_of else spelled.get(name_key(name), name) for name in _names(table, column)
        ]
        _refuse(
            table,
            column,
            [name not in row_of for name in names],
            "is an unknown node: it is not in the nodes table",
        )
        sides.append([row_of[name] for name in names])
    ends = np.column_stack(sides).astype(np.int64)
    _refuse(table, "to_node", ends[:, 0] == ends[:, 1], "is also where the corridor starts")
    _refuse(
        table, "to_node", _repeats(list(map(frozenset, ends.tolist()))), "is already linked to this from_node"
    )
    return {"corridor_ends": ends, "length_km": _positive(table, "length_km")}


def _conductors(table: Table) -> dict[str, Any]:
    heading = table.column("name", "conductor")
    names = _names(table, heading)
    _refuse(table, heading, _repeats(names), "appears twice")
    resistance, reactance = _positive(table, "r_ohm_per_km"), _positive(table, "x_ohm_per_km", or_zero=True)
    return {
        "conductors": tuple(names),
        "impedance_ohm_per_km": resistance + 1j * reactance,
        "ampacity_a": _positive(table, "ampacity_a"),
        "cost_per_km": _positive(table, "cost_per_km", or_zero=True),
    }
