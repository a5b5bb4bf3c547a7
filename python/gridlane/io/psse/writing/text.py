"""From records to the text of a RAW file."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridlane._base.version import __version__
from gridlane.io.psse.contents import RawFile
from gridlane.io.psse.layouts import FURTHER_LINES, LISTS, layout, section_order
from gridlane.io.psse.records import number
from gridlane.io.psse.writing.draft import as_texts

AsRead = dict[str, dict[tuple[str, ...], str]]
"""Per kind of line: the line of the source that has these fields."""

KINDS = [
    *section_order(35),
    *(kind for kinds in (FURTHER_LINES | LISTS).values() for kind in kinds),
    "GNE line",
]
_TITLES = {"switching device": "SYSTEM SWITCHING DEVICE", "VSC DC": "VSC DC LINE", "GNE device": "GNE"}
_TITLES |= {"transfer": "INTER-AREA TRANSFER", "switch": "SWITCHING DEVICE"}
_OF_TWO_WINDINGS = {"impedances": 3, "winding 2": 2, "winding 3": 0}
"""How many fields these lines have in a transformer with two windings."""
_POINTS_PER_LINE = 6


def lines_as_read(raw: RawFile, version: int, text: str) -> AsRead:
    """Not of a file whose fields are parted by blanks, since some programs need one separator throughout."""
    lines = text.split("\n")
    found = {
        kind: {
            fields: lines[line - 1].rstrip() for fields, line in zip(records.rows, records.lines, strict=True)
        }
        for kind, records in raw.records.items()
        if records.spelling is None and records.layout == layout(kind, version)
    }
    some = (line for known in found.values() for line in list(known.values())[:1])
    return found if all("," in line for line in some if len(line.split()) > 3) else {}


def _title(section: str) -> str:
    return f"{_TITLES.get(section, section.upper())} DATA"


def _closing(title: str, following: str | None) -> str:
    return f"0 / END OF {title}" + (f", BEGIN {following}" if following else "")


class _Text:
    def __init__(self, raw: RawFile, as_read: AsRead) -> None:
        self._raw, self._as_read = raw, as_read

    def _line(self, kind: str, fields: tuple[str, ...], part: slice = slice(None)) -> str:
        if (known := self._as_read.get(kind, {}).get(fields)) is not None:
            return known
        if kind == "terminal":  # it has as many further buses as its equipment has
            fields = (*fields[:4], *(bus for bus in fields[4:6] if bus and number(bus)), *fields[6:])
        return ",".join(fields[part]).rstrip(",")

    def _with_further_lines(self, section: str) -> Iterator[str]:
        raw = self._raw
        has_two = (raw[section].numbers_or_nan("K", 0) == 0) & (section == "transformer")
        for row, fields in enumerate(raw[section].rows):
            yield self._line(section, fields)
            for kind in FURTHER_LINES[section]:
                if (count := _OF_TWO_WINDINGS.get(kind) if has_two[row] else None) != 0:
                    yield self._line(kind, raw[kind].rows[row], slice(count))

    def _with_lists(self, section: str) -> Iterator[str]:
        kinds, lists = LISTS[section], defaultdict(list)
        for kind in kinds:
            for fields, owner in zip(self._raw[kind].rows, self._raw[kind].numbers("OF"), strict=True):
                lists[kind, owner].append(self._line(kind, fields, slice(1, None)))
        titles = [f"SUBSTATION {_title(kind)}" for kind in kinds]
        for owner, fields in enumerate(self._raw[section].rows, 1):
            yield self._line(section, fields)
            for kind, title, following in zip(kinds, titles, [*titles[1:], None], strict=True):
                yield from lists[kind, owner]
                if section == "substation":
                    yield _closing(title, following)

    def _corrections(self) -> Iterator[str]:
        for table, points in self._raw.corrections.items():
            rows = np.array([*((at, factor.real, factor.imag) for at, factor in points), (0, 0, 0)], float)
            parts = np.split(rows, range(_POINTS_PER_LINE, len(rows), _POINTS_PER_LINE))
            lines = [rows[:-1, :2]] if self._raw.version == 33 else parts
            yield f"{table:.0f}," + "\n".join(",".join(as_texts(line.ravel())) for line in lines)

    def section(self, section: str) -> Iterator[str]:
        if section in FURTHER_LINES:
            return self._with_further_lines(section)
        if section in LISTS:
            return self._with_lists(section)
        if section == "impedance correction":
            return self._corrections()
        kind = "GNE line" if section == "GNE device" else section
        return (self._line(kind, fields) for fields in self._raw[kind].rows)


def file_text(raw: RawFile, as_read: AsRead) -> str:
    change, *ratings, hertz = np.nan_to_num(
        [raw.settings.get(key, 0) for key in ("IC", "XFRRAT", "NXFRAT", "BASFRQ")]
    )
    heading = np.array([change, raw.base_mva, raw.version, *ratings, hertz or 60])
    lines = [f"{','.join(as_texts(heading))} / Made by gridlane {__version__}", *(*raw.title, "", "")[:2]]
    text, order = _Text(raw, as_read), section_order(raw.version)
    titles = list(map(_title, order))
    if raw.version > 33:
        lines += [*raw.system_lines, _closing("SYSTEM-WIDE DATA", titles[0])]
    for section, title, following in zip(order, titles, [*titles[1:], None], strict=True):
        lines += [*text.section(section), _closing(title, following)]
    return "\n".join([*lines, "Q", ""])
