"""PSS/E's contingency files (.con), as statements that are not yet matched with a network."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gridlane.io.psse.records import unquoted
from gridlane.io.psse.statements import Line, statement_lines
from gridlane.io.psse.subsystems import OPENING, Subsystem, read_subsystem, subsystem_key, take_selectors


class Statement(NamedTuple):
    place: str
    text: str
    kind: str = ""
    """What it takes out, as the keys of `_STATEMENTS` say; "" if it does something else."""
    buses: tuple[str, ...] = ()
    identifier: str | None = None


class Contingency(NamedTuple):
    name: str
    statements: list[Statement]


class Automatic(NamedTuple):
    """SINGLE BRANCH IN SUBSYSTEM and its like."""

    line: Line
    at_once: int
    kind: str
    """BRANCH, TIE, UNIT or BUS."""
    subsystem: str | Subsystem
    any_winding: bool


@dataclass
class ContingencyFile:
    entries: list[Contingency | Automatic] = field(default_factory=list)
    skipped: list[Statement] = field(default_factory=list)
    subsystems: dict[str, Subsystem] = field(default_factory=dict)
    unused: list[tuple[Line, str]] = field(default_factory=list)
    """Lines outside the blocks, each with the reason."""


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
    "named branch": re.compile(f"{_OUT} (?:BRANCH|LINE) (?P<id>[^ ]+)"),
    "twotermdc": re.compile("BLOCK (?:TWOTERMDC|DCLINE) (?P<id>[^ ]+)"),
    "ntermdc": re.compile("BLOCK MULTITERMDC (?P<id>[^ ]+)"),
    "vscdc": re.compile("BLOCK VSCDC (?P<id>[^ ]+)"),
    "facts": re.compile("BLOCK FACTS (?P<id>[^ ]+)"),
}
_SKIPPED = re.compile(f"(?:BRANCH |LINE )?{_ENDS}"), re.compile(r"(\d+) (\d+)(?: (?P<id>[^ ]+))?")
_AUTOMATIC = {
    "BRANCH": "BRANCH",
    "LINE": "BRANCH",
    "TIE": "TIE",
    "UNIT": "UNIT",
    "MACHINE": "UNIT",
    "BUS": "BUS",
}
_WITHOUT_EFFECT = ("BUSNUMBERS", "BUSNAMES", "BRANCHNAMES")


def _statement(line: Line, words: list[str], *, skipped: bool = False) -> Statement:
    text = " ".join(word.replace(" ", "\t") for word in words).upper()
    patterns = [*_STATEMENTS.items(), *(("branch", pattern) for pattern in _SKIPPED if skipped)]
    for kind, pattern in patterns:
        if found := pattern.fullmatch(text):
            parts = [part and " ".join(unquoted(part).split()) for part in found.groups()]
            identifier = parts.pop(pattern.groupindex["id"] - 1) if "id" in pattern.groupindex else None
            buses = tuple(part for part in parts if part is not None)
            return Statement(f"line {line.number}", line.text, kind, buses, identifier)
    return Statement(f"line {line.number}", line.text)


def _block(opening: Line, lines: Iterator[Line]) -> Iterator[Line]:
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
    for line in _block(opening, lines):
        if not _opens_dispatch(line):
            statements.append(_statement(line, line.words))
            continue
        if (before := _statement(line, line.words[:-1])).kind:
            statements.append(before)
        statements.append(Statement(before.place, "DISPATCH" if before.kind else line.text))
        list(_block(line, lines))
    words = opening.words[1:]
    name = unquoted(words[0]) if words and words[0][0] == words[0][-1] in "'\"" else " ".join(words)
    return Contingency(name, statements)


def _automatic(line: Line) -> Automatic | None:
    words = [word for word in line.words if word.upper() != "3WLOWVOLTAGE"]
    any_winding = len(words) < len(line.words)
    if len(words) < 5 or words[1].upper() not in _AUTOMATIC or words[2].upper() not in ("IN", "FROM"):
        return None
    subsystem: str | Subsystem
    if words[3].upper() in OPENING:
        subsystem, rest = subsystem_key(words[4]), words[5:]
    else:
        subsystem = Subsystem([take_selectors(line, rest := words[3:])])
    at_once = 1 + (line.keyword == "DOUBLE")
    return None if rest else Automatic(line, at_once, _AUTOMATIC[words[1].upper()], subsystem, any_winding)


def parse_contingencies(text: str) -> ContingencyFile:
    found, lines = ContingencyFile(), statement_lines(text)
    for line in lines:
        if line.keyword == "CONTINGENCY":
            found.entries.append(_contingency(line, lines))
        elif line.keyword in ("SINGLE", "DOUBLE") and (automatic := _automatic(line)):
            found.entries.append(automatic)
        elif line.keyword == "SKIP":
            found.skipped += [_statement(inner, inner.words, skipped=True) for inner in _block(line, lines)]
        elif line.keyword in OPENING:
            read_subsystem(line, lines, found.subsystems)
        elif line.keyword == "END":
            after = [later for later in lines if later.keyword not in ("END", *_WITHOUT_EFFECT)]
            if after:
                reason = f"the END at line {line.number} ends the file, so {len(after):,} lines are not read"
                found.unused.append((after[0], reason))
        elif line.keyword not in _WITHOUT_EFFECT:
            found.unused.append((line, "this statement is not supported outside a contingency"))
            if _opens_dispatch(line):
                list(_block(line, lines))
    return found
