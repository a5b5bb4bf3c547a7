"""Which columns of a recording are which bus's voltage angle and magnitude."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import Literal, NamedTuple, cast

from gridlane._base.arguments import count
from gridlane._base.errors import InputError, listed, warn
from gridlane._base.labels import is_pandas
from gridlane._base.unmodelled import unmodelled
from gridlane.io.tables import Heading, Table, TableSource, parse_heading, read_table
from gridlane.io.tables.headings import name_key
from gridlane.network import Network


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ANGLE = _words("angle angles ang theta vang vpa pha winkel \u03b8 delta")
_MAGNITUDE = _words("magnitude mag vm vmag vpm rms amplitude betrag")
_VOLTAGE = _words("voltage v u va")  # alone, va is the voltage angle; with another word, phase A's voltage
_PHASOR = _ANGLE | _MAGNITUDE | _VOLTAGE
_NEUTRAL = _words("bus busbar node pmu phase phasor no nr id at of pos positive seq sequence")
_NO_VOLTAGE = _words(
    "current cur i ia ib ic im ipa ipm iang imag frequency freq f rocof dfdt power p q "
    "status quality flag difference diff"
)
_PHASE_A = re.compile(r"\b(?:a|[vu]an?|(?:l|phase) 1)\b")
_OTHER_PHASE = re.compile(r"\b(?:[vu]?(?:[bc]n?|ab|bc|ca)|(?:l|phase) [23]|[vu] [02]|neg|negative|zero)\b")
_FIRST_SEQUENCE = re.compile(r"\b[vu] 1\b")
# Relays and concentrators write VAM or VAPM for the magnitude of phase A's voltage, and V1PA for an angle.
_SIGNAL_CODE = re.compile(r"(?i)(?<![^\W\d_])([vi](?:[abc]|[012](?=p)))p?([ma])(?![^\W\d_])")
_PIECE = re.compile(r"[^\W\d_]+|\d+")
_BALANCED, _OF_PHASE_A, _OF_OTHER_PHASE, _OF_NO_VOLTAGE = range(4)
_MAP = "a channel map: a table with the columns 'channel' and 'bus'"

Quantity = Literal["angle", "magnitude"]


class Channels(NamedTuple):
    angles: dict[str, int]
    """The bus of each heading."""
    magnitudes: dict[str, str]
    """The heading of the magnitude that goes with each angle's."""


def find_channels(
    table: Table, clocks: set[str], channels: Mapping[str, int] | TableSource | None, network: Network | None
) -> Channels:
    """Each bus is read by its positive sequence, or else by phase A."""
    if channels is None:
        names = _BusNames(table, network)
        headings = {text: names.heading(text) for text in table.columns if text not in clocks}
        buses = {
            text: bus
            for text, heading in headings.items()
            if _quantity(heading) and (bus := _bus(heading)) is not None
        }
        magnitudes = {text: bus for text, bus in buses.items() if _quantity(headings[text]) == "magnitude"}
    else:
        headings, buses = {text: _parsed(text) for text in table.columns}, _mapped_buses(table, channels)
        if clocks <= buses.keys():
            raise InputError(f"{table.source} has no time column: put it first, or call it 'time'")
        # A mapped heading's letters may mean anything, so a bus's only column is an angle unless it is plain.
        columns = Counter(buses.values())
        magnitudes = {
            text: bus
            for text, bus in buses.items()
            if _quantity(heading := headings[text]) == "magnitude"
            and (heading.unit or _MAGNITUDE.intersection(heading.words) or columns[bus] > 1)
        }
    angles = _best_phases(headings, {text: bus for text, bus in buses.items() if text not in magnitudes})
    if not angles:
        found = "are voltage magnitudes, not angles" if magnitudes else "are no bus's angle by their headings"
        raise InputError(
            f"{table.source}: the columns {listed(map(repr, magnitudes or headings))} {found}. Head them as "
            f"in 'Bus 4 angle', or give {_MAP}"
        )
    if channels is None:
        angles = _without_strays(table, headings, buses, angles)
    pairs = _paired(headings, angles, _best_phases(headings, magnitudes))
    used = {*angles, *pairs.values()}
    if others := [repr(text) for text in (headings if channels is None else buses) if text not in used]:
        warn(f"{table.source}: the detector has no use for the columns {listed(others)}")
    return Channels(angles, pairs)


def names_channel(text: str) -> bool:
    heading = _parsed(text)
    return _bus(heading) is not None or heading.device is not None or _says_angle(heading)


def _parsed(text: str) -> Heading:
    return parse_heading(
        _SIGNAL_CODE.sub(lambda code: f"{code[1]} {'mag' if code[2] in 'mM' else 'ang'}", text)
    )


def _quantity(heading: Heading) -> Quantity | None:
    """None for what is no voltage phasor. A heading that says nothing is an angle's."""
    words, dimension = set(heading.words), heading.unit and heading.unit.dimension
    if words & _NO_VOLTAGE or dimension not in (None, "angle", "voltage", "share"):
        return None
    if dimension:
        return "angle" if dimension == "angle" else None if words & _ANGLE else "magnitude"
    if _says_angle(heading):
        return "angle"
    return "magnitude" if words & _MAGNITUDE or (words & _VOLTAGE and "phase" not in words) else "angle"


def _says_angle(heading: Heading) -> bool:
    if heading.unit:
        return heading.unit.dimension == "angle"
    words = set(heading.words)
    return bool(words & _ANGLE) or ("va" in words and not words & _MAGNITUDE)


def _phase(heading: Heading) -> int:
    """The lower, the better the column stands for its bus in a balanced model."""
    spelled = " ".join([*heading.words, heading.aside])
    if _quantity(heading) is None:
        return _OF_NO_VOLTAGE
    return (
        _OF_OTHER_PHASE
        if _OTHER_PHASE.search(spelled)
        else _OF_PHASE_A
        if _PHASE_A.search(spelled)
        else _BALANCED
    )


def _unknown_words(heading: Heading) -> set[str]:
    spelled = " ".join(heading.words)
    for phase in (_FIRST_SEQUENCE, _PHASE_A, _OTHER_PHASE):
        spelled = phase.sub("", spelled)
    return set(spelled.split()) - _PHASOR - _NEUTRAL - _NO_VOLTAGE


def _bus(heading: Heading) -> int | None:
    says_phasor = heading.unit is not None or not _PHASOR.isdisjoint(heading.words)
    if heading.element_kind == "bus" and says_phasor:
        return heading.element
    return None if heading.aside or _unknown_words(heading) else heading.element


class _BusNames:
    """Finds the buses' names in headings. A name counts before a number that it holds, as labels do."""

    def __init__(self, table: Table, network: Network | None) -> None:
        self._source, self._network = table.source, network
        named = [] if network is None else zip(network.bus_names, network.bus_ids.tolist(), strict=True)
        keyed = [(name_key(name), name, bus) for name, bus in named if re.search(r"[^\W\d_]", name)]
        uses = Counter(key for key, _, _ in keyed)
        self._buses = {key: (name, bus) for key, name, bus in keyed if uses[key] == 1}

    def heading(self, text: str) -> Heading:
        """As if it gave the bus's number in place of its name. The longest name is tried first."""
        pieces, plain = list(_PIECE.finditer(text)), _parsed(text)
        spans = [(first.start(), last.end()) for k, first in enumerate(pieces) for last in pieces[k:]]
        for start, stop in sorted(spans, key=lambda span: span[0] - span[1]):
            if (found := self._buses.get(name_key(text[start:stop]))) is None:
                continue
            name, bus = found
            heading = _parsed(f"{text[:start]} bus {bus} {text[stop:]}")
            if heading.element != bus or _unknown_words(heading):
                continue
            numbered = self._network is not None and _bus(plain) in self._network.bus_ids
            if numbered and _bus(plain) != bus and text[start:stop].casefold() != name.strip().casefold():
                raise InputError(
                    f"{self._source}: column {text!r} may mean bus {_bus(plain)}, or bus {bus}, named "
                    f"{name!r}. Spell the name exactly, or give {_MAP}"
                )
            return heading
        return plain


def _best_phases(headings: dict[str, Heading], buses: dict[str, int]) -> dict[str, int]:
    best: dict[int, int] = {}
    for text, bus in buses.items():
        best[bus] = min(_phase(headings[text]), best.get(bus, _OF_NO_VOLTAGE))
    return {text: bus for text, bus in buses.items() if _phase(headings[text]) == best[bus]}


def _without_strays(
    table: Table, headings: dict[str, Heading], buses: dict[str, int], angles: dict[str, int]
) -> dict[str, int]:
    """Refuses columns that look like a PMU's but cannot be used, since the others may miss its lines."""
    all_say_so = all(_says_angle(headings[text]) for text in angles)
    if lost := [
        repr(text)
        for text, heading in headings.items()
        if text not in buses
        and _quantity(heading) == "angle"
        and (_says_angle(heading) or (not all_say_so and table.is_numeric(text)))
    ]:
        unmodelled("columns", f"{table.source}: the columns {listed(lost)} name no bus, and need {_MAP}")
    usable = {text: bus for text, bus in angles.items() if _phase(headings[text]) < _OF_OTHER_PHASE}
    if others := [repr(text) for text in angles if text not in usable]:
        what = f"{table.source}: the columns {listed(others)} are neither phase A nor the positive sequence"
        if not usable:
            raise InputError(f"{what}. To use them, give {_MAP}")
        unmodelled("columns", f"{what}, and their buses have no other")
    return usable


def _paired(
    headings: dict[str, Heading], angles: dict[str, int], magnitudes: dict[str, int]
) -> dict[str, str]:
    """An angle's magnitude has the same heading but for that word, or else is the first one of its bus."""

    def channel(heading: Heading) -> tuple[object, ...]:
        words = [word for word in heading.words if word not in _PHASOR]
        return *words, heading.element, heading.device, heading.level_kv

    alike = {
        channel(heading): text
        for text, heading in reversed(headings.items())
        if text not in angles and _quantity(heading) == "magnitude"
    }
    at_bus = {bus: text for text, bus in reversed(magnitudes.items())}
    pairs = {}
    for text, bus in angles.items():
        twin = alike.get(channel(headings[text]))
        if found := twin if magnitudes.get(twin or "") == bus else at_bus.get(bus, twin):
            pairs[text] = found
    return pairs


def _mapped_buses(table: Table, channels: Mapping[str, int] | TableSource) -> dict[str, int]:
    if isinstance(channels, Mapping) or is_pandas(channels, "Series"):
        pairs = [
            (str(name), count(f"the bus of channel {name!r}", bus, least=0))
            for name, bus in cast("Mapping[str, int]", channels).items()
        ]
    else:
        listing = read_table(channels, expect=("channel", "bus"))
        pairs = list(zip(listing.text("channel", "column"), listing.integers("bus").tolist(), strict=True))
    buses: dict[str, int] = {}
    for name, bus in pairs:
        if buses.setdefault(table.column(name), bus) != bus:
            raise InputError(f"channel {name!r} is mapped to two buses")
    if not buses:
        raise InputError("the channel map is empty")
    return buses
