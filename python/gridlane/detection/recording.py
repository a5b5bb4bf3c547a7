"""Recordings of PMU angles in CSV files, workbooks and DataFrames."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridlane._arguments import choice, count, listed, positive
from gridlane._types import Floats, Ints
from gridlane.errors import InputError, warn
from gridlane.io.tables import Table, TableSource, read_table

_TIME_NAMES = (
    "time",
    "time_s",
    "timestamp",
    "datetime",
    "date_time",
    "t",
    "t_s",
    "seconds",
    "time_utc",
    "utc",
)
_WORDS = r"(?:[\W_]|bus|pmu|voltage|phase|angle|ang|theta|va|deg(?:rees)?|rad(?:ians)?)*"
_BUS_HEADING = re.compile(rf"{_WORDS}(\d{{1,15}})(?:\.0)?{_WORDS}", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(?:ians)?(?![a-z])", re.IGNORECASE)
_STANDARD_RATES_HZ = np.array([1, 5, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    pmu_buses: Ints
    angles_deg: Floats
    """(frames, PMUs), with NaN for a missing reading."""
    times_s: Floats
    """Since the first frame."""
    rate_hz: float

    def __repr__(self) -> str:
        frames, pmus = self.angles_deg.shape
        return f"<Recording: {frames:,} frames of {pmus:,} PMUs at {self.rate_hz:g} Hz>"


def read_recording(
    source: TableSource,
    *,
    channels: Mapping[str, int] | TableSource | None = None,
    unit: str | None = None,
    rate_hz: float | None = None,
) -> Recording:
    """Read a table with a time column and one column of voltage angles per PMU.

    Headings such as "14", "bus 14" or "va_14 [rad]" give the buses. Otherwise `channels` does: a mapping from
    headings to buses, or a table with the columns `channel` and `bus`. Without `unit`, a column is in
    degrees unless its heading says "rad". Without `rate_hz`, the times give it.
    """
    table = read_table(source)
    time = table.find(*_TIME_NAMES) or table.columns[0]
    buses = _buses_by_heading(table, time) if channels is None else _mapped_buses(table, channels)
    if time in buses or (table.find(*_TIME_NAMES) is None and _BUS_HEADING.fullmatch(time)):
        raise InputError(f"{table.source} has no time column: put it first, or call it 'time'")
    in_radians = [
        bool(_RADIANS.search(heading)) if unit is None else choice("unit", unit, ("deg", "rad")) == "rad"
        for heading in buses
    ]
    angles = table.matrix(list(buses), missing=True) * np.where(in_radians, 180 / np.pi, 1)

    times = table.seconds(time)
    steps = np.diff(times)
    if (steps <= 0).any():
        raise table.error(int(np.argmax(steps <= 0)) + 1, time, "is no later than the time before it")
    rate = _rate(table, steps) if rate_hz is None else positive("rate_hz", rate_hz)
    if (steps * rate <= 0.5).any():
        row = int(np.argmax(steps * rate <= 0.5)) + 1
        raise table.error(row, time, f"follows the time before it too closely for {rate:g} frames a second")
    return Recording(np.array(list(buses.values()), np.int64), angles, times, rate)


def _buses_by_heading(table: Table, time: str) -> dict[str, int]:
    matches = {heading: _BUS_HEADING.fullmatch(heading) for heading in table.columns if heading != time}
    buses = {heading: int(match[1]) for heading, match in matches.items() if match}
    others = [repr(heading) for heading in matches if heading not in buses]
    if not buses:
        raise InputError(
            f"{table.source}: no heading is a bus number ({listed(others)}). Give a channel map: a table "
            "with the columns 'channel' and 'bus'"
        )
    if others:
        warn(f"{table.source}: columns that name no bus's angle are left out: {listed(others)}")
    return buses


def _mapped_buses(table: Table, channels: Mapping[str, int] | TableSource) -> dict[str, int]:
    if isinstance(channels, Mapping):
        pairs = [
            (str(name), count(f"the bus of channel {name!r}", bus, least=0)) for name, bus in channels.items()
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


def _rate(table: Table, steps: Floats) -> float:
    """From the steps that skip no frame. Times rounded to milliseconds still give a standard rate."""
    if not len(steps):
        raise InputError(f"{table.source} has only one frame")
    rate = 1 / steps[steps < 1.5 * np.quantile(steps, 0.25)].mean()
    nearest = _STANDARD_RATES_HZ[abs(_STANDARD_RATES_HZ - rate).argmin()]
    return float(nearest if abs(nearest - rate) < 0.005 * rate else rate)
