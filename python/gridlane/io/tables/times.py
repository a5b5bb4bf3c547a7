"""Times that are written as counts: a spreadsheet's serial dates, Unix time and ticks."""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Floats
from gridlane.io.tables.spelling import Times

LEAST_TICKS = 1e16
"""Of 100 ns. Unix time in us stays below it."""
_DAY_NS = 86_400 * 10**9
_FIRST_NS, _LAST_NS = 600_000_000 * 10**9, 9 * 10**18  # from 1989, so 202403011015 is no count of ms


class _Clock(NamedTuple):
    tick_ns: int
    count_1970: int
    least: float
    most: float


def _unix(tick_ns: int) -> _Clock:
    return _Clock(tick_ns, 0, _FIRST_NS / tick_ns, _LAST_NS / tick_ns)


SERIAL_DATES = _Clock(_DAY_NS, 25_569, 25_569, 73_051)  # days from 1899-12-30, up to the year 2100
_CLOCKS = (
    SERIAL_DATES,
    _Clock(100, 116_444_736 * 10**9, 1.22e17, 1.6e17),  # Windows' FILETIME, from the year 1601
    _Clock(100, 621_355_968 * 10**9, 6.27e17, 6.7e17),  # .NET's ticks, from the year 1
    _unix(100)._replace(least=LEAST_TICKS),
    *map(_unix, (10**9, 10**6, 10**3, 1)),
)


def counted_times(counts: Floats, texts: Callable[[], list[str]]) -> Times:
    """On the first clock whose range holds the median count; NaT outside that range."""
    times = np.full(len(counts), np.datetime64("NaT", "ns"))
    known = counts[np.isfinite(counts)]
    middle = np.median(known) if len(known) else np.nan
    clock = next((clock for clock in _CLOCKS if clock.least <= middle < clock.most), None)
    if clock is None:
        return times
    rows = np.flatnonzero((counts >= clock.least) & (counts < clock.most))
    if clock is SERIAL_DATES:  # to the millisecond, as a spreadsheet keeps them
        times[rows] = ((counts[rows] - clock.count_1970) * 86_400e3).round().astype("M8[ms]")
    else:  # a float holds only 16 of a nanosecond count's 19 digits
        written = texts()
        exact = [int((_exact(written[row], counts[row]) - clock.count_1970) * clock.tick_ns) for row in rows]
        times[rows] = np.array(exact, np.int64).astype("M8[ns]")
    return times


def _exact(text: str, value: float) -> Decimal:
    for digits in (text.replace(",", "."), re.sub(r"\D", "", text)):
        with suppress(InvalidOperation):
            if float(Decimal(digits)) == value:
                return Decimal(digits)
    return Decimal(value)
