"""Finding buses, branches and generators by what engineers call them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence, Set
from difflib import get_close_matches
from functools import cached_property
from itertools import count
from statistics import mode
from typing import Any, NamedTuple, TypeVar
from unicodedata import normalize

import numpy as np

from gridlane._base.errors import InputError, listed
from gridlane._base.types import Ints
from gridlane.network import columns as col
from gridlane.network.data import NetworkData

_Key = TypeVar("_Key", bound=Hashable)
IDENTIFIER = re.compile(r"[0-9]+(?:-[0-9]+)?:[^\W_]+|[0-9]+-[0-9]+")
_NUMBER = re.compile(r"\s*[-+]?[0-9]+(?:\.[0-9]*)?\s*")
_IDENTIFIER = r"(?:(?::|(?: |, )(?:CIRCUIT|CKT|UNIT) | ?\()([^()]+)\)?)"
_BRANCH = re.compile(rf"(\d+) ?- ?(\d+)(?: ?- ?(\d+))?{_IDENTIFIER}?")
_GENERATOR = re.compile(rf"(?:BUS )?(\d+){_IDENTIFIER}?")


class Equipment(NamedTuple):
    """A line, a transformer with all its windings, or a machine."""

    buses: tuple[int, ...]
    identifier: str
    rows: tuple[int, ...]

    def __str__(self) -> str:
        return f"{'-'.join(map(str, self.buses))}:{self.identifier}"


def is_name(item: object) -> bool:
    """Text that is a number is a row."""
    return isinstance(item, str) and not _NUMBER.fullmatch(item)


def listing(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) else list(given)


def has_names(given: Any) -> bool:
    """Whether it is a name, or a flat collection that holds one."""
    is_flat_text = getattr(given, "ndim", 0) == 1 and getattr(given.dtype, "kind", "O") in "OUT"
    is_collection = is_flat_text or isinstance(given, str | list | tuple | Set)
    return is_collection and any(map(is_name, listing(given)))


def plain(name: str) -> str:
    """Names are compared in capitals, with single blanks and letters of ordinary width."""
    return " ".join(normalize("NFKC", name).upper().split())


def bare_identifier(text: str) -> str:
    return plain(text).replace(" ", "")


def same_identifier(first: str, second: str) -> bool:
    return bare_identifier(first) == bare_identifier(second)


def filled_identifiers(places: Sequence[Hashable], identifiers: Sequence[str]) -> list[str]:
    """Circuits or units without an identifier take the first free numbers at their place, in their order."""
    if all(identifiers):
        return list(identifiers)
    taken = set(zip(places, identifiers, strict=True))
    counters: dict[Hashable, Iterator[int]] = defaultdict(lambda: count(1))
    return [
        text or next(free for free in map(str, counters[place]) if (place, free) not in taken)
        for place, text in zip(places, identifiers, strict=True)
    ]


def next_identifiers(
    places: Sequence[Hashable], old_places: Sequence[Hashable], old: Sequence[str]
) -> list[str]:
    """For new equipment at these places."""
    return filled_identifiers([*old_places, *places], [*old, *[""] * len(places)])[len(old) :]


def _grouped(keys: Iterable[_Key]) -> dict[_Key, list[int]]:
    groups = defaultdict(list)
    for row, key in enumerate(keys):
        groups[key].append(row)
    return dict(groups)


def _by_buses(equipment: list[Equipment]) -> dict[tuple[int, ...], list[Equipment]]:
    places = [tuple(sorted(item.buses)) for item in equipment]
    names = filled_identifiers(places, [item.identifier for item in equipment])
    return {
        buses: [equipment[k]._replace(identifier=names[k]) for k in rows]
        for buses, rows in _grouped(places).items()
    }


class Directory:
    """Each search raises an `InputError` that says what there is instead."""

    def __init__(self, net: NetworkData) -> None:
        self.net = net
        split_from = np.zeros(len(net.bus)) if net.split_from is None else net.split_from
        self.bus_numbers: Ints = np.where(split_from > 0, split_from, net.bus_ids).astype(np.int64)
        """As the file has them: the parts of a bus that open switches split share its number."""
        self._ends = self.bus_numbers[np.column_stack([net.from_bus_rows, net.to_bus_rows])]

    @cached_property
    def _bus_rows(self) -> dict[int, list[int]]:
        return _grouped(self.bus_numbers.tolist())

    @cached_property
    def _bus_names(self) -> dict[str, list[int]]:
        """By name, and by the name followed by the base voltage."""
        names = [plain(name) for name in self.net.bus_names]
        levels = zip(names, self.net.bus[:, col.BASE_KV].tolist(), strict=True)
        return _grouped(f"{name} {kv:g}" for name, kv in levels) | _grouped(names)

    def bus(self, text: str) -> int:
        """The number of the bus with this number or name."""
        if re.fullmatch(r"[-+]?[0-9]+(\.[0-9]*)?(E\+[0-9]+)?", plain(text)):
            if (number := abs(float(plain(text)))) not in self._bus_rows:
                raise InputError(f"there is no bus {text[:40]}")
            return int(number)
        extended = re.sub(r" ?([0-9]+\.[0-9]*|(?<= )[0-9]+)$", lambda kv: f" {float(kv[1]):g}", plain(text))
        rows = (self._bus_names.get(plain(text)) or self._bus_names.get(extended, [])) if text else []
        if len(rows) != 1:
            raise InputError(f"there {f'are {len(rows)} buses' if rows else 'is no bus'} called {text!r}")
        return int(self.bus_numbers[rows[0]])

    def bus_rows(self, bus: int) -> list[int]:
        return self._bus_rows[bus]

    @cached_property
    def _branches_at(self) -> dict[int, list[int]]:
        return {bus: [k // 2 for k in at] for bus, at in _grouped(self._ends.ravel().tolist()).items()}

    def branches_at(self, bus: int) -> list[int]:
        return self._branches_at.get(bus, [])

    def _far_end(self, branch: int, bus: int) -> int:
        return int(self._ends[branch].sum()) - bus

    @cached_property
    def _circuits(self) -> dict[tuple[int, ...], list[Equipment]]:
        """Every branch, and also every star point's three branches together."""
        net, identifiers = self.net, self.net.circuit_ids
        found = [Equipment(tuple(ends), identifiers[k], (k,)) for k, ends in enumerate(self._ends.tolist())]
        for rows in net.three_winding_rows.tolist():
            star = mode(self._ends[rows].ravel().tolist())
            ends = tuple(self._far_end(row, star) for row in rows)
            found.append(Equipment(ends, identifiers[rows[0]], tuple(rows)))
        return _by_buses(found)

    @cached_property
    def circuits(self) -> list[Equipment]:
        """The lines and the whole transformers, in the order of their rows."""
        every = [item for group in self._circuits.values() for item in group]
        windings = {(row,) for item in every if len(item.rows) == 3 for row in item.rows}
        return sorted((item for item in every if item.rows not in windings), key=lambda item: item.rows)

    def _sections(self, first: int, last: int, group: str) -> tuple[int, ...]:
        """Of the multi-section line between these buses."""

        def members(bus: int) -> list[int]:
            return [row for row in self.branches_at(bus) if same_identifier(self.net.line_groups[row], group)]

        for row in members(first):
            path, bus = [row], self._far_end(row, first)
            while bus != last and len(onward := [k for k in members(bus) if k not in path]) == 1:
                path, bus = path + onward, self._far_end(onward[0], bus)
            if bus == last:
                return tuple(path)
        return ()

    def circuit(self, buses: Sequence[int], identifier: str | None) -> list[Equipment]:
        """One, unless the file repeats an identifier. Without one, all between these buses."""
        group, ends = self._circuits.get(tuple(sorted(buses)), []), "-".join(map(str, buses))
        of_sections = identifier is not None and identifier.lstrip().startswith("&") and len(buses) == 2
        if identifier and of_sections and (rows := self._sections(buses[0], buses[1], identifier)):
            return [Equipment(tuple(buses), identifier, rows)]
        return _chosen(group, identifier, f"there is no branch {ends}", f"{ends} has no circuit")

    @cached_property
    def _devices(self) -> dict[str, list[int]]:
        """The generator rows of each DC line, FACTS device and induction machine, by its origin."""
        origins = _grouped(self.net.gen_origins)
        return {origin: rows for origin, rows in origins.items() if origin.partition(" ")[0] in col.DEVICES}

    @cached_property
    def _units(self) -> dict[tuple[int, ...], list[Equipment]]:
        net, buses = self.net, self.bus_numbers[self.net.gen_bus_rows].tolist()
        rows = (row for row, origin in enumerate(net.gen_origins) if origin not in self._devices)
        return _by_buses([Equipment((buses[row],), net.unit_ids[row], (row,)) for row in rows])

    @cached_property
    def units(self) -> list[Equipment]:
        """The machines, in the order of their rows."""
        return sorted((item for group in self._units.values() for item in group), key=lambda item: item.rows)

    def unit(self, bus: int, identifier: str | None) -> list[Equipment]:
        """One, unless the file repeats an identifier. Without one, all at this bus."""
        group = self._units.get((bus,), [])
        return _chosen(group, identifier, f"bus {bus} has no generator", f"bus {bus} has no unit")

    def with_ends(self, generator: int) -> tuple[int, ...]:
        """This row, and the others of its DC line or series device."""
        return tuple(self._devices.get(self.net.gen_origins[generator], [generator]))

    def generators_at(self, bus: int) -> list[int]:
        rows = np.flatnonzero(self.bus_numbers[self.net.gen_bus_rows] == bus).tolist()
        return sorted({end for row in rows for end in self.with_ends(row)})

    def device(self, table: str, name: str) -> tuple[list[int], list[int]]:
        """The branch rows and the generator rows of a DC line or a FACTS device."""
        net = self.net
        branches, generators = (
            [
                row
                for row, origin in enumerate(origins)
                if origin.startswith(table) and plain(names[row]) == plain(name)
            ]
            for origins, names in ((net.branch_origins, net.branch_names), (net.gen_origins, net.gen_names))
        )
        if not branches and not generators:
            raise InputError(f"no such device called {name!r} is in service")
        return branches, generators

    @cached_property
    def _names(self) -> dict[str, dict[str, list[int]]]:
        net = self.net
        texts = {
            "branch": (net.branch_origins, net.branch_names),
            "generator": (net.gen_origins, net.gen_names),
        }
        return {
            element: _grouped(map(plain, origins)) | _grouped(map(plain, names))
            for element, (origins, names) in texts.items()
        }

    def is_named(self, element: str, text: str) -> bool:
        """Whether the whole text is a name, for one that has a comma or a plus sign."""
        return ("," in text or "+" in text) and plain(text) in self._names[element]

    def identified_row(self, element: str, text: str) -> int:
        """Of the one row that an identifier such as 1-2:A or 7:G1 stands for; -1 for any other text."""
        try:
            rows = self.rows(element, text) if IDENTIFIER.fullmatch(text.strip()) else ()
        except InputError:
            return -1
        return rows[0] if len(rows) == 1 else -1

    def rows(self, element: str, text: str) -> tuple[int, ...]:
        """Of the "branch" or "generator" with this name, or with an identifier such as 1-2:A or 7:G1."""
        names = self._names[element]
        if text.strip() and (rows := names.get(plain(text))):
            whole = (
                map(tuple, self._devices.values()) if element != "branch" else (c.rows for c in self.circuits)
            )
            if len(rows) > 1 and tuple(rows) not in whole:
                raise InputError(f"the {element}s in rows {listed(rows)} are all called {text!r}")
            return tuple(rows)
        if not (found := (_BRANCH if element == "branch" else _GENERATOR).fullmatch(plain(text))):
            near = get_close_matches(plain(text), names.keys() - {""}, 2)
            example = "1-2:A" if element == "branch" else "7:G1"
            hint = (
                f"did you mean {' or '.join(map(repr, near))}?"
                if near
                else f"give a row, a name, or {example}"
            )
            raise InputError(f"there is no {element} called {text!r}; {hint}")
        *ends, identifier = found.groups()
        buses = [self.bus(end) for end in ends if end]
        several = self.circuit(buses, identifier) if element == "branch" else self.unit(buses[0], identifier)
        if len(several) > 1:
            choices = listed(f"{item} (row {item.rows[0]})" for item in several)
            raise InputError(f"{element} {text!r} may be any of {choices}")
        return several[0].rows


def _chosen(group: list[Equipment], identifier: str | None, none: str, no_such: str) -> list[Equipment]:
    if not group:
        raise InputError(none)
    found = [item for item in group if identifier is None or same_identifier(item.identifier, identifier)]
    if not found:
        raise InputError(f"{no_such} {identifier!r}, only {listed(repr(item.identifier) for item in group)}")
    return found
