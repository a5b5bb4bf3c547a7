"""The one reading of a column's heading: what it measures, at which element, and in which unit."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from gridlane.io.tables.units import UNIT_WORDS, Unit, unit_named, unit_of

_ELEMENTS = dict.fromkeys(("bus", "busbar", "node"), "bus") | dict.fromkeys(("gen", "generator"), "generator")
_DEVICES = ("pmu", "upmu", "channel", "ch", "device", "sensor")
_NUMBER_WORDS = ("no", "nr", "number", "id")
_MAGNITUDES = ("v", "vm", "u", "mag", "magnitude", "voltage")
_TIMES = ("time", "t", "elapsed", "timestamp", "zeit")
# Outside brackets these are units only after certain words: p_min, phase A and va_7 state none.
_UNIT_ONLY_AFTER = {
    **dict.fromkeys(("min", "h", "hr", "hour", "hours", "minute", "minutes", "us"), _TIMES),
    **dict.fromkeys(("a", "amp", "amps"), ("ampacity", "current", "rating", "i", "max")),
    "va": ("peak", "s"),
    "v": _MAGNITUDES,
}
_RUN_TOGETHER = (
    *_ELEMENTS,
    *_DEVICES,
    *("p", "q", "min", "max", "load", "scale", "cost", "per", "peak", "length", "time", "elapsed"),
    *("voltage", "phase", "angle", "ang", "theta", "va", "vm", "magnitude", "mag", "ms", "pu"),
    *("kw", "mw", "kv", "km", *(word for word in UNIT_WORDS if len(word) > 2 and word.isalpha())),
)
_PIECE = "|".join(sorted(set(_RUN_TOGETHER), key=lambda word: (-len(word), word)))
_FIRST_PIECE = re.compile(rf"(?:{_PIECE})(?=(?:{_PIECE})*\Z)")
_PLAIN_ENDING = re.compile(r"(.{2,}?)([km](?:wh|w|var|va)|kv|km)")
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_TOKEN = re.compile(r"\d+(?:[.,]\d+)?(?:kv(?![a-z]))?|[km]?[$\u20ac\u00a3]|[^\W\d_]+|[%\u00b0\u00a2/]")
_LONGEST_WORD = 40
_INPUT_WORDS = frozenset(
    "p q pd qd pg qg power active reactive load demand generation output capacity rating limit min max "  # noqa: SIM905
    "cost costs price bid offer pf vm vg setpoint status service".split()
)


class Heading(NamedTuple):
    """Of "PMU2 Bus 4 138kV angle [rad]": angle; bus 4; rad; device 2; 138 kV."""

    words: tuple[str, ...]
    """In lower case, without the element's number, the unit and the voltage level."""
    element: int | None = None
    element_kind: str = ""
    """'bus' or 'generator' where the heading says which; '' for a bare number."""
    unit: Unit | None = None
    aside: str = ""
    """What stands in brackets and is no known unit, or a second unit. It must not be passed over."""
    device: int | None = None
    """The number of a PMU or a channel, which is no bus's."""
    level_kv: float | None = None

    @property
    def name(self) -> str:
        """'pmax' for "P max (kW)" and for "p_max_mw"."""
        return "".join(self.words)


def name_key(name: str) -> str:
    """'Peak (kVA)' and 'peak_kva' have one key, but '1-2' and '12' do not, nor 'load' and 'load (%)'."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().replace("%", " percent ")
    return re.sub(r"(?<!\d) | (?!\d)", "", re.sub(r"[\W_]+", " ", text))


def _pieces(word: str) -> list[str]:
    """'anglerad' as angle and rad."""
    if word in UNIT_WORDS or not word.isalpha() or len(word) > _LONGEST_WORD:
        return [word]
    pieces = []
    while first := _FIRST_PIECE.match(word):
        pieces.append(first[0])
        word = word[first.end() :]
    ending = _PLAIN_ENDING.fullmatch(word)
    return pieces or (list(ending.groups()) if ending else [word])


@lru_cache(maxsize=1 << 16)
def parse_heading(text: str) -> Heading:
    """Case, blanks and punctuation do not count, and the unit may stand in brackets or among the words."""
    units: list[Unit] = []
    asides: list[str] = []

    def bracketed(match: re.Match[str]) -> str:
        if stated := unit_of(match[1]):
            units.append(stated)
        elif re.search(r"\d\s*kv|(?:bus|node|gen\w*)\W*\d|^\s*\d+\s*$", match[1]):
            return f" {match[1]} "
        elif match[1].strip(" -"):
            asides.append(match[1].strip())
        return " ; "

    plain = _BRACKETS.sub(bracketed, unicodedata.normalize("NFKC", text).casefold())
    plain = re.sub(r"(?<![a-z])(?:p\.u\b|per[ _]unit\b)", " pu ", re.sub(r"per[ _]cent\b", " % ", plain))
    tokens = [piece for token in _TOKEN.findall(plain) for piece in _pieces(token)]
    tokens, level_kv = _without_level(tokens)
    tokens = _without_units(tokens, units)
    units = list(dict.fromkeys(units))
    if len(units) == 2 and units[0].dimension == "money" and units[1].symbol.startswith("$/"):
        units = [unit_named(units[0].symbol + units[1].symbol[1:])]  # "cost per MWh (ct)"
    heading = _with_element([token for token in tokens if token != "/"])
    return heading._replace(
        unit=units[0] if units else None, aside=", ".join([*asides, *map(str, units[1:])]), level_kv=level_kv
    )


def names_an_input(text: str, cell_unit: Unit | None = None) -> bool:
    """Whether the heading is that of a power, a price, a limit or a state, on which an answer may depend."""
    heading = parse_heading(text)
    unit = heading.unit or cell_unit
    measured = unit is not None and bool(re.search("power|money|energy", unit.dimension))
    return measured or not _INPUT_WORDS.isdisjoint(heading.words)


def _without_level(tokens: list[str]) -> tuple[list[str], float | None]:
    """138kV is a voltage level. So is 138 kV, except in "Bus 138 kV" and "vm 138 kV"."""
    numbers = [place for place, token in enumerate(tokens) if token[0].isdecimal()]
    for place in numbers:
        token, before = tokens[place], tokens[place - 1] if place else ""
        numbers_element = before in _ELEMENTS or (before in _MAGNITUDES and len(numbers) == 1)
        apart = tokens[place + 1 : place + 2] == ["kv"] and not numbers_element
        if token.endswith("kv") or apart:
            level = float(token.removesuffix("kv").replace(",", "."))
            return tokens[:place] + tokens[place + 1 + apart :], level
    return tokens, None


def _without_units(tokens: list[str], units: list[Unit]) -> list[str]:
    """Moves the units among the words to `units`."""
    kept: list[str] = []
    place = 0
    while place < len(tokens):
        token, before = tokens[place], next((word for word in reversed(kept) if word.isalpha()), "")
        spans = (size for size in (3, 2) if {"per", "/"} & {*tokens[place + size - 2 : place + size - 1]})
        size = next((size for size in spans if unit_of(" ".join(tokens[place : place + size]))), 1)
        stated = unit_of(" ".join(tokens[place : place + size]))
        if size == 1 and token in _UNIT_ONLY_AFTER:
            stated = stated if before in _UNIT_ONLY_AFTER[token] and place == len(tokens) - 1 else None
        elif size == 1 and len(token) == 1 and token.isalpha() and not 0 < place == len(tokens) - 1:
            stated = None
        if token == "/" and stated and not (kept and kept[-1] in ("cost", "price")):
            size, stated = 1, None  # "P / kW" is P in kW
        if stated is None:
            kept.append(token)
        else:
            units.append(stated)
            if kept[-1:] == ["in"] and len(kept) > 1:
                kept.pop()
        place += size if stated else 1
    return kept


def _with_element(tokens: list[str]) -> Heading:
    words: list[str] = []
    found: dict[str, list[tuple[int, int]]] = {}
    for token in tokens:
        if whole := re.fullmatch(r"(\d{1,15})(?:[.,]0)?", token):
            before = next((word for word in reversed(words) if word not in _NUMBER_WORDS), "")
            kind = "device" if before in _DEVICES else _ELEMENTS.get(before, "")
            found.setdefault(kind, []).append((len(words), int(whole[1])))
        words.append(token)
    devices = found.pop("device", [])[:1]
    named = [kind for kind in found if kind] or list(found)
    chosen = found[named[0]] if len(named) == 1 and len(found[named[0]]) == 1 else []
    taken = {place for place, _ in devices + chosen}
    return Heading(
        words=tuple(word for place, word in enumerate(words) if place not in taken),
        element=chosen[0][1] if chosen else None,
        element_kind=named[0] if chosen else "",
        device=devices[0][1] if devices else None,
    )
