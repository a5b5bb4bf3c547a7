"""What the heading of a profile's column means: which input, and at which element."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from gridlane._base.errors import InputError
from gridlane.io.tables import Heading, Table, parse_heading
from gridlane.io.tables.units import Unit
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.equipment import directory_of
from gridlane.network.identifiers import IDENTIFIER, is_name, plain

_KINDS = {
    "generator": {"gen", "generator", "generation", "unit", "pg", "qg", "vg", "output"},
    "branch": {"branch"},
    "area": {"area", "region"},
    "zone": {"zone"},
}
_LOAD = {"load", "demand", "pd", "qd"}
_ACTIVE, _REACTIVE = {"p", "pd", "pg", "active"}, {"q", "qd", "qg", "reactive"}
_VOLTAGE = {"v", "vm", "vg", "voltage", "setpoint"}
_STATUS = {"status", "service", "inservice", "commitment", "committed", "on"}
_FILLERS = {"power", "bus", "node", "at", "no", "nr", "row", "in", "system"}
_WORDS = set().union(*_KINDS.values(), _LOAD, _ACTIVE, _REACTIVE, _VOLTAGE, _STATUS, _FILLERS, ("min", "max"))
_TOKEN = re.compile(r"[(\[][^()\[\]]*[)\]]|[^\s_:,(\[]+")
_MOST_WORDS_BESIDE_NAME = 4


class Column(NamedTuple):
    keyword: str
    """The argument of a batch study that it fills."""
    kind: str
    """"bus", "generator", "branch", or the loads of an "area", of a "zone" or of the "system"."""
    element: int
    """Its row, or the number of the area or zone."""


def _keyword(kind: str, words: set[str], unit: Unit | None) -> str | None:
    """None where the words do not fit an element of this kind."""
    if not words <= _WORDS or any(words & own for other, own in _KINDS.items() if other != kind):
        return None
    reactive = words & _REACTIVE or (unit and unit.dimension == "reactive power" and not words & _ACTIVE)
    marks = {
        "q_mvar": reactive,
        "vm_pu": words & _VOLTAGE,
        "in_service": words & _STATUS,
        "p_min_mw": "min" in words,
        "p_max_mw": "max" in words,
    }
    quantity = " ".join(name for name, marked in marks.items() if marked)
    if kind == "branch":
        return "branch_in_service" if quantity in ("", "in_service") and not words & _LOAD else None
    if kind == "generator":
        return None if " " in quantity or words & _LOAD else f"gen_{quantity or 'p_mw'}"
    return f"load_{quantity or 'p_mw'}" if quantity in ("", "q_mvar") else None


def _key(name: str) -> str:
    return plain(name.replace("_", " "))


def _numeral(text: str) -> int | None:
    """The number, of a heading that holds nothing else but a unit."""
    heading = parse_heading(text)
    return None if heading.words else heading.element


class Headings:
    """An element's name counts before a number in it: BUS2 is the bus of that name, if there is one."""

    def __init__(self, table: Table, net: Network) -> None:
        self._table, self._net = table, net
        self._bus_rows = {bus: row for row, bus in enumerate(net.bus_ids.tolist())}
        self._groups = {"area": set(net.areas.tolist()), "zone": set(net.zones.tolist())}
        areas = (
            [] if net.area_schedules is None else net.area_schedules[:, col.AREA_NUMBER].astype(int).tolist()
        )
        self._names: dict[str, list[tuple[str, int]]] = defaultdict(list)
        for kind, names in {
            "bus": enumerate(net.bus_names or ()),
            "generator": enumerate(net.gen_names),
            "branch": enumerate(net.branch_names),
            "area": zip(areas, net.area_names, strict=True),
        }.items():
            for element, name in names:
                if name.strip():
                    self._names[_key(name)].append((kind, element))
        for text in {found for heading in table.columns for found in IDENTIFIER.findall(heading)}:
            kind = "branch" if "-" in text else "generator"
            if _key(text) not in self._names and (row := directory_of(net).identified_row(kind, text)) >= 0:
                self._names[_key(text)].append((kind, row))
        # Headings that are bare numbers are buses, unless they only make sense as names or as areas.
        numerals = {number for text in table.columns if (number := _numeral(text)) is not None}
        are_names = all(str(number) in self._names for number in numerals)
        self._numerals_are_names = are_names and not numerals <= self._bus_rows.keys()
        self._numerals_are_areas = numerals <= self._groups["area"] - self._bus_rows.keys()

    def meaning(self, text: str) -> Column | None:
        for name, rest in self._splits(text):
            words, unit = set(rest.words), rest.unit
            fits = [
                Column(keyword, kind, element)
                for kind, element in self._names[name]
                if (keyword := _keyword(kind, words, unit)) and (kind != "branch" or words)
            ]
            if len(fits) > 1 and is_name(name):
                kinds = " and ".join(f"{item.kind} {self._shown(item)}" for item in fits[:2])
                raise self._error(text, f"{kinds} both have this name; add 'load' or 'gen', or use numbers")
            if len(fits) == 1:
                self._table.set_meaning(text, rest)
                return fits[0]
        return self._by_number(text)

    def _splits(self, text: str) -> Iterator[tuple[str, Heading]]:
        """Each name that the heading holds, the longest first, with the words before and after it."""
        spans = [found.span() for found in _TOKEN.finditer(text)] if self._names else []
        for before, after in sorted(product(range(_MOST_WORDS_BESIDE_NAME + 1), repeat=2), key=sum):
            if before + after >= len(spans):
                continue
            start, end = spans[before][0], spans[-1 - after][1]
            name = _key(text[start:end])
            if name in self._names and (
                is_name(name) or (self._numerals_are_names and _numeral(text) is not None)
            ):
                rest = parse_heading(f"{text[:start]} ; {text[end:]}")
                if rest.element is None and not rest.aside:
                    yield name, rest

    def _by_number(self, text: str) -> Column | None:
        heading, unit = parse_heading(text), self._table.unit(text)
        words, number = set(heading.words), heading.element
        kind = next((kind for kind, own in _KINDS.items() if words & own), "bus")
        if number is None:
            if kind != "bus" or not words & _LOAD or unit is None or "power" not in unit.dimension:
                return None
            kind, number = "system", 0
        elif _numeral(text) is not None and self._numerals_are_areas:
            kind = "area"
        if heading.aside or (keyword := _keyword(kind, words, unit)) is None:
            return None
        if kind == "bus":
            if number not in self._bus_rows:
                raise self._error(text, f"{self._net.name} has no bus {number}")
            number = self._bus_rows[number]
        elif kind in self._groups and number not in self._groups[kind]:
            raise self._error(text, f"{self._net.name} has no {kind} {number}")
        elif kind == "generator" and words & {"bus", "node"}:
            rows = np.flatnonzero(self._net.bus_ids[self._net.gen_bus_rows] == number)
            if len(rows) != 1:
                raise self._error(
                    text, f"bus {number} has {len(rows)} generators; name one by its row: gen_0"
                )
            number = int(rows[0])
        elif number >= {"generator": len(self._net.gen), "branch": len(self._net.branch)}.get(kind, np.inf):
            raise self._error(text, f"there is no {kind} {number}; rows count from 0")
        return Column(keyword, kind, number)

    def _shown(self, column: Column) -> int:
        return int(self._net.bus_ids[column.element]) if column.kind == "bus" else column.element

    def _error(self, text: str, cause: str) -> InputError:
        return InputError(f"{self._table.source}: column {text!r}: {cause}")
