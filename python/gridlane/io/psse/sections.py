"""The order of a RAW file's sections and the layout of their records, by version."""

import math
import re
from dataclasses import dataclass, field

from gridlane.errors import InputError, warn
from gridlane.io.psse.records import Lines, Records, number

_VERSIONS = range(29, 36)
_MORE_RATES = " -" * 9
_POINTS_PER_LINE = 6

# Per kind of line: the first version of each layout, and its fields as far as they are read.
_LAYOUTS = {
    "bus": {29: "I NAME BASKV IDE GL BL AREA ZONE VM VA", 31: "I NAME BASKV IDE AREA ZONE - VM VA NVHI NVLO"},
    "load": {
        29: "I - STAT - - PL QL IP IQ YP YQ",
        34: "I - STAT - - PL QL IP IQ YP YQ - - - DGENP DGENQ DGENF",
    },
    "fixed shunt": {29: "I - STAT GL BL"},
    "generator": {
        29: "I - PG QG QT QB VS IREG MBASE - - - - - STAT RMPCT PT PB - - - - - - - - WMOD WPF",
        35: "I - PG QG QT QB VS IREG - MBASE - - - - - STAT RMPCT PT PB - - - - - - - - - WMOD WPF",
    },
    "branch": {
        29: "I J - R X B RATE1 RATE2 RATE3 GI BI GJ BJ STAT",
        34: f"I J - R X B - RATE1 RATE2 RATE3 {_MORE_RATES} GI BI GJ BJ STAT",
    },
    "switching device": {29: f"I J - X RATE1 RATE2 RATE3 {_MORE_RATES} STAT"},
    "transformer": {29: "I J K - CW CZ CM MAG1 MAG2 - NAME STAT - - - - - - - - - ZCOD"},
    "impedances": {29: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        29: "WINDV NOMV ANG RATE1 RATE2 RATE3 COD - - - - - - TAB",
        34: f"WINDV NOMV ANG RATE1 RATE2 RATE3 {_MORE_RATES} COD - - - - - - TAB",
        35: f"WINDV NOMV ANG RATE1 RATE2 RATE3 {_MORE_RATES} COD - - - - - - - TAB",
    },
    "two-terminal DC": {29: "- MDC RDC SETVL VSCHD - RCOMP"},
    "converter": {29: "IP NB ANMX ANMN RC XC EBAS TR TAP"},
    "VSC DC": {29: "- MDC RDC"},
    "VSC converter": {29: "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS - - - MAXQ MINQ"},
    "multi-terminal DC": {29: "- NCONV NDCBS NDCLN STAT"},
    "FACTS device": {29: "- - - STAT"},
    "switched shunt": {
        29: "I MODSW - - - - BINIT",
        30: "I MODSW - - - - - BINIT",
        32: "I MODSW - STAT - - - - - BINIT",
        35: "I - MODSW - STAT - - - - - - BINIT",
    },
    "induction machine": {29: "I - STAT"},
}
# The lines that follow the first of a record.
_FURTHER_LINES = {
    "transformer": ("impedances", "winding 1", "winding 2", "winding 3"),
    "two-terminal DC": ("converter 1", "converter 2"),
    "VSC DC": ("VSC converter 1", "VSC converter 2"),
}


@dataclass
class RawFile:
    version: int
    base_mva: float
    records: dict[str, Records] = field(default_factory=dict)
    corrections: dict[float, list[tuple[float, complex]]] = field(default_factory=dict)
    """Impedance correction tables by number: the factor at each ratio or angle."""

    def __getitem__(self, kind: str) -> Records:
        if kind not in self.records:
            layouts = _LAYOUTS.get(kind.rstrip(" 123"), {29: ""})
            layout = layouts[max(first for first in layouts if first <= self.version)]
            section = next((name for name, lines in _FURTHER_LINES.items() if kind in lines), kind)
            self.records[kind] = Records(section, layout.split())
        return self.records[kind]


def _section_order(version: int) -> list[str]:
    return [
        *("bus", "load"),
        *["fixed shunt"] * (version >= 31),
        *("generator", "branch"),
        *["switching device"] * (version >= 34),
        *("transformer", "area", "two-terminal DC", "VSC DC"),
        *["switched shunt"] * (version < 31),
        *("impedance correction", "multi-terminal DC", "multi-section line", "zone", "transfer", "owner"),
        "FACTS device",
        *["switched shunt"] * (version >= 31),
        *["GNE device"] * (version >= 32),
        *["induction machine"] * (version >= 33),
    ]


def _opens_system_data(fields: list[str]) -> bool:
    return bool(fields) and (fields[0] == "0" or (fields[0].isalpha() and fields[0].upper() != "Q"))


def _version(stated: str, comment: str, first_record: list[str]) -> float:
    """Without a version field, the first record shows the layout, and the comment may refine it."""
    if number(stated) > 0:
        return number(stated) // 1
    mention = re.search(r"PSS\S{0,5}E[- ]?(\d\d)", comment)
    mentioned = int(mention[1]) if mention else 0
    if _opens_system_data(first_record):
        return max(mentioned, 34)
    shunts_on_bus = (
        len(first_record) in (10, 11) and first_record[7].isdigit() and 0 < number(first_record[8]) < 2
    )
    if shunts_on_bus or 0 < mentioned < _VERSIONS[0]:
        return mentioned if 0 < mentioned < 30 else 30
    return mentioned or 33


def _read_heading(lines: Lines) -> RawFile:
    fields = lines.next()
    if fields is None:
        raise InputError("it is empty")
    change, base, stated = [*fields, "", ""][:3]
    place, comment = f"line {lines.number}", lines.comment
    if number(change or "0") == 1:
        raise InputError(f"{place}: IC is 1, so the file holds changes to another case, not a whole one")
    if number(change or "0") != 0 or not 1e-9 < number(base or "100") < 1e9:
        raise InputError(
            f"{place}: a RAW file begins with 0 and a positive base MVA, not {' '.join(fields)[:40]!r}"
        )
    lines.skip(2)  # the title
    version = _version(stated, comment, lines.peek())
    if version not in _VERSIONS:
        known = f"{_VERSIONS[0]} to {_VERSIONS[-1]}"
        raise InputError(f"{place}: RAW version {stated[:20] or version} is not supported, only {known}")
    if version >= 34 and _opens_system_data(lines.peek()):
        while (fields := lines.next()) is not None and fields[0] != "0":
            pass
    return RawFile(int(version), number(base or "100"))


def _continuation(lines: Lines, section: str) -> list[str]:
    if (fields := lines.next(keep_blank=True)) is None:
        raise InputError(f"line {lines.number}: the file ends inside a record of {section} data")
    return fields


def _read_correction(raw: RawFile, lines: Lines, fields: list[str]) -> None:
    """From version 34 the factors are complex, and a table runs on until a point of zeros."""
    size = 3 if raw.version >= 34 else 2
    table, line = number(fields[0]), fields[1:]
    points = raw.corrections[table] = []
    while True:
        values = [number(text or "0") for text in line]
        if not all(map(math.isfinite, values)):
            raise InputError(f"line {lines.number}, impedance correction data: a field is not a number")
        for first in range(0, len(values) - size + 1, size):
            if not (factor := complex(*values[first + 1 : first + size])):
                return
            points.append((values[first], factor))
        if size == 2 or len(values) < size * _POINTS_PER_LINE or len(lines.peek()) % size:
            return
        line = _continuation(lines, "impedance correction")


def _unread_lines(section: str, fields: list[str]) -> int:
    """How many more lines belong to a record that is only counted."""
    counts = [int(value) if 0 <= value < 1e6 else 0 for value in map(number, fields)]
    if section == "multi-terminal DC":
        return sum(counts[1:4])
    terminals = sum(counts[2:3])
    return 1 + sum(math.ceil(count / 10) for count in counts[3 + terminals : 6 + terminals])


def _read_record(raw: RawFile, lines: Lines, section: str, fields: list[str]) -> None:
    raw[section].add(fields, lines.number)
    for kind in _FURTHER_LINES.get(section, ()):
        absent = kind == "winding 3" and number([*fields, "", ""][2] or "0") == 0
        raw[kind].add([] if absent else _continuation(lines, section), lines.number)
    if section == "impedance correction":
        _read_correction(raw, lines, fields)
    elif section in ("multi-terminal DC", "GNE device"):
        for _ in range(_unread_lines(section, fields)):
            _continuation(lines, section)


def _shunt_layout(fields: list[str]) -> list[str] | None:
    """Programs disagree on which version added which field, but BINIT always follows the quoted RMIDNT."""
    for layout in _LAYOUTS["switched shunt"].values():
        place = layout.split().index("BINIT") - 1
        if place < len(fields) and fields[place].startswith(("'", '"')):
            return layout.split()
    return None


def parse(text: str) -> RawFile:
    lines = Lines(text)
    raw = _read_heading(lines)
    order = _section_order(raw.version)
    for section in order:
        if section == "switching device" and "BEGIN TRANSFORMER" in lines.comment.upper():
            continue
        # Some programs leave out empty sections, which would hide the shunts in one that is not read.
        shunts_next = "BEGIN SWITCHED SHUNT" in lines.comment.upper() and _shunt_layout(lines.peek())
        if shunts_next and order.index(section) < order.index("switched shunt"):
            continue
        while (fields := lines.next()) is not None and fields[0] not in ("0", "Q", "q"):
            _read_record(raw, lines, "switched shunt" if shunts_next else section, fields)
        if fields is None and (raw[section] or order.index(section) <= order.index("transformer")):
            warn(f"the RAW file ends at line {lines.number}, in its {section} data: it may be cut short")
        if fields is None or fields[0] != "0":
            break
    else:
        if raw.version >= 34 and (fields := lines.next()) and fields[0] not in ("0", "Q", "q"):
            raw["substation"].add(fields, lines.number)
    if shunts := raw["switched shunt"]:
        shunts.layout = _shunt_layout(shunts.rows[0]) or shunts.layout
    return raw
