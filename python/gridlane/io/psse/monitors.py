"""PSS/E's monitored element files (.mon), as statements that are not yet matched with a network."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gridlane.io.psse.contingencies import WITHOUT_EFFECT, Statement, after_end, block, read_statement
from gridlane.io.psse.records import number, unquoted
from gridlane.io.psse.statements import Line, statement_lines
from gridlane.io.psse.subsystems import OPENING, Scope, Subsystem, read_subsystem, take_scope

_PLURALS = ("BRANCHES", "LINES")
_VOLTAGE_VALUES = {"RANGE": (1, 2), "DEVIATION": (1, 2), "LIMIT": (0,), "LIMITS": (0,)}
_MOST_PU = 2.0


class Within(NamedTuple):
    line: Line
    scope: Scope
    any_winding: bool = False


class Ties(NamedTuple):
    line: Line
    scope: Scope
    to_scope: Scope | None


Branches = Statement | Within | Ties


class Voltages(NamedTuple):
    line: Line
    kind: str
    """RANGE, DEVIATION, or else the bus records' own limits."""
    scope: Scope
    values: list[float]


class InterfaceBlock(NamedTuple):
    name: str
    ratings_mw: tuple[float, ...]
    members: list[Statement | Ties]


@dataclass
class MonitorFile:
    branches: list[Branches] = field(default_factory=list)
    voltages: list[Voltages] = field(default_factory=list)
    interfaces: list[InterfaceBlock] = field(default_factory=list)
    subsystems: dict[str, Subsystem] = field(default_factory=dict)
    unread: list[tuple[Line, str]] = field(default_factory=list)
    """Each with the reason."""

    def read_branches(self, line: Line) -> list[Branches]:
        """None, with a note in `unread`, if the line names none."""
        if (found := _branches(line)) is None:
            self.unread.append((line, "this statement is not supported"))
        return [] if found is None else [found]


def _own_words(line: Line) -> list[str]:
    return line.words[line.keyword == "MONITOR" :]


def _take(words: list[str], *keywords: str) -> bool:
    """Removes the first word if it is one of these."""
    if found := bool(words) and words[0].upper() in keywords:
        del words[0]
    return found


def _branches(line: Line) -> Branches | None:
    words = [word for word in _own_words(line) if word.upper() != "3WLOWVOLTAGE"]
    any_winding = len(words) < len(_own_words(line))
    if _take(words, "ALL"):
        is_all = _take(words, *_PLURALS) and not words
        return Within(line, take_scope(line, ["ALL", "BUSES"]) or "") if is_all else None
    if _take(words, "TIES"):
        scope = take_scope(line, words) if _take(words, "FROM") else None
        to_scope = take_scope(line, words) if (has_other := _take(words, "TO")) else None
        return (
            None
            if scope is None or words or (has_other and to_scope is None)
            else Ties(line, scope, to_scope)
        )
    if [word.upper() for word in words[1:2]] == ["IN"] and _take(words, *_PLURALS, "BRANCH", "LINE"):
        scope = take_scope(line, rest := words[1:])
        return None if scope is None or rest else Within(line, scope, any_winding)
    statement = read_statement(line, in_list=True)
    return statement if statement.kind == "branch" else None


def _voltages(line: Line, words: list[str]) -> Voltages | None:
    kind = words.pop(0).upper() if words else ""
    _take(words, "IN", "AT")
    if kind not in _VOLTAGE_VALUES or (scope := take_scope(line, words, single=True)) is None:
        return None
    values = list(map(number, words))
    if len(values) not in _VOLTAGE_VALUES[kind] or not all(0 <= value <= _MOST_PU for value in values):
        wanted = "one or two numbers in p.u., from 0 to 2," if kind in ("RANGE", "DEVIATION") else "nothing"
        raise line.error(f"VOLTAGE {kind} takes {wanted} after its buses, not {' '.join(words)[:40]!r}")
    if kind == "RANGE" and values != sorted(values):
        raise line.error(f"the low limit, {values[0]:g}, is above the high one, {values[1]:g}")
    return Voltages(line, kind, scope, values)


def _interface(opening: Line, words: list[str], lines: Iterator[Line], found: MonitorFile) -> InterfaceBlock:
    upper = [word.upper() for word in words]
    end_of_name = upper.index("RATING") if "RATING" in upper else len(words)
    ratings = tuple(number(word.removesuffix("MW")) for word in upper[end_of_name + 1 :] if word != "MW")
    if end_of_name == 0 or (
        "RATING" in upper and not (ratings and all(0 <= mw < math.inf for mw in ratings))
    ):
        raise opening.error("an interface needs a name, and after RATING its MW, as in: WEST RATING 200 MW")
    members: list[Statement | Ties] = []
    for line in block(opening, lines):
        for member in found.read_branches(line):
            if isinstance(member, Within):
                found.unread.append((line, "these branches have no direction, which an interface needs"))
            else:
                members.append(member)
    return InterfaceBlock(" ".join(" ".join(map(unquoted, words[:end_of_name])).split()), ratings, members)


def parse_monitors(text: str) -> MonitorFile:
    found, lines = MonitorFile(), statement_lines(text)
    for line in lines:
        words = _own_words(line)
        if line.keyword in OPENING:
            read_subsystem(line, lines, found.subsystems)
        elif line.keyword == "END":
            found.unread += after_end(line, lines)
        elif len(words) == 1 and _take(words, *_PLURALS):
            found.branches += [
                member for inner in block(line, lines) for member in found.read_branches(inner)
            ]
        elif _take(words, "INTERFACE"):
            found.interfaces.append(_interface(line, words, lines, found))
        elif _take(words, "VOLTAGE") and (voltages := _voltages(line, words)):
            found.voltages.append(voltages)
        elif line.keyword not in WITHOUT_EFFECT:
            found.branches += found.read_branches(line)
    return found
