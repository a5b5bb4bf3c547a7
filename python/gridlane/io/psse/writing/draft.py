"""The records of a file that is being written, beside the network that they must come to describe."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gridlane._base.errors import listed
from gridlane._base.types import Bools, Floats, Ints
from gridlane._base.unmodelled import unmodelled
from gridlane.io.psse.branches import USUAL_THRESHOLD
from gridlane.io.psse.contents import RawFile
from gridlane.io.psse.layouts import DEFAULTS, FURTHER_LINES
from gridlane.network.data import NetworkData
from gridlane.network.fields import Element
from gridlane.network.validation import BusLookup, row_text

Fields = Mapping[str, Any]
"""By a field's name, an array of numbers or of texts. NaN leaves a field as it is."""

_NO_LIMIT = 999_999
_LONGEST_IDENTIFIER = 2


def quoted(text: str) -> str:
    text = text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
    return '"' + text.replace('"', "'") + '"' if "'" in text else f"'{text}'"


def as_texts(values: Any) -> list[str]:
    if values.dtype == object:
        return list(map(quoted, values))
    numbers = np.nan_to_num(values + 0.0, posinf=_NO_LIMIT, neginf=-_NO_LIMIT)
    return [f"{value:.15g}" for value in numbers.tolist()]


class View(NamedTuple):
    """A network as it was read or as it is now, with the numbers that its buses have in the new file."""

    net: NetworkData
    numbers: Floats
    threshold: float
    """THRSHZ of its file."""

    def numbers_of(self, buses: Floats) -> Floats:
        rows, unknown = BusLookup(self.net.bus).find(buses)
        return np.where(unknown, 0, self.numbers[rows])

    def field(self, name: str, element: Element, *columns: int) -> Floats:
        """One of the network's optional arrays, with zeros for None."""
        values = getattr(self.net, name)
        return np.zeros((len(getattr(self.net, element)), *columns)) if values is None else values


class Draft:
    def __init__(self, net: NetworkData, raw: RawFile, version: int) -> None:
        self.net, self.raw, self.version, source = net, raw, version, net.source_file
        self.old: NetworkData = source.network if source else net
        self.source_version = raw.version
        self.former: dict[Element, Ints] = {}
        """For each row of a table, its row in `old`; -1 if it needs a new record."""
        element: Element
        for element in ("bus", "gen", "branch"):
            rows = source.former_rows(element) if source else np.full(len(getattr(net, element)), -1)
            self.former[element] = rows.copy()
        threshold = raw.settings.get("THRSHZ", USUAL_THRESHOLD)
        self.was = View(self.old, self.old.bus_ids.astype(float), threshold)
        self.now = View(net, net.bus_ids.astype(float), threshold if version > 33 else USUAL_THRESHOLD)
        self.as_read: dict[str, dict[tuple[str, ...], str]] = {}
        self.lost: list[str] = []
        """What the file cannot hold, and does not need for the same power flow."""

    def present_rows(self, element: Element) -> Ints:
        """For each row of `old`, its row now or -1."""
        former, rows = self.former[element], np.full(len(getattr(self.old, element)) + 1, -1)
        rows[former] = np.arange(len(former))
        return rows[:-1]

    def as_it_was(self, element: Element, values: Floats) -> Floats:
        """Values by the rows of `old`, in the present rows; zero in a new one."""
        return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[self.former[element]]

    def refuse(self, kind: str, element: Element, which: Any, what: str, otherwise: str) -> None:
        """`which` is a mask or the rows of the elements whose `what` no record can hold."""
        table = getattr(self.net, element)
        if len(rows := np.arange(len(table))[which]):
            names = listed(row_text(element, table, row) for row in rows)
            unmodelled(kind, f"RAW {self.version} cannot hold {what}: {names}", otherwise)

    def refuse_if_on(self, controls: str, element: Element, which: Any, what: str, otherwise: str) -> None:
        """For what matters only where `controls` move, such as "taps". Otherwise it is merely named."""
        if getattr(self.net, f"default_{controls}"):
            self.refuse("controls", element, which, what, otherwise)
        elif np.arange(len(getattr(self.net, element)))[which].size:
            self.lost.append(f"{what} ({otherwise})")

    def keep(self, kind: str, which: Bools) -> None:
        for part in (kind, *FURTHER_LINES.get(kind, ())):
            self.raw.records[part] = self.raw[part].where(which)

    def add(self, kind: str, count: int) -> Ints:
        """Appends records with default values, and returns their places."""
        for part in (kind, *FURTHER_LINES.get(kind, ())):
            fields = tuple(DEFAULTS.get(name, "") for name in self.raw[part].layout)
            for _ in range(count):
                self.raw[part].add(fields, 0)
        return np.arange(len(self.raw[kind]) - count, len(self.raw[kind]))

    def settle(self, kind: str, element: Element, rows: Ints, wanted: Bools) -> Ints:
        """Leaves one record for each wanted row, and returns the row of each. `rows` has those until now."""
        self.keep(kind, kept := np.r_[wanted, False][rows])
        new = np.setdiff1d(np.flatnonzero(wanted), rows)
        self.add(kind, len(new))
        self.former[element][new] = -1
        return np.r_[rows[kept], new]

    def put(self, kind: str, places: Ints, fields: Fields, where: Any = True) -> None:
        """`fields` and `where` have one entry, or one for each of `places`."""
        records = self.raw[kind]
        for name, given in fields.items():
            values = np.broadcast_to(given, len(places))
            if not (chosen := (values == values) & where).any():
                continue
            if name in records.layout:
                records.put(places[chosen].tolist(), name, as_texts(values[chosen]))
            elif name == "NAME" and any(values[chosen]):
                self.lost.append(f"{name} in {kind} records")

    def put_changes(
        self, kind: str, places: Ints, rows: Ints, former: Ints, now: Fields, was: Fields
    ) -> None:
        """The records at `places` get those fields of these rows that differ from their former rows'."""
        for name, values in now.items():
            differs = (former < 0) | (values[rows] != was[name][former] if len(was[name]) else True)
            self.put(kind, places, {name: values[rows]}, differs)

    def update(self, kind: str, element: Element, rows: Ints, fields: Callable[[View], Fields]) -> None:
        """For records that stand for one row each."""
        if len(rows):
            now = fields(self.now)
            was = now if self.old is self.net else fields(self.was)
            self.put_changes(kind, np.arange(len(rows)), rows, self.former[element][rows], now, was)

    def require_short(self, element: Element, identifiers: Any) -> None:
        """Of circuits and units that the file did not have."""
        known = {*(self.old.unit_ids + self.old.circuit_ids if self.net.source_file else ())}
        too_long = np.array(
            [len(text) > _LONGEST_IDENTIFIER and text not in known for text in identifiers], bool
        )
        self.refuse("identifiers", element, too_long, "an identifier of over two characters", "written whole")
