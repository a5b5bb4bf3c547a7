"""Node-breaker data. The nodes that closed switches join are one bus, so an open one may split a bus.

The part with the most equipment keeps the bus's number. Each other part that has any becomes a new bus, and
the records of its equipment are changed to name it.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Ints
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions, RawFile
from gridlane.io.psse.groups import leaders
from gridlane.io.psse.records import Records, unquoted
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


def equipment_ends(raw: RawFile) -> Iterator[tuple[Key, _End]]:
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


def terminal_keys(terminals: Records) -> list[Key]:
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
        if changes:
            records.put(changes, field, map(str, changes.values()))


def _main_parts(
    nodes: _Nodes, buses: Buses, equipment: dict[int, str], unlisted: set[float]
) -> dict[int, int]:
    """The part of each bus that keeps its number, and that number."""
    sizes = np.bincount(nodes.part)

    def claim(part: int) -> tuple[int, ...]:
        number, kind = buses.table[nodes.bus_rows[part], [col.BUS_I, col.BUS_TYPE]]
        letters = equipment.get(part, "")
        if number in unlisted:  # equipment without a terminal record is taken to be at the bus bar
            return sizes[part], not letters
        return kind == col.REF and {"M", "B"} <= set(letters), "B" in letters, len(letters)

    main: dict[int, int] = {}
    for part in np.unique(nodes.part[nodes.on]).tolist():
        main[nodes.bus_rows[part]] = max(main.get(nodes.bus_rows[part], part), part, key=claim)
    return {part: int(buses.table[row, col.BUS_I]) for row, part in main.items()}


def _add_bus(raw: RawFile, buses: Buses, nodes: _Nodes, part: int, letters: str, number: int) -> None:
    records, row = raw["bus"], nodes.bus_rows[part]
    kind = buses.table[row, col.BUS_TYPE]
    if "B" not in letters or not nodes.on[part]:
        kind = col.ISOLATED
    elif kind != col.ISOLATED:
        kind = min(kind, col.PV if "M" in letters else col.PQ)
    name = f"{buses.names[row]} {unquoted(nodes.records.fields('NAME')[part])}".strip()
    records.add(records.rows[row], records.lines[row])
    for field, text in (("I", str(number)), ("IDE", f"{kind:.0f}"), ("NAME", f"'{name}'")):
        records.put([len(records) - 1], field, [text])


def split_buses(raw: RawFile, omissions: Omissions) -> list[float]:
    """Adds bus records. Returns for each the number of the bus that it was a part of."""
    buses, terminals = Buses(raw["bus"]), raw["terminal"]
    nodes, keys = _Nodes(raw, buses), terminal_keys(terminals)
    parts = nodes.part[nodes.rows(terminals, "NI")].tolist()
    ends: defaultdict[Key, list[_End]] = defaultdict(list)
    for key, end in equipment_ends(raw):
        ends[key].append(end)
    in_service = {kind: records.numbers_or_nan("STAT", 1) != 0 for kind, records in raw.records.items()}
    equipment = defaultdict(str, dict.fromkeys(nodes.coupled.ravel().tolist(), "B"))
    for part, key in zip(parts, keys, strict=True):
        if any(in_service[end.kind][end.row] for end in ends.get(key, ())):
            equipment[part] += key[0]

    numbers = _main_parts(nodes, buses, equipment, {key[1] for key in ends.keys() - set(keys)})
    apart = np.array([part not in numbers for part in parts], bool)
    unknown = np.array([key not in ends for key in keys], bool)
    what = "terminals behind open switches that name no equipment"
    omissions.add(what, "left out", terminals, apart & unknown)
    new_parts = sorted(equipment.keys() - numbers.keys())
    for number, part in enumerate(new_parts, buses.first_spare_number()):
        numbers[part] = number
        _add_bus(raw, buses, nodes, part, equipment[part], number)

    moved = {
        end: numbers[parts[k]] for k in np.flatnonzero(apart) if parts[k] in numbers for end in ends[keys[k]]
    }
    places = zip(
        _numbers(nodes.records, "I"), _numbers(nodes.records, "NI"), nodes.part.tolist(), strict=True
    )
    _redirect_regulation(raw, moved, {(bus, node): numbers[p] for bus, node, p in places if p in numbers})
    had_machines = buses.rows(raw["generator"], "I")
    for end, number in moved.items():
        raw[end.kind].put([end.row], end.field, [str(number)])
    for row in had_machines[~np.isin(buses.table[had_machines, col.BUS_I], _numbers(raw["generator"], "I"))]:
        if buses.table[row, col.BUS_TYPE] == col.REF:  # or it would be given a machine
            raw["bus"].put([row], "IDE", [str(col.PQ)])

    columns = nodes.couplers.fields("ID"), nodes.couplers.fields("NAME"), nodes.couplers.lines
    for pair, circuit, name, line in zip(nodes.coupled.tolist(), *columns, strict=True):
        raw["coupler"].add([*(str(numbers[part]) for part in pair), "0", circuit, name], line)
    return buses.table[nodes.bus_rows[new_parts], col.BUS_I].tolist()
