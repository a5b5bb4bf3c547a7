"""PSS/E's subsystem files (.sub), which name sets of buses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from gridlane.io.psse.records import number, unquoted
from gridlane.io.psse.statements import Line, statement_lines

OPENING = ("SUBSYSTEM", "SYSTEM")
_SINGLE = ("AREA", "ZONE", "OWNER", "BUS", "KV")
_RANGES = {"AREAS": "AREA", "ZONES": "ZONE", "OWNERS": "OWNER", "BUSES": "BUS", "KVRANGE": "KV"}
_KEYWORDS = (*_SINGLE, *_RANGES, "JOIN", "END")


class Selector(NamedTuple):
    """The buses whose area, zone, owner, number or base voltage is from `low` to `high`."""

    line: Line
    kind: str
    low: float
    high: float


@dataclass
class Subsystem:
    groups: list[list[Selector]] = field(default_factory=list)
    """They add up. Within one, a bus must meet a selector of each kind that the group has."""
    unknown: list[Line] = field(default_factory=list)


Scope = str | Subsystem
"""Buses, by a subsystem's name or by selectors."""


def subsystem_key(word: str) -> str:
    return " ".join(unquoted(word).upper().split())


def take_selectors(line: Line, words: list[str], *, single: bool = False) -> list[Selector]:
    """Removes a selector from the start of `words`, if one is there, and a KV or KVRANGE that narrows it.

    With `single`, it has one number or one range, so that other numbers may follow.
    """
    selectors = _take_one(line, words, single)
    if selectors and selectors[0].kind != "KV" and words and words[0].upper() in ("KV", "KVRANGE"):
        selectors += _take_one(line, words, single)
    return selectors


def take_scope(line: Line, words: list[str], *, single: bool = False) -> Scope | None:
    """Removes SUBSYSTEM s, ALL BUSES or a selector from the start of `words`; None if there is none."""
    start = [word.upper() for word in words[:2]]
    if len(start) < 2:
        return None
    if start[0] in OPENING:
        name = subsystem_key(words[1])
        del words[:2]
        return name
    if start == ["ALL", "BUSES"]:
        del words[:2]
        return Subsystem([[Selector(line, "BUS", -math.inf, math.inf)]])
    selectors = take_selectors(line, words, single=single)
    return Subsystem([selectors]) if selectors else None


def _take_one(line: Line, words: list[str], single: bool) -> list[Selector]:
    keyword = words[0].upper()
    if keyword not in _SINGLE and keyword not in _RANGES:
        return []
    values = list(takewhile(math.isfinite, map(number, words[1:])))[
        : 1 + (keyword in _RANGES) if single else None
    ]
    if not values or (keyword in _RANGES and len(values) != 2):
        wanted = "two numbers" if keyword in _RANGES else "a number"
        raise line.error(f"{keyword} needs {wanted}, not {' '.join(words[1:3])[:40]!r}")
    del words[: 1 + len(values)]
    if keyword in _RANGES:
        return [Selector(line, _RANGES[keyword], min(values), max(values))]
    return [Selector(line, keyword, value, value) for value in values]


def read_subsystem(opening: Line, lines: Iterator[Line], known: dict[str, Subsystem]) -> None:
    """Adds the one that begins at this line, and takes its lines."""
    if len(opening.words) < 2:
        raise opening.error(f"{opening.keyword} needs a name")
    if (name := subsystem_key(opening.words[1])) in known:
        raise opening.error(f"there is an earlier subsystem {name!r}")
    subsystem = known[name] = Subsystem()
    line, words = opening, opening.words[2:]
    joined: list[Selector] | None = None
    while True:
        while words:
            keyword = words[0].upper()
            if keyword == "END" and joined is None:
                return
            if keyword == "END":
                joined, words = None, words[1:]
            elif keyword == "JOIN" and joined is None:
                subsystem.groups.append(joined := [])
                has_name = len(words) > 1 and words[1].upper() not in _KEYWORDS
                del words[: 1 + has_name]
            elif not (selectors := take_selectors(line, words)):
                subsystem.unknown.append(line)
                break
            elif joined is None:
                subsystem.groups.append(selectors)
            else:
                joined += selectors
        following = next(lines, None)
        if following is None or following.keyword in OPENING:
            raise opening.error(f"the subsystem {name!r} has no END")
        line, words = following, list(following.words)


def parse_subsystems(text: str) -> dict[str, Subsystem]:
    known: dict[str, Subsystem] = {}
    lines = statement_lines(text)
    for line in lines:
        if line.keyword in OPENING:
            read_subsystem(line, lines, known)
        elif line.keyword not in ("END", "BUSNUMBERS", "BUSNAMES"):
            raise line.error(f"a SUBSYSTEM must begin here, not {line.text[:40]!r}")
    return known
