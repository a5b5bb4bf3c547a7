"""The records of switched and fixed shunts."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane.io.psse.writing.buses import add_at_buses
from gridlane.io.psse.writing.draft import Draft, Fields, View
from gridlane.network import columns as col
from gridlane.network.identifiers import next_identifiers

_MOST_BLOCKS, _MOST_STEPS = 8, 9


def _table(view: View) -> Floats:
    return np.empty((0, col.LEVELS)) if view.net.switched_shunts is None else view.net.switched_shunts


def _blocks(shunt: Floats) -> Floats:
    """N1, B1, N2... that give its levels, or NaN if none do. Each kind switches in from zero."""
    levels = shunt[col.LEVELS : col.LEVELS + int(shunt[col.LEVEL_COUNT])]
    if shunt[col.CONTINUOUS] and levels[0] <= 0 <= levels[-1]:
        levels = np.unique([levels[0], 0, levels[-1]])
    steps = np.r_[np.diff(levels[levels <= 0][::-1]), np.diff(levels[levels >= 0])].round(9)
    runs = [(len(list(run)), mvar) for mvar, run in itertools.groupby(steps.tolist())]
    blocks = [
        (min(left, _MOST_STEPS), mvar) for count, mvar in runs for left in range(count, 0, -_MOST_STEPS)
    ]
    if 0 not in levels or len(blocks) > _MOST_BLOCKS:
        return np.full(2 * _MOST_BLOCKS, np.nan)
    return np.pad(np.ravel(blocks), (0, 2 * (_MOST_BLOCKS - len(blocks))))


def _fields(view: View) -> Fields:
    table = _table(view)
    own, held = view.numbers_of(table[:, col.SHUNT_BUS]), view.numbers_of(table[:, col.HELD_BUS])
    return {
        **{"I": own, "SWREM": held * (held != own), "MODSW": 1 + table[:, col.CONTINUOUS]},
        **{
            "VSWLO": table[:, col.BAND_LOW],
            "VSWHI": table[:, col.BAND_HIGH],
            "BINIT": table[:, col.PRESENT_MVAR],
        },
    }


def _keys(buses: Floats) -> list[tuple[float, int]]:
    """A shunt is known by its bus and its place among those there."""
    places: dict[float, Iterator[int]] = defaultdict(itertools.count)
    return [(bus, next(places[bus])) for bus in buses.tolist()]


def _write_switched(draft: Draft) -> Floats:
    """Returns the Mvar that the records have gained, by bus row."""
    net, kind, table, before = draft.net, "switched shunt", _table(draft.now), _table(draft.was)
    now, was, records = _fields(draft.now), _fields(draft.was), draft.raw[kind]
    old_places = np.empty(0, np.int64)
    if records and draft.old.bus_devices is not None:
        old_places = np.flatnonzero(
            draft.old.bus_devices[-len(records) :, col.DEVICE_KIND] == col.MOVING_SHUNT
        )
    old_rows = {key: row for row, key in enumerate(_keys(was["I"][: len(old_places)]))}
    former = np.array([old_rows.get(key, -1) for key in _keys(now["I"])], np.int64)

    def levels(shunt: Floats) -> list[float]:
        return shunt[col.LEVELS : col.LEVELS + int(shunt[col.LEVEL_COUNT])].tolist()

    blocks = {
        row: _blocks(table[row])
        for row, old in enumerate(former.tolist())
        if old < 0 or levels(table[row]) != levels(before[old])
    }
    unfit = [row for row, values in blocks.items() if np.isnan(values).any()]
    bus_rows = net.bus_rows(table[:, col.SHUNT_BUS])
    what = f"a switched shunt's levels in {_MOST_BLOCKS} blocks that start from zero"
    draft.refuse_if_on("shunts", "bus", bus_rows[unfit], what, "it is locked")
    rows = np.setdiff1d(np.arange(len(table)), unfit).astype(np.int64)
    draft.put(kind, np.delete(old_places, former[rows][former[rows] >= 0]), {"MODSW": 0})

    places, new = np.r_[old_places, -1][former], rows[former[rows] < 0]
    names = next_identifiers(
        now["I"][new].tolist(), abs(records.numbers("I")).tolist(), records.identifiers()
    )
    places[new] = draft.add(kind, len(new))
    draft.put(kind, places[new], {"ID": np.array(names, object)})
    draft.put_changes(kind, places[rows], rows, former[rows], now, was)
    if rewritten := [row for row in blocks if row not in unfit]:
        values = np.array([blocks[row] for row in rewritten]).T
        fields = dict(zip((f"{letter}{k}" for k in range(1, 9) for letter in "NB"), values, strict=True))
        draft.put(kind, places[rewritten], {**fields, **{f"S{k}": 1 for k in range(1, 9)}, "ADJM": 0})

    draft.keep(kind, records.numbers("I") != 0)
    if draft.version == 33 and (len(new) or draft.source_version > 33):
        buses, counts = np.unique(draft.raw[kind].numbers("I"), return_counts=True)
        several = np.isin(draft.now.numbers, buses[counts > 1])
        draft.refuse(
            "shunts", "bus", several, "several switched shunts at a bus, as 35 can", "all are written"
        )
    gained = now["BINIT"] - np.r_[was["BINIT"], 0][former]
    return np.bincount(bus_rows[rows], gained[rows], len(net.bus)).astype(float)


def write_shunts(draft: Draft, rows: Ints, of_transformers: Floats) -> None:
    """A change of GS or BS that is no switched shunt's goes to a fixed one. `rows` are the bus records'."""
    now, was = (view.net.bus[:, [col.GS, col.BS]] for view in (draft.now, draft.was))
    rest = now - draft.as_it_was("bus", was)
    rest[:, 1] -= _write_switched(draft)
    rest *= abs(rest) > 1e-12 * (1 + abs(now))
    add_at_buses(draft, "fixed shunt", {"GL": rest[rows, 0], "BL": rest[rows, 1]})
    add_at_buses(draft, "fixed shunt", {"GL": of_transformers[rows, 0], "BL": of_transformers[rows, 1]}, {})
