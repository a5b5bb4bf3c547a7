"""Recordings of PMU phasors in CSV files, workbooks and DataFrames."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridlane._base.arguments import choice, positive
from gridlane._base.errors import InputError, listed, warn
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._base.unmodelled import Ignore, ignoring, unmodelled
from gridlane.detection.model import solve_ac
from gridlane.detection.stream.channels import Channels, find_channels, names_channel
from gridlane.io.tables import Table, TableSource, parse_heading, read_table
from gridlane.io.tables.units import unit_named
from gridlane.network import columns as col
from gridlane.network.model import Network, require_network

_TIME_NAMES = ("time", "timestamp", "datetime", "t", "timeutc", "utc", "elapsed", "elapsedtime", "zeit")
_COUNTERS = ("frame", "sample", "index", "row", "no", "nr", "n", "count", "counter", "step", "id", "number")
_STANDARD_RATES_HZ = np.array([1, 5, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])
_USUAL_PU = 0.8, 1.2  # of a median magnitude; narrow enough to tell line-to-line from line-to-neutral
_FRAMES_COMPARED = 30
_LARGEST_SPLIT_DEG = 15  # between two angles of one bus
_MOST_LOST_SHARE, _MOST_LOST_IN_A_ROW = 0.1, 60  # of frames whose times are out of order
_LONGEST_END_GAP_S = 3600
_LEAST_SPREAD_RAD = 1e-3  # below it, noise would decide


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    pmu_buses: Ints
    angles_deg: Floats
    """(frames, PMUs), with NaN for a missing reading."""
    times_s: Floats
    """Since the first frame."""
    rate_hz: float
    vm_pu: Floats | None = None
    """(frames, PMUs), with NaN for a PMU that has no magnitude; None if none has."""

    def __repr__(self) -> str:
        frames, pmus = self.angles_deg.shape
        return f"<Recording: {frames:,} frames of {pmus:,} PMUs at {self.rate_hz:g} Hz>"


def read_recording(
    source: TableSource,
    *,
    channels: Mapping[str, int] | TableSource | None = None,
    unit: str | None = None,
    rate_hz: float | None = None,
    network: Network | None = None,
    ignore: Ignore = (),
) -> Recording:
    """Read a table with a time column, and a voltage angle and perhaps a magnitude per PMU.

    Args:
        channels: the buses, unless headings such as "14", "Bus 14 angle" or "va_14 [rad]" give them: a
            mapping from headings to buses, or a table with the columns `channel` and `bus`.
        unit: "deg" or "rad", for angles whose heading states none. By default they are degrees, unless they
            are plainly radians.
        rate_hz: by default, the times give it.
        network: gives the base of magnitudes in kV or V, the buses' names, and angles to tell radians by.
        ignore: what to go on without: "columns" that name no bus, or "magnitudes" that have no base.
    """
    if network is not None:
        require_network(network)
    rate = None if rate_hz is None else positive("rate_hz", rate_hz)
    with ignoring(ignore, at_once=True):
        table = read_table(source)
        time, counts_frames = _time_column(table)
        counters = [
            text
            for text in table.columns
            if parse_heading(text).name in _COUNTERS and not names_channel(text)
        ]
        found = find_channels(table, {time, *counters}, channels, network)
        buses = np.array(list(found.angles.values()), np.int64)
        angles = _angles_deg(table, list(found.angles), buses, unit, network)
        if channels is None:
            _require_one_angle_per_bus(table, found, angles)
        times, rate = _times(table, time, counts_frames, rate)
        vm_pu = _magnitudes_pu(table, found, network)
    if not (kept := np.isfinite(times)).all():
        angles, times, vm_pu = angles[kept], times[kept], None if vm_pu is None else vm_pu[kept]
    return Recording(buses, angles, times - times[0], rate, vm_pu)


def _times(table: Table, time: str, counts_frames: bool, rate: float | None) -> tuple[Floats, float]:
    """Each frame's seconds, and the rate. A frame whose time cannot be right has NaN."""
    if counts_frames and rate is None:
        raise InputError(
            f"{table.source}: column {time!r} counts frames, and none has the time; give rate_hz (--rate-hz)"
        )
    times = table.seconds(time, missing=True) / (rate if counts_frames and rate else 1)
    kept = _rising(times)
    _require_most(table, time, kept, "is no later than the time before it")
    steps = np.diff(times[kept])
    if not rate and len(steps) and steps.min() > 1.5 and table.is_numeric(time) and not table.unit(time):
        raise InputError(
            f"{table.source}: column {time!r} states no unit, and in seconds its frames would be "
            f"{steps.min():g} s apart. Call it 'time (ms)' or 'time (s)'"
        )
    rate = rate or _rate(table, steps)
    kept[np.flatnonzero(kept)[1:][steps * rate <= 0.5]] = False
    _require_most(table, time, kept, f"follows the time before it too closely for {rate:g} frames a second")
    if not kept.all():
        first = table.error(int(kept.argmin()), time, "is no time between those before and after it")
        warn(f"{first}. Frames that are left out for that: {np.count_nonzero(~kept):,}")
    return np.where(kept, times, np.nan), rate


def _rising(times: Floats) -> Bools:
    """Marks the longest rising subsequence, so that a bad time costs its own frame and none after it."""
    kept = np.ones(len(times), np.bool_)
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        # For each length so far, the least time on which such a subsequence ends, and that time's row.
        ends: list[float] = []
        rows, previous = [-1], {}
        for row in np.flatnonzero(np.isfinite(times)).tolist():
            place = bisect_left(ends, times[row])
            # Of two frames with one time, the first has the wrong one only if a gap comes before it.
            if place < len(ends) and ends[place] == times[row] and not _follows_gap(ends, place):
                continue
            ends[place : place + 1], rows[place + 1 : place + 2] = [times[row]], [row]
            previous[row] = rows[place]
        kept[:], row = False, rows[-1]
        while row >= 0:
            kept[row], row = True, previous[row]
    # A wild time in the first or the last row is in order, but lies far from all the others.
    if len(rising := np.flatnonzero(kept)) > 3:
        steps = np.diff(times[rising])
        kept[rising[[0, -1]]] = steps[[0, -1]] < max(_LONGEST_END_GAP_S, steps[1:-1].sum())
    return kept


def _follows_gap(times: list[float], place: int) -> bool:
    return place > 1 and times[place] - times[place - 1] > 1.5 * (times[place - 1] - times[place - 2])


def _require_most(table: Table, time: str, kept: Bools, cause: str) -> None:
    lost = np.count_nonzero(~kept)
    in_a_row = np.diff(np.flatnonzero(np.r_[True, kept, True])).max() - 1
    if lost > max(1, _MOST_LOST_SHARE * len(kept)) or in_a_row > _MOST_LOST_IN_A_ROW:
        raise table.error(
            int(kept.argmin()), time, f"{cause}; {lost:,} of the {len(kept):,} frames would be lost"
        )


def _require_one_angle_per_bus(table: Table, found: Channels, angles_deg: Floats) -> None:
    """A bus may have two PMUs. If they disagree, one column is really a current or another phase."""
    first: dict[int, tuple[str, Floats]] = {}
    for (heading, bus), angles in zip(found.angles.items(), angles_deg[:_FRAMES_COMPARED].T, strict=True):
        other, others = first.setdefault(bus, (heading, angles))
        split = abs(np.angle(np.nansum(np.exp(1j * np.radians(angles - others))), deg=True))
        if split > _LARGEST_SPLIT_DEG:
            raise InputError(
                f"{table.source}: the columns {other!r} and {heading!r} both read as the voltage angle of "
                f"bus {bus}, but lie {split:.0f} degrees apart. Give a channel map of the voltages to use"
            )


def _time_column(table: Table) -> tuple[str, bool]:
    """Its heading, and whether it only counts the frames."""
    parsed = {text: parse_heading(text) for text in table.columns}
    plain = {text: heading for text, heading in parsed.items() if heading.element is None}
    named = [text for name in _TIME_NAMES for text, heading in plain.items() if heading.name == name]
    timed = [text for text, heading in plain.items() if heading.unit and heading.unit.dimension == "time"]
    timed += [text for text, heading in plain.items() if "time" in heading.name]
    if named or timed:
        return (named or timed)[0], False
    first = table.columns[0]
    if names_channel(first):
        raise InputError(f"{table.source} has no time column: put it first, or call it 'time'")
    if not table.is_numeric(first):
        return first, False
    steps = np.diff(table.numbers(first))
    counts = first == "column 1" or first == "#" or parsed[first].words[:1] == ("unnamed",)
    counts = counts and len(steps) > 0 and steps.min() == 1
    return first, counts or bool(set(parsed[first].words) & set(_COUNTERS))


def _angles_deg(
    table: Table, headings: list[str], buses: Ints, unit: str | None, network: Network | None
) -> Floats:
    angles = table.matrix(headings, missing=True, unit=unit_named("deg"))
    given = None if unit is None else unit_named(choice("unit", unit, ("deg", "rad")))
    stated = [table.unit(heading) for heading in headings]
    for heading, own in zip(headings, stated, strict=True):
        if given and own and own != given:
            raise InputError(f"{table.source}: column {heading!r} is in {own}, but {given} was asked for")
    bare = np.array([own is None for own in stated])
    if given is None and bare.any() and _are_radians(angles[:, bare], buses[bare], network):
        warn(f"{table.source}: the angles state no unit, and only as radians do they make sense; read so")
        given = unit_named("rad")
    return angles * np.where(bare, given.size if given else 1, 1)


def _are_radians(angles: Floats, buses: Ints, network: Network | None) -> bool:
    """Whether they wrap by 2 pi, or match the network's own angles as radians and not as degrees."""
    if not (abs(angles) > 2 * np.pi + 1e-3).any():
        jumps = abs(np.diff(angles, axis=0))
        if (wraps := abs(jumps - 2 * np.pi) < 0.3).any() and not (jumps[~wraps] > 1).any():
            return True
    if network is None or not np.isin(buses, network.bus_ids).all():
        return False
    own = solve_ac(network).voltage[network.bus_rows(buses)]

    def spread(phasors: Complexes) -> float:
        """The median distance of the angles from the common one of their frame."""
        offsets = abs(np.angle(phasors * np.nansum(phasors, 1, keepdims=True).conj()))
        return float(np.median(offsets[np.isfinite(offsets)])) if np.isfinite(offsets).any() else np.nan

    first = angles[:_FRAMES_COMPARED]
    as_degrees, as_radians = (spread(np.exp(1j * scale * first) * own.conj()) for scale in (np.pi / 180, 1))
    return as_radians < 0.5 * as_degrees and as_degrees > max(0.7 * spread(own[None]), _LEAST_SPREAD_RAD)


def _magnitudes_pu(table: Table, found: Channels, network: Network | None) -> Floats | None:
    vm_pu = np.full((len(table), len(found.angles)), np.nan)
    failures = {}
    for place, (angle, bus) in enumerate(found.angles.items()):
        if (heading := found.magnitudes.get(angle)) is not None:
            try:
                vm_pu[:, place] = _per_unit(table, heading, bus, network)
            except InputError as error:
                failures[heading] = error
    if failures:
        first, *others = failures
        likewise = f"; likewise {listed(map(repr, others))}" if others else ""
        unmodelled("magnitudes", f"{failures[first]}{likewise}")
    return None if np.isnan(vm_pu).all() else vm_pu


def _per_unit(table: Table, heading: str, bus: int, network: Network | None) -> Floats:
    stated = table.unit(heading)
    in_volts = stated is not None and stated.dimension == "voltage"
    values = table.matrix([heading], missing=True, unit=unit_named("kV" if in_volts else "pu"))[:, 0]
    live = values[values > 0]
    if not len(live) or (stated and not in_volts):
        return values
    usual = float(np.median(live))
    base_kv = 0.0 if network is None else network.bus[network.bus_rows([bus])[0], col.BASE_KV]
    base_kv = base_kv if base_kv > 0 else parse_heading(heading).level_kv or 0.0
    bases = [base_kv, base_kv / np.sqrt(3)]  # PMUs mostly measure from line to neutral
    for base in bases if in_volts else [1.0, *bases, *(1000 * base for base in bases)]:
        if _USUAL_PU[0] * base <= usual <= _USUAL_PU[1] * base:
            return values / base
    if not in_volts and usual < _USUAL_PU[0]:
        return values
    lack = "give network=" if network is None else f"{network.name} has none for it"
    raise InputError(
        f"{table.source}: column {heading!r} is about {usual:.4g}{' kV' * in_volts}, "
        + (
            f"which does not suit the {base_kv:g} kV of bus {bus}, between lines or to neutral"
            if base_kv
            else f"and converting it to p.u. needs the base kV of bus {bus}: {lack}"
        )
    )


def _rate(table: Table, steps: Floats) -> float:
    """From the steps that skip no frame. Times rounded to milliseconds still give a standard rate."""
    if not len(steps):
        raise InputError(f"{table.source} has only one frame")
    rate = 1 / steps[steps < 1.5 * np.quantile(steps, 0.25)].mean()
    nearest = _STANDARD_RATES_HZ[abs(_STANDARD_RATES_HZ - rate).argmin()]
    return float(nearest if abs(nearest - rate) < 0.005 * rate else rate)
