"""PSS/E's contingency files (.con), as statements that are not yet matched with a network."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gridlane.io.psse.records import unquoted
from gridlane.io.psse.statements import Line, statement_lines
from gridlane.io.psse.subsystems import OPENING, Scope, Subsystem, read_subsystem, take_scope


class Amount(NamedTuple):
    """The load or the generation at a bus becomes `scale` times what it was, plus `added_mw`."""

    of_generation: bool
    scale: float
    added_mw: float


class Statement(NamedTuple):
    place: str
    text: str
    kind: str = ""
    """What it does, as the keys of `_STATEMENTS` say, or "change"; "" if it is not supported."""
    buses: tuple[str, ...] = ()
    identifier: str | None = None
    amount: Amount | None = None


class Contingency(NamedTuple):
    name: str
    statements: list[Statement]


class Automatic(NamedTuple):
    """SINGLE BRANCH IN SUBSYSTEM and its like."""

    line: Line
    at_once: int
    kind: str
    """BRANCH, TIE, UNIT or BUS."""
    subsystem: Scope
    any_winding: bool


@dataclass
class ContingencyFile:
    entries: list[Contingency | Automatic] = field(default_factory=list)
    skipped: list[Statement] = field(default_factory=list)
    subsystems: dict[str, Subsystem] = field(default_factory=dict)
    unread: list[tuple[Line, str]] = field(default_factory=list)
    """Lines outside the blocks that may stand for outages, each with the reason."""


# The patterns see the words in capitals, with tabs for the blanks inside quotes.
_OUT = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_BUS = "(?:BUS )?([^ ]+)"
_CIRCUIT = "(?: (?:CIRCUITS?|CIRCUT|CKT) (?P<id>[^ ]+))?"
_ENDS = f"(?:FROM |AT )?{_BUS} TO {_BUS}(?: TO {_BUS})?{_CIRCUIT}"
_AT_BUS = f"(?: (?P<id>[^ ]+))? (?:FROM|AT) {_BUS}"
_STATEMENTS = {
    "branch": re.compile(f"{_OUT} (?:BRANCH |LINE |TRANSFORMER )?{_ENDS}"),
    "winding": re.compile(f"{_OUT} THREEWINDING {_ENDS}"),
    "unit": re.compile(f"{_OUT} (?:UNIT|MACHINE){_AT_BUS}"),
    "load": re.compile(f"{_OUT} LOAD{_AT_BUS}"),
    "shunt": re.compile(f"{_OUT} SHUNT{_AT_BUS}"),
    "switched shunt": re.compile(f"{_OUT} SWSHUNT{_AT_BUS}"),
    "bus": re.compile(f"{_OUT} BUS ([^ ]+)"),
    "closing": re.compile(f"(?:CLOSE|CONNECT) (?:BRANCH |LINE |TRANSFORMER )?{_ENDS}"),
    "named branch": re.compile(f"{_OUT} (?:BRANCH|LINE) (?P<id>[^ ]+)"),
    "twotermdc": re.compile("BLOCK (?:TWOTERMDC|DCLINE) (?P<id>[^ ]+)"),
    "ntermdc": re.compile("BLOCK MULTITERMDC (?P<id>[^ ]+)"),
    "vscdc": re.compile("BLOCK VSCDC (?P<id>[^ ]+)"),
    "facts": re.compile("BLOCK FACTS (?P<id>[^ ]+)"),
}
_LISTED = (
    re.compile(f"(?:MONITOR )?(?:BRANCH |LINE )?{_ENDS}"),
    re.compile(r"(\d+) (\d+)(?: (\d+)(?= ))?(?: (?P<id>[^ ]+))?"),
)
_AMOUNT = r"(?P<amount>[-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d{1,2})?) ?(?P<unit>MW|PERCENT|%)"
_WHAT = "(?P<what>LOAD|GENERATION|GEN)"
_SIGNS = {
    **dict.fromkeys(["SET", "CHANGE", "ALTER", "MODIFY", "INCREASE", "RAISE"], 1),
    **dict.fromkeys(["DECREASE", "REDUCE", "LOWER", "MOVE"], -1),
}
_CHANGES = (
    re.compile(f"(?P<verb>SET) BUS (?P<bus>[^ ]+) {_WHAT} TO {_AMOUNT}"),
    re.compile(f"(?P<verb>(?!SET|MOVE)[A-Z]+) BUS (?P<bus>[^ ]+) {_WHAT} BY {_AMOUNT}"),
    re.compile(f"(?P<verb>MOVE) {_AMOUNT} {_WHAT} FROM BUS (?P<bus>[^ ]+) TO BUS (?P<to>[^ ]+)"),
)
_AUTOMATIC = {
    "BRANCH": "BRANCH",
    "LINE": "BRANCH",
    "TIE": "TIE",
    "UNIT": "UNIT",
    "MACHINE": "UNIT",
    "BUS": "BUS",
}
WITHOUT_EFFECT = ("BUSNUMBERS", "BUSNAMES", "BRANCHNAMES")


def _plain(part: str) -> str:
    return " ".join(unquoted(part).split())


def _change(found: re.Match[str]) -> Amount:
    amount, in_mw = _SIGNS[found["verb"]] * float(found["amount"]), found["unit"] == "MW"
    kept = float(found["verb"] != "SET")
    return Amount(found["what"] != "LOAD", kept + (0 if in_mw else amount / 100), amount if in_mw else 0.0)


def read_statement(line: Line, *, in_list: bool = False) -> Statement:
    """`in_list` is for a line that only names a branch, as those after SKIP and MONITOR BRANCHES do."""
    text, place = " ".join(word.replace(" ", "\t") for word in line.words).upper(), f"line {line.number}"
    for kind, pattern in [*_STATEMENTS.items(), *(("branch", pattern) for pattern in _LISTED if in_list)]:
        if found := pattern.fullmatch(text):
            parts = [part and _plain(part) for part in found.groups()]
            identifier = parts.pop(pattern.groupindex["id"] - 1) if "id" in pattern.groupindex else None
            buses = tuple(part for part in parts if part is not None)
            return Statement(place, line.text, kind, buses, identifier)
    for pattern in _CHANGES:
        if (found := pattern.fullmatch(text)) and found["verb"] in _SIGNS:
            buses = tuple(_plain(found[name]) for name in ("bus", "to") if name in pattern.groupindex)
            return Statement(place, line.text, "change", buses, amount=_change(found))
    return Statement(place, line.text)


def block(opening: Line, lines: Iterator[Line]) -> Iterator[Line]:
    """The lines up to its END."""
    for line in lines:
        if line.keyword == "END":
            return
        if line.keyword == "CONTINGENCY":
            break
        yield line
    raise opening.error(f"{opening.text[:80]} has no END")


def _opens_dispatch(line: Line) -> bool:
    return line.words[-1].upper() == "DISPATCH" or "DISPATCH" in map(str.upper, line.words[:2])


def _contingency(opening: Line, lines: Iterator[Line]) -> Contingency:
    statements = []
    for line in block(opening, lines):
        statements.append(read_statement(line))
        if _opens_dispatch(line):
            list(block(line, lines))
    words = opening.words[1:]
    name = unquoted(words[0]) if words and words[0][0] == words[0][-1] in "'\"" else " ".join(words)
    return Contingency(name, statements)


def _automatic(line: Line) -> Automatic | None:
    words = [word for word in line.words if word.upper() != "3WLOWVOLTAGE"]
    any_winding = len(words) < len(line.words)
    if len(words) < 5 or words[1].upper() not in _AUTOMATIC or words[2].upper() not in ("IN", "FROM"):
        return None
    scope = take_scope(line, rest := words[3:])
    at_once = 1 + (line.keyword == "DOUBLE")
    return (
        None
        if rest or scope is None
        else Automatic(line, at_once, _AUTOMATIC[words[1].upper()], scope, any_winding)
    )


def after_end(end: Line, lines: Iterator[Line]) -> list[tuple[Line, str]]:
    """The first statement after the END of a file, if there is one, and why it is not read."""
    after = [later for later in lines if later.keyword not in ("END", *WITHOUT_EFFECT)]
    return [
        (line, f"the END at line {end.number} ends the file, so {len(after):,} lines are not read")
        for line in after[:1]
    ]


def parse_contingencies(text: str) -> ContingencyFile:
    found, lines = ContingencyFile(), statement_lines(text)
    for line in lines:
        if line.keyword == "CONTINGENCY":
            found.entries.append(_contingency(line, lines))
        elif line.keyword in ("SINGLE", "DOUBLE") and (automatic := _automatic(line)):
            found.entries.append(automatic)
        elif line.keyword == "SKIP":
            found.skipped += [read_statement(inner, in_list=True) for inner in block(line, lines)]
        elif line.keyword in OPENING:
            read_subsystem(line, lines, found.subsystems)
        elif line.keyword == "END":
            found.unread += after_end(line, lines)
        elif line.keyword == "DEFAULT" and _opens_dispatch(line):  # only statements with DISPATCH use it
            list(block(line, lines))
        elif line.keyword not in WITHOUT_EFFECT:
            found.unread.append((line, "this statement is not supported outside a contingency"))
            if _opens_dispatch(line):
                list(block(line, lines))
    return found
