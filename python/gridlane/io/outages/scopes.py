"""The buses that a subsystem or a selector stands for, and the branches in and around them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TypeVar

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Bools, FilePath
from gridlane.io.psse.statements import Line
from gridlane.io.psse.subsystems import Scope, Selector, Subsystem, parse_subsystems
from gridlane.io.text import as_utf8, read_bytes
from gridlane.network import Network
from gridlane.network.equipment import directory_of, real_buses
from gridlane.network.identifiers import Equipment

_Parsed = TypeVar("_Parsed")


def parsed(path: Path, parse: Callable[[str], _Parsed]) -> _Parsed:
    data = read_bytes(path)
    try:
        return parse(as_utf8(data).decode())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class UnknownScope(InputError):
    """Which buses it means cannot be told."""


class Scopes:
    """Of the file at `path`: its own subsystems, then those of the .sub file given, or of its namesake."""

    def __init__(self, net: Network, path: Path, given: FilePath | None, own: dict[str, Subsystem]) -> None:
        if not isinstance(given, str | PathLike | None):
            raise InputError(f"subsystems must be the path of a .sub file, not a {type(given).__name__}")
        self._net, self._path, self._own = net, path, own
        namesakes = filter(Path.is_file, map(path.with_suffix, (".sub", ".SUB")))
        self._file = next(namesakes, None) if given is None else Path(given).expanduser()
        if given is not None:
            self._others  # noqa: B018 (a file that the user names must be readable, even if it is not needed)
        self.remarks: list[str] = []
        """On selectors that select no bus."""

    @cached_property
    def _others(self) -> dict[str, Subsystem]:
        return {} if self._file is None else parsed(self._file, parse_subsystems)

    def buses(self, scope: Scope, line: Line) -> set[int]:
        """Their numbers, as the file has them."""
        source = ""
        if isinstance(scope, str) and scope not in self._own:
            if self._file is None:
                raise InputError(
                    f"{self._path}: line {line.number}: the subsystem {scope!r} needs a .sub file; "
                    f"name it with subsystems= (--subsystems), or call it {self._path.stem}.sub"
                )
            if scope not in self._others:
                raise UnknownScope(f"{self._file} has no subsystem {scope!r}")
            scope, source = self._others[scope], f"{self._file}, "
        subsystem = self._own[scope] if isinstance(scope, str) else scope
        if subsystem.unknown:
            raise UnknownScope(f"{source}{subsystem.unknown[0].place}: this selector is not supported")
        inside = np.zeros(len(self._net.bus), bool)
        for group in filter(None, subsystem.groups):
            by_kind: dict[str, Bools] = {}
            for selector in group:
                if not (found := self._selected(selector)).any():
                    self.remarks.append(f"{source}{selector.line.place}: it selects no bus")
                by_kind[selector.kind] = found | by_kind.get(selector.kind, False)
            inside |= np.all(list(by_kind.values()), 0)
        return set(directory_of(self._net).bus_numbers[inside & real_buses(self._net)].tolist())

    def _selected(self, selector: Selector) -> Bools:
        net = self._net
        values = {
            "AREA": net.areas,
            "ZONE": net.zones,
            "OWNER": np.zeros(len(net.bus)) if net.bus_owners is None else net.bus_owners,
            "BUS": directory_of(net).bus_numbers,
            "KV": net.base_kv,
        }[selector.kind]
        return np.asarray((values >= selector.low - 1e-6) & (values <= selector.high + 1e-6))


def _with_ends(net: Network, among: Bools) -> Iterator[tuple[Equipment, list[int]]]:
    """The lines and transformers with a row `among` these, and the real buses that such rows reach."""
    added = set(directory_of(net).bus_numbers[~real_buses(net)].tolist())
    for circuit in directory_of(net).circuits:
        has_three = len(circuit.rows) == 3
        if ends := [
            bus
            for k, bus in enumerate(circuit.buses)
            if among[circuit.rows[k * has_three]] and bus not in added
        ]:
            yield circuit, ends


def within(net: Network, inside: set[int], among: Bools, any_winding: bool) -> list[Equipment]:
    """Those with all their buses inside. With `any_winding`, one winding of three is enough."""
    return [
        circuit
        for circuit, ends in _with_ends(net, among)
        if inside.issuperset(ends) or (any_winding and len(circuit.rows) == 3 and not inside.isdisjoint(ends))
    ]


def ties(net: Network, inside: set[int], others: set[int] | None, among: Bools) -> list[Equipment]:
    """Those with a bus inside, and one outside that is among `others`, unless that is None."""
    return [
        circuit
        for circuit, ends in _with_ends(net, among)
        if not inside.isdisjoint(ends)
        and any(bus not in inside and (others is None or bus in others) for bus in ends)
    ]
