"""From the text of a RAW file to its records."""

import math
import re

from gridlane._base.errors import InputError
from gridlane._base.unmodelled import ignoring, unmodelled
from gridlane.io.psse.contents import RawFile
from gridlane.io.psse.dialects import fit_layouts, has_ratios_in_branches, opens_system_data, unstated_version
from gridlane.io.psse.layouts import (
    FURTHER_LINES,
    LISTS,
    SOLVER_SETTINGS,
    VERSIONS,
    layout,
    named_section,
    section_order,
)
from gridlane.io.psse.records import Lines, number

_POINTS_PER_LINE = 6
_ENDS = ("0", "Q", "q")
_SETTING = re.compile(rf"\b(THRSHZ|{'|'.join(SOLVER_SETTINGS)}) ?= ?(\S+)")
_BUSES_OF_TERMINAL = {"B": 1, "2": 1, "3": 2}


def _read_heading(lines: Lines) -> tuple[RawFile, bool]:
    """And whether it states its version."""
    fields = lines.next()
    if fields is None:
        raise InputError("it is empty")
    change, base, stated, transformer_ratings, other_ratings, hertz = [*fields, *[""] * 5][:6]
    place, comment = f"line {lines.number}", lines.comment
    if number(change or "0") not in (0, 1) or not 1e-9 < number(base or "100") < 1e9:
        raise InputError(
            f"{place}: a RAW file begins with 0 and a positive base MVA, not {' '.join(fields)[:40]!r}"
        )
    title = lines.verbatim(2)
    is_stated = number(stated) > 0
    version = number(stated) // 1 if is_stated else unstated_version(comment, lines.peek())
    if version not in VERSIONS:
        known = f"{VERSIONS[0]} to {VERSIONS[-1]}"
        raise InputError(f"{place}: RAW version {stated[:20] or version} is not supported, only {known}")
    settings = {"IC": change, "XFRRAT": transformer_ratings, "NXFRAT": other_ratings, "BASFRQ": hertz}
    raw = RawFile(int(version), number(base or "100"), {key: number(text) for key, text in settings.items()})
    raw.title = title
    if version >= 34 and opens_system_data(lines.peek()):
        _read_settings(raw, lines)
    return raw, is_stated


def _read_settings(raw: RawFile, lines: Lines) -> None:
    while (fields := lines.next()) is not None and fields[0] != "0":
        raw.system_lines.append(lines.last())
        for name, text in _SETTING.findall(" ".join(fields).upper()):
            raw.settings[name] = number(text)
            if not math.isfinite(number(text)):
                raise InputError(
                    f"line {lines.number}, system-wide data: {name} is {text[:40]}, but must be a number"
                )


def _continuation(lines: Lines, section: str, *, keep_blank: bool = True) -> list[str]:
    if (fields := lines.next(keep_blank=keep_blank)) is None:
        raise InputError(f"line {lines.number}: the file ends inside a record of {section} data")
    return fields


def _read_correction(raw: RawFile, lines: Lines, fields: list[str]) -> None:
    """From version 34 the factors are complex, and a table runs on until a point of zeros."""
    size = 3 if raw.version >= 34 else 2
    table, line = number(fields[0]), fields[1:]
    points = raw.corrections[table] = []
    while True:
        values = [number(text or "0") for text in line]
        if odd := [text for text, value in zip(line, values, strict=True) if not abs(value) < 1e30]:
            raise InputError(
                f"line {lines.number}, impedance correction data: {odd[0][:40]} must be a number"
            )
        for first in range(0, len(values) - size + 1, size):
            if not (factor := complex(*values[first + 1 : first + size])):
                return
            points.append((values[first], factor))
        if size == 2 or len(values) < size * _POINTS_PER_LINE or len(lines.peek()) % size:
            return
        line = _continuation(lines, "impedance correction")


def _counts(fields: list[str]) -> list[int]:
    return [int(value) if 0 <= value < 1e6 else 0 for value in map(number, fields)]


def _pass_over_model(raw: RawFile, lines: Lines, fields: list[str]) -> None:
    """The lines of a GNE device: its status, and three lists of ten values to the line."""
    counts = _counts(fields)
    terminals = sum(counts[2:3])
    raw["GNE line"].add(fields, lines.number)
    raw["GNE status"].add(status := _continuation(lines, "GNE device"), lines.number)
    raw["GNE line"].add(status, lines.number)
    for _ in range(sum(math.ceil(count / 10) for count in counts[3 + terminals : 6 + terminals])):
        raw["GNE line"].add(_continuation(lines, "GNE device"), lines.number)


def _read_dc_network(raw: RawFile, lines: Lines, fields: list[str]) -> None:
    section = "multi-terminal DC"
    for kind, count in zip(LISTS[section], _counts(fields[1:4]), strict=False):
        for _ in range(count):
            raw[kind].add([str(len(raw[section])), *_continuation(lines, section)], lines.number)


def _read_substation(raw: RawFile, lines: Lines, _: list[str]) -> None:
    for kind in LISTS["substation"]:
        while (fields := lines.next()) is not None and fields[0] not in _ENDS:
            if kind == "terminal":  # the identifier follows as many further buses as the equipment has
                buses = _BUSES_OF_TERMINAL.get("".join(fields[2:3]).strip("'\" ").upper(), 0)
                fields = [*fields[: 3 + buses], *[""] * (2 - buses), *fields[3 + buses :]]
            raw[kind].add([str(len(raw["substation"])), *fields], lines.number)
        if fields is None or fields[0] != "0":
            if raw["node"]:
                raise InputError(f"line {lines.number}: the file ends inside a record of substation data")
            return


def _read_further_lines(raw: RawFile, lines: Lines, section: str, fields: list[str]) -> None:
    for kind in FURTHER_LINES[section]:
        absent = kind == "winding 3" and number([*fields, "", ""][2] or "0") == 0
        raw[kind].add([] if absent else _continuation(lines, section), lines.number)


_REST_OF_RECORD = {
    "impedance correction": _read_correction,
    "multi-terminal DC": _read_dc_network,
    "GNE device": _pass_over_model,
    "substation": _read_substation,
}


def _read_section(raw: RawFile, lines: Lines, section: str) -> str | None:
    """Returns what ends it: 0, Q, or None at the end of the file."""
    records, read_rest = raw[section], _REST_OF_RECORD.get(section)
    while (fields := lines.next()) is not None and fields[0] not in _ENDS:
        records.add(fields, lines.number)
        if section in FURTHER_LINES:
            _read_further_lines(raw, lines, section, fields)
        elif read_rest:
            read_rest(raw, lines, fields)
    return fields[0] if fields else None


def _next_section(raw: RawFile, lines: Lines, by_order: str | None) -> str | None:
    """Some programs leave out sections, or move them. Comments that agree at both ends then say so."""
    announced = named_section(lines.comment, "BEGIN")
    if announced is None or announced == by_order or raw[announced]:
        return by_order
    if announced == "substation" or named_section(lines.next_comment(), "END OF") in (announced, None):
        return announced
    return by_order


def _require_whole(raw: RawFile, lines: Lines, section: str) -> None:
    """A file without a closing Q may end between two sections, once it is past the switched shunts."""
    order = section_order(raw.version)
    is_early = section in order[: order.index("switched shunt") + 1]
    if is_early or raw["node" if section == "substation" else section]:
        what = (
            f"the file ends at line {lines.number}, in its {section} data and without a Q, so it is cut short"
        )
        with ignoring((), at_once=True):
            unmodelled("truncation", what, "read as far as it goes")


def parse(text: str) -> RawFile:
    lines = Lines(text)
    raw, is_stated = _read_heading(lines)
    section: str | None = "bus"
    order, place = section_order(raw.version), 0
    while section is not None:
        end = _read_section(raw, lines, section)
        if end is None:
            _require_whole(raw, lines, section)
        if end != "0":
            break
        in_doubt = section == "branch" and not is_stated and raw.version == 30
        if in_doubt and has_ratios_in_branches(raw["branch"].rows, lines.comment):
            raw.version, raw["branch"].layout = 26, layout("branch", 26)
            order = section_order(raw.version)
        place = order.index(section) + 1 if section in order else place
        section = _next_section(raw, lines, order[place] if place < len(order) else None)
    fit_layouts(raw)
    return raw
