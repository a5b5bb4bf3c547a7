"""Recordings of PMU phasors in CSV files, workbooks and DataFrames."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridlane._arguments import choice, positive
from gridlane._types import Complexes, Floats, Ints
from gridlane.detection.channels import Channels, find_channels, names_channel
from gridlane.errors import InputError, warn
from gridlane.flow import power_flow
from gridlane.io.tables import Table, TableSource, parse_heading, read_table
from gridlane.io.tables.units import unit_named
from gridlane.network import columns as col
from gridlane.network.model import Network, require_network

_TIME_NAMES = ("time", "timestamp", "datetime", "t", "timeutc", "utc", "elapsed", "elapsedtime", "zeit")
_COUNTERS = ("frame", "sample", "index", "row", "no", "nr", "n", "count", "counter", "step", "id", "number")
_STANDARD_RATES_HZ = np.array([1, 5, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])
_USUAL_PU = 0.8, 1.2  # of a median magnitude; narrow enough to tell line-to-line from line-to-neutral
_FRAMES_COMPARED = 30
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
) -> Recording:
    """Read a table with a time column, and a voltage angle and perhaps a magnitude per PMU.

    Args:
        channels: the buses, unless headings such as "14", "Bus 14 angle" or "va_14 [rad]" give them: a
            mapping from headings to buses, or a table with the columns `channel` and `bus`.
        unit: "deg" or "rad", for angles whose heading states none. By default they are degrees, unless they
            are plainly radians.
        rate_hz: by default, the times give it.
        network: gives the base of magnitudes in kV or V, the buses' names, and angles to tell radians by.
    """
    if network is not None:
        require_network(network)
    rate = None if rate_hz is None else positive("rate_hz", rate_hz)
    table = read_table(source)
    time, counts_frames = _time_column(table)
    counters = [
        text for text in table.columns if parse_heading(text).name in _COUNTERS and not names_channel(text)
    ]
    found = find_channels(table, {time, *counters}, channels, network)
    buses = np.array(list(found.angles.values()), np.int64)
    angles = _angles_deg(table, list(found.angles), buses, unit, network)

    if counts_frames and rate is None:
        raise InputError(
            f"{table.source}: column {time!r} counts frames, and none has the time; give rate_hz (--rate-hz)"
        )
    times = table.seconds(time) / (rate if counts_frames and rate else 1)
    steps = np.diff(times)
    if (steps <= 0).any():
        raise table.error(int(np.argmax(steps <= 0)) + 1, time, "is no later than the time before it")
    rate = rate or _rate(table, steps)
    if (steps * rate <= 0.5).any():
        row = int(np.argmax(steps * rate <= 0.5)) + 1
        raise table.error(row, time, f"follows the time before it too closely for {rate:g} frames a second")
    if len(steps) and steps.min() > 1.5 and table.is_numeric(time) and parse_heading(time).unit is None:
        warn(
            f"{table.source}: column {time!r} states no unit and is read in seconds, which puts the frames "
            f"{steps.min():g} s apart; for milliseconds, call it 'time (ms)'"
        )
    return Recording(buses, angles, times, rate, _magnitudes_pu(table, found, network))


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
    own = power_flow(network).voltage[network.bus_rows(buses)]

    def spread(phasors: Complexes) -> float:
        """The median distance of the angles from the common one of their frame."""
        offsets = abs(np.angle(phasors * np.nansum(phasors, 1, keepdims=True).conj()))
        return float(np.median(offsets[np.isfinite(offsets)])) if np.isfinite(offsets).any() else np.nan

    first = angles[:_FRAMES_COMPARED]
    as_degrees, as_radians = (spread(np.exp(1j * scale * first) * own.conj()) for scale in (np.pi / 180, 1))
    return as_radians < 0.5 * as_degrees and as_degrees > max(0.7 * spread(own[None]), _LEAST_SPREAD_RAD)


def _magnitudes_pu(table: Table, found: Channels, network: Network | None) -> Floats | None:
    """A magnitude that cannot be converted is refused if the channel map asks for it, and else left out."""
    vm_pu = np.full((len(table), len(found.angles)), np.nan)
    failures = []
    for place, (angle, bus) in enumerate(found.angles.items()):
        if (heading := found.magnitudes.get(angle)) is None:
            continue
        try:
            vm_pu[:, place] = _per_unit(table, heading, bus, network)
        except InputError as error:
            if heading in found.mapped:
                raise
            failures.append(error)
    if failures:
        warn(f"{len(failures)} of the magnitudes are left out. {failures[0]}")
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
