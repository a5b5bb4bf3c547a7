"""Units of measurement, as headings and cells state them."""

import math
import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    symbol: str
    dimension: str
    size: float
    """In the smallest common unit of its dimension, so that the ratio of two is exact where it can be."""

    def __str__(self) -> str:
        return self.symbol


# Per dimension: each unit's size, and its spellings with the symbol first. Case does not count.
_SPELLINGS: dict[str, dict[float, str]] = {
    "active power": {
        1: "W watt watts",
        1e3: "kW kilowatt kilowatts",
        1e6: "MW megawatt megawatts",
        1e9: "GW",
    },
    "reactive power": {1: "var vars", 1e3: "kvar kvars", 1e6: "MVAr mvars", 1e9: "Gvar"},
    "apparent power": {1: "VA", 1e3: "kVA", 1e6: "MVA"},
    "energy": {1: "Wh", 1e3: "kWh", 1e6: "MWh", 1e9: "GWh"},
    "voltage": {1: "V volt volts vrms", 1e3: "kV kilovolt kilovolts kvrms"},
    "current": {1: "A amp amps ampere amperes arms", 1e3: "kA"},
    "impedance": {1e-3: "mohm milliohm m\u03c9", 1: "ohm ohms \u03c9"},
    "length": {
        **{1: "m metre metres meter meters", 1e3: "km kilometre kilometres kilometer kilometers"},
        **{0.3048: "ft foot feet", 304.8: "kft 1000ft", 1609.344: "mi mile miles"},
    },
    "time": {
        **{1: "ns nanoseconds", 1e3: "us \u03bcs usec microseconds", 1e6: "ms msec millis milliseconds"},
        **{1e9: "s sec secs second seconds", 6e10: "min mins minute minutes", 3.6e12: "h hr hrs hour hours"},
    },
    "frequency": {1: "Hz"},
    "angle": {
        1: "deg degree degrees \u00b0",
        180 / math.pi: "rad radian radians rads",
        0.18 / math.pi: "mrad",
    },
    "share": {1: "% pct percent percentage", 100: "pu perunit"},
    "money": {
        **{1: "ct cent cents \u00a2", 100: "$ \u20ac \u00a3 usd eur gbp chf cad aud inr dollars euro euros"},
        **{1e5: "k$ k\u20ac k\u00a3 kusd keur $k", 1e8: "M$ m\u20ac m\u00a3 musd meur $m"},
    },
}
_UNITS = {
    spelling.casefold(): Unit(spellings.split()[0], dimension, size)
    for dimension, sizes in _SPELLINGS.items()
    for size, spellings in sizes.items()
    for spelling in spellings.split()
}
UNIT_WORDS = frozenset(_UNITS)
_CELL = re.compile(
    r"(?P<sign>[-+]?)(?P<before>[$\u20ac\u00a3]?) ?(?P<number>[-+]?[\d.,' ]*\d) ?(?P<after>\D.*)?"
)


def unit_of(text: str) -> Unit | None:
    """For "kW", "p.u.", "ohm/km", "$ per MWh" or "per km", which is a price. None if it is no unit."""
    spelled = re.sub(r"^in\s+", "", unicodedata.normalize("NFKC", text).casefold().strip())
    if (whole := re.sub(r"[\s._]+", "", spelled)) in _UNITS:
        return _UNITS[whole]
    parts = [re.sub(r"[\s._]+", "", part) for part in re.split(r"/|(?<![a-z])per(?![a-z])", spelled)]
    if len(parts) != 2:
        return None
    above, below = _UNITS.get(parts[0] or "$"), _UNITS.get(parts[1])
    if above is None or below is None:
        return None
    return Unit(f"{above}/{below}", f"{above.dimension} per {below.dimension}", above.size / below.size)


def unit_named(text: str) -> Unit:
    """One that the program itself names."""
    found = unit_of(text)
    assert found is not None, text
    return found


def factor(stated: Unit, wanted: Unit) -> float | None:
    """What turns a value in the one unit into the other; None if they measure different things."""
    return stated.size / wanted.size if stated.dimension == wanted.dimension else None


def is_bare_price(stated: Unit | None, wanted: Unit) -> bool:
    """Whether $ stands where $/MWh or $/km is wanted, so that the column's name must say per what."""
    return stated == _UNITS["$"] and wanted.dimension.startswith("money per")


def split_cell(text: str) -> tuple[str, Unit] | None:
    """'80%', '200 kW' and '$15' as the number's text and its unit."""
    match = _CELL.fullmatch(unicodedata.normalize("NFKC", text).strip()) if len(text) < 60 else None
    stated = match and unit_of(match["before"] + (match["after"] or ""))
    return (match["sign"] + match["number"], stated) if match and stated else None
