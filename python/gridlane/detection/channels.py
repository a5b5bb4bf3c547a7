"""Which columns of a recording are which bus's voltage angle and magnitude."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple, cast

from gridlane._arguments import count, listed
from gridlane._labels import is_pandas
from gridlane.errors import InputError, warn
from gridlane.io.tables import Heading, Table, TableSource, parse_heading, read_table
from gridlane.io.tables.headings import name_key
from gridlane.network import Network

_ANGLE = {"angle", "angles", "ang", "theta", "va", "vang", "vpa", "pha", "winkel", "\u03b8", "delta"}
_MAGNITUDE = {"magnitude", "mag", "vm", "vmag", "vpm", "rms", "amplitude", "betrag"}
_VOLTAGE = {"voltage", "v", "u"}
_NEUTRAL = {
    "bus",
    "busbar",
    "node",
    "pmu",
    "phase",
    "no",
    "nr",
    "id",
    "at",
    "of",
    "a",
    "pos",
    "positive",
    "seq",
}
_KNOWN = _ANGLE | _MAGNITUDE | _VOLTAGE | _NEUTRAL
_OTHER = {
    "current",
    "i",
    "ia",
    "im",
    "ipa",
    "ipm",
    "iang",
    "imag",
    "frequency",
    "freq",
    "f",
    "rocof",
    "power",
}
_OTHER |= {"p", "q", "b", "c", "negative", "neg", "zero", "status", "quality", "flag", "difference", "diff"}

Quantity = Literal["angle", "magnitude"]


class Channels(NamedTuple):
    angles: dict[str, int]
    """The bus of each heading."""
    magnitudes: dict[str, str]
    """The heading of the magnitude that goes with each angle's."""
    mapped: frozenset[str]


def _quantity(heading: Heading) -> Quantity | None:
    """None for what is no voltage phasor. A heading that says nothing is an angle's."""
    words, dimension = set(heading.words), heading.unit and heading.unit.dimension
    if words & _OTHER or dimension not in (None, "angle", "voltage", "share"):
        return None
    if dimension:
        return "angle" if dimension == "angle" else None if words & _ANGLE else "magnitude"
    if words & _ANGLE:
        return "angle"
    return "magnitude" if words & _MAGNITUDE or (words & _VOLTAGE and "phase" not in words) else "angle"


def _bus(heading: Heading, by_name: Mapping[str, int]) -> int | None:
    unknown = [word for word in heading.words if word not in _KNOWN]
    said = heading.unit is not None or bool(set(heading.words) & (_ANGLE | _MAGNITUDE | _VOLTAGE))
    if heading.element_kind == "bus" and (said or not (unknown or heading.aside)):
        return heading.element
    if heading.element is not None and not unknown and not heading.aside:
        return heading.element
    named = by_name.get(_name(heading)) if unknown else None
    return named if heading.element_kind != "bus" else None


def _name(heading: Heading) -> str:
    own = [word for word in heading.words if word not in _KNOWN - {"a"}]
    return name_key(" ".join([*own, "" if heading.element is None else str(heading.element)]))


def names_channel(text: str) -> bool:
    heading = parse_heading(text)
    return _bus(heading, {}) is not None or heading.device is not None or bool(set(heading.words) & _ANGLE)


def find_channels(
    table: Table, clocks: set[str], channels: Mapping[str, int] | TableSource | None, network: Network | None
) -> Channels:
    headings = {text: parse_heading(text) for text in table.columns}
    if channels is None:
        headings = {text: heading for text, heading in headings.items() if text not in clocks}
        by_name = _buses_by_name(network)
        buses = {
            text: bus
            for text, heading in headings.items()
            if _quantity(heading) and (bus := _bus(heading, by_name)) is not None
        }
    else:
        buses = _mapped_buses(table, channels)
        if clocks <= buses.keys():
            raise InputError(f"{table.source} has no time column: put it first, or call it 'time'")
    # The map's word counts over a heading's, whose letters may mean anything; its unit is still checked.
    magnitudes = {text: bus for text, bus in buses.items() if _quantity(headings[text]) == "magnitude"}
    if channels is not None:
        magnitudes = {
            text: bus
            for text, bus in magnitudes.items()
            if headings[text].unit
            or set(headings[text].words) & _MAGNITUDE
            or list(buses.values()).count(bus) > 1
        }
    angles = {text: bus for text, bus in buses.items() if text not in magnitudes}
    if not angles:
        found = "are voltage magnitudes, not angles" if magnitudes else "are no bus's angle by their headings"
        raise InputError(
            f"{table.source}: the columns {listed(map(repr, magnitudes or headings))} {found}. Head them as "
            "in 'Bus 4 angle', or give a channel map: a table with the columns 'channel' and 'bus'"
        )
    pairs = _paired(headings, angles, magnitudes)
    used = {*angles, *pairs.values()}
    if others := [repr(text) for text in (headings if channels is None else buses) if text not in used]:
        warn(f"{table.source}: columns that name no bus's angle are left out: {listed(others)}")
    return Channels(angles, pairs, frozenset(() if channels is None else buses))


def _buses_by_name(network: Network | None) -> dict[str, int]:
    buses: dict[str, list[int]] = {}
    if network is not None and network.bus_names is not None:
        for name, bus in zip(network.bus_names, network.bus_ids.tolist(), strict=True):
            buses.setdefault(_name(parse_heading(name)), []).append(bus)
    return {name: found[0] for name, found in buses.items() if len(found) == 1}


def _paired(
    headings: dict[str, Heading], angles: dict[str, int], magnitudes: dict[str, int]
) -> dict[str, str]:
    """An angle's magnitude has the same heading but for that word, or else is the first one of its bus."""

    def channel(heading: Heading) -> tuple[object, ...]:
        words = [word for word in heading.words if word not in _ANGLE | _MAGNITUDE | _VOLTAGE]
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
