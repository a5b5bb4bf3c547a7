"""Node-breaker data. The nodes that closed switches join are one bus, so an open one may split a bus.

The part with the most equipment keeps the bus's number. Each other part that has any becomes a new bus, and
the records of its equipment are changed to name it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridlane._types import Ints
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions, RawFile
from gridlane.io.psse.groups import leaders
from gridlane.io.psse.records import Records
from gridlane.network import columns as col

Key = tuple[str, float, tuple[float, ...], str]
"""A terminal: its type, its bus, the other buses of a branch, and the identifier or name."""

_AT_ONE_BUS = {
    "load": "L",
    "fixed shunt": "F",
    "generator": "M",
    "switched shunt": "S",
    "induction machine": "I",
}
_BRANCHES = ("branch", "switching device", "transformer")
_NAMED = [
    *(("D", "two-terminal DC", f"converter {k}", "IP") for k in (1, 2)),
    *(("V", "VSC DC", f"VSC converter {k}", "IBUS") for k in (1, 2)),
    *(("A", "FACTS device", "FACTS device", end) for end in "IJ"),
]
_REGULATING = {
    "generator": ("IREG", "generator", ["I"]),
    "switched shunt": ("SWREM", "switched shunt", ["I"]),
    "FACTS device": ("REMOT", "FACTS device", ["I"]),
    **{f"VSC converter {k}": ("REMOT", f"VSC converter {k}", ["IBUS"]) for k in (1, 2)},
    **{f"winding {k}": ("CONT", "transformer", ["I", "J", "K"]) for k in (1, 2, 3)},
}


class _End(NamedTuple):
    """Where a record names the bus of a terminal."""

    kind: str
    row: int
    field: str


def _numbers(records: Records, name: str) -> list[float]:
    return abs(records.numbers_or_nan(name, 0)).tolist()


def _ends(raw: RawFile) -> Iterator[tuple[Key, _End]]:
    for kind, letter in _AT_ONE_BUS.items():
        for row, (bus, name) in enumerate(
            zip(_numbers(raw[kind], "I"), raw[kind].identifiers(), strict=True)
        ):
            yield (letter, bus, (), name.upper()), _End(kind, row, "I")
    for kind in _BRANCHES:
        columns = (_numbers(raw[kind], end) for end in "IJK")
        for row, (*ends, name) in enumerate(zip(*columns, raw[kind].identifiers(), strict=True)):
            for k, field in enumerate("IJK" if ends[2] else "IJ"):
                others = tuple(sorted(filter(None, ends[:k] + ends[k + 1 :])))
                yield ("B", ends[k], others, name.upper()), _End(kind, row, field)
    named = [(letter, raw[lines].identifiers("NAME"), kind, field) for letter, lines, kind, field in _NAMED]
    lines = raw["multi-terminal DC"].identifiers("NAME")
    for kind, field in (("DC converter", "IP"), ("DC bus", "IB")):
        named.append(("N", [lines[int(line) - 1] for line in raw[kind].numbers("OF")], kind, field))
    named += [("N", lines, "multi-terminal DC", field) for field in ("VCONV", "VCONVN")]
    for letter, names, kind, field in named:
        for row, (bus, name) in enumerate(zip(_numbers(raw[kind], field), names, strict=True)):
            yield (letter, bus, (), name.upper()), _End(kind, row, field)


def _terminal_keys(terminals: Records) -> list[Key]:
    letters = ("B" if letter in ("2", "3") else letter.upper() for letter in terminals.text("TYPE"))
    columns = (_numbers(terminals, end) for end in "IJK")
    return [
        (letter, bus, tuple(sorted(filter(None, others))) if letter == "B" else (), name.upper())
        for letter, bus, *others, name in zip(letters, *columns, terminals.identifiers(), strict=True)
    ]


class _Nodes:
    def __init__(self, raw: RawFile, buses: Buses) -> None:
        self.records, switches = raw["node"], raw["switch"]
        self.bus_rows, self.on = buses.rows(self.records, "I"), self.records.in_service()
        self._rows = {key: row for row, key in enumerate(self._keys(self.records, "NI"))}
        ends = np.array([self.rows(switches, end) for end in ("NI", "NJ")])
        closed = switches.in_service() & self.on[ends].all(0)
        within = self.bus_rows[ends[0]] == self.bus_rows[ends[1]]
        self.part = leaders(len(self.records), ends.T[closed & within].tolist())
        self.couplers, self.coupled = switches.where(closed & ~within), self.part[ends.T[closed & ~within]]

    @staticmethod
    def _keys(records: Records, name: str) -> Iterator[tuple[float, float]]:
        return zip(records.numbers("OF").tolist(), records.numbers(name).tolist(), strict=True)

    def rows(self, records: Records, name: str) -> Ints:
        rows = np.array([self._rows.get(key, -1) for key in self._keys(records, name)], np.int64)
        records.refuse(rows < 0, name, "which is not a node of this substation")
        return rows


def _redirect_regulation(
    raw: RawFile, moved: dict[_End, int], node_bus: dict[tuple[float, float], int]
) -> None:
    """A control that names a node follows it. One that holds its own bus follows its equipment."""
    for kind, (field, owner, own_fields) in _REGULATING.items():
        records, changes = raw[kind], {}
        own = {name: _numbers(raw[owner], name) for name in own_fields}
        targets = records.numbers_or_nan(field, 0).tolist()
        for row, (target, node) in enumerate(zip(targets, _numbers(records, "NREG"), strict=True)):
            following = (moved.get(_End(owner, row, name)) for name in own if own[name][row] == abs(target))
            if new := node_bus.get((abs(target), node)) or next(following, None):
                changes[row] = -new if target < 0 else new
        for row, new in changes.items():
            records.put(row, field, str(new))


def split_buses(raw: RawFile, omissions: Omissions) -> list[float]:
    """Adds bus records. Returns for each the number of the bus that it was a part of."""
    buses, terminals = Buses(raw["bus"]), raw["terminal"]
    nodes, keys = _Nodes(raw, buses), _terminal_keys(terminals)
    parts = nodes.part[nodes.rows(terminals, "NI")].tolist()
    equipment: defaultdict[int, list[str]] = defaultdict(list)
    for part, letter in [
        *zip(parts, (key[0] for key in keys), strict=True),
        *((p, "B") for p in nodes.coupled.flat),
    ]:
        equipment[part].append(letter)

    def claim(part: int) -> tuple[bool, bool, int]:
        counts, is_swing = (
            Counter(equipment[part]),
            buses.table[nodes.bus_rows[part], col.BUS_TYPE] == col.REF,
        )
        return bool(is_swing and counts["M"] and counts["B"]), counts["B"] > 0, counts.total()

    # Equipment without a terminal record stays at the bus, which is then taken to be its first node.
    ends: defaultdict[Key, list[_End]] = defaultdict(list)
    for key, end in _ends(raw):
        ends[key].append(end)
    unlisted = {key[1] for key in ends.keys() - set(keys)}
    main: dict[int, int] = {}
    for part in np.unique(nodes.part[nodes.on]).tolist():
        row = nodes.bus_rows[part]
        first = main.setdefault(row, part)
        if buses.table[row, col.BUS_I] not in unlisted and claim(part) > claim(first):
            main[row] = part

    numbers = {part: int(buses.table[row, col.BUS_I]) for row, part in main.items()}
    origins, records = [], raw["bus"]
    first_number = 10 ** len(str(int(buses.table[:, col.BUS_I].max()))) + 1
    for part in sorted(part for part, letters in equipment.items() if letters and part not in numbers):
        row, letters = nodes.bus_rows[part], equipment[part]
        numbers[part], kind = first_number + len(origins), buses.table[row, col.BUS_TYPE]
        if "B" not in letters or not nodes.on[part]:
            kind = col.ISOLATED
        elif kind != col.ISOLATED:
            kind = min(kind, col.PV if "M" in letters else col.PQ)
        origins.append(buses.table[row, col.BUS_I])
        records.add(records.rows[row], records.lines[row])
        name = f"{buses.names[row]} {nodes.records.subset([part]).text('NAME')[0]}".strip()
        for field, text in (("I", str(numbers[part])), ("IDE", f"{kind:.0f}"), ("NAME", f"'{name}'")):
            records.put(len(records) - 1, field, text)

    apart = np.array([numbers[part] >= first_number for part in parts], bool)
    unknown = np.array([key not in ends for key in keys], bool)
    omissions.add(
        "terminals behind open switches that name no equipment", "left out", terminals, apart & unknown
    )
    moved = {end: numbers[parts[k]] for k in np.flatnonzero(apart & ~unknown) for end in ends[keys[k]]}
    places = zip(
        _numbers(nodes.records, "I"), _numbers(nodes.records, "NI"), nodes.part.tolist(), strict=True
    )
    _redirect_regulation(raw, moved, {(bus, node): numbers[p] for bus, node, p in places if p in numbers})
    for end, number in moved.items():
        raw[end.kind].put(end.row, end.field, str(number))

    columns = nodes.couplers.fields("ID"), nodes.couplers.fields("NAME"), nodes.couplers.lines
    for pair, circuit, name, line in zip(nodes.coupled.tolist(), *columns, strict=True):
        raw["coupler"].add([*(str(numbers[part]) for part in pair), "0", circuit, name], line)
    return origins
