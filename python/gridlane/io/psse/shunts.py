"""The switched shunts that can move, as `switched_shunts`."""

from functools import lru_cache

import numpy as np

from gridlane._base.types import Bools, Floats
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions, RawFile
from gridlane.io.psse.records import Records
from gridlane.io.psse.taps import is_voltage_band
from gridlane.network import columns as col

_DISCRETE, _CONTINUOUS = 1, 2
_CONTINUOUS_ONLY = 2  # a value of SWSHNT
_MOST_LEVELS = 500


def _thinned(levels: Floats) -> Floats:
    """Rising, with both ends and nothing switched in, and with so few that the table stays small."""
    levels = np.unique(levels.round(9)) + 0.0
    if len(levels) <= _MOST_LEVELS:
        return levels
    return np.union1d(levels[levels.searchsorted(np.linspace(levels[0], levels[-1], _MOST_LEVELS))], 0)


@lru_cache(maxsize=256)
def _levels(blocks: tuple[tuple[int, float], ...], continuous: bool, any_order: bool) -> tuple[float, ...]:
    """The totals that blocks of (steps, Mvar per step) can give."""
    steps = [mvar for count, mvar in blocks for _ in range(count)]
    reactors, capacitors = (np.cumsum([0, *(mvar for mvar in steps if sign * mvar > 0)]) for sign in (-1, 1))
    levels = np.r_[reactors[-1], capacitors[-1]] if continuous else np.r_[reactors, capacitors]
    if any_order and not continuous:
        levels = np.zeros(1)
        for count, mvar in blocks:
            levels = _thinned(np.add.outer(levels, mvar * np.arange(count + 1)))
    return tuple(_thinned(levels).tolist())


def _all_levels(records: Records, continuous: Bools) -> list[tuple[float, ...]]:
    """None for a shunt whose blocks are odd. A block of no steps or no size ends the list."""
    status, count, mvar = (
        np.column_stack([records.numbers_or_nan(f"{letter}{k}", default) for k in range(1, 9)])
        for letter, default in (("S", 1), ("N", 0), ("B", 0))
    )
    used = np.logical_and.accumulate((count * mvar != 0) | (status == 0), 1) & (status != 0)
    odd = (used & ~((count > 0) & (count <= 1000) & (count % 1 == 0) & np.isfinite(mvar + status))).any(1)
    count = np.where(used & ~odd[:, None], count, 0).astype(int)
    modes = zip(continuous.tolist(), (records.numbers_or_nan("ADJM", 0) == 1).tolist(), strict=True)
    return [
        _levels(tuple(block for block in zip(counts, sizes, strict=True) if block[0]), *mode)
        for counts, sizes, mode in zip(count.tolist(), mvar.tolist(), modes, strict=True)
    ]


def switched_shunts(raw: RawFile, buses: Buses, omissions: Omissions) -> tuple[Floats | None, Bools]:
    """The table, and which of the records have a row in it."""
    every = raw["switched shunt"]
    own, mode = buses.numbers(every, "I"), every.numbers_or_nan("MODSW", _DISCRETE)
    moving = every.in_service() & (mode != 0)
    if raw.settings.get("SWSHNT") == _CONTINUOUS_ONLY:
        moving &= mode == _CONTINUOUS
    if not moving.any():
        return None, moving
    records, own, mode = every.where(moving), own[moving], mode[moving]
    held = abs(records.numbers_or_nan("SWREM", 0))
    held = np.where(held == 0, own, held)
    low, high = records.numbers_or_nan("VSWLO", 1), records.numbers_or_nan("VSWHI", 1)
    levels = _all_levels(records, mode == _CONTINUOUS)
    counts = np.array(list(map(len, levels)))

    sound = (mode == _DISCRETE) | (mode == _CONTINUOUS)
    if_on = "controls" if raw.settings.get("SWSHNT", 0) > 0 else ""
    what, live = "switched shunts that hold something else than a voltage", buses.usable(own)
    omissions.add(what, "locked", records, ~sound & live & (counts > 1), kind=if_on)
    for fault, found, kind in (
        ("whose bus to hold is missing or isolated", ~buses.usable(held) & (held != own), ""),
        ("with no usable blocks", counts < 2, ""),
        ("with an unusable band", ~is_voltage_band(low, high), if_on),
    ):
        omissions.add(f"switched shunts {fault}", "locked", records, found & sound & live, kind=kind)
        sound &= ~found

    table = np.zeros((len(records), col.LEVELS + counts[sound].max(initial=2)))
    table.T[[col.SHUNT_BUS, col.HELD_BUS, col.BAND_LOW, col.BAND_HIGH]] = own, held, low, high
    table[:, col.CONTINUOUS], table[:, col.LEVEL_COUNT] = mode == _CONTINUOUS, counts
    table[:, col.PRESENT_MVAR] = records.numbers("BINIT", 0)
    for row in np.flatnonzero(sound).tolist():
        table[row, col.LEVELS : col.LEVELS + counts[row]] = levels[row]
    moving[moving] = sound
    return table[sound], moving
