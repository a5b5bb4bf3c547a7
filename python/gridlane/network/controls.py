"""Checks of the tables of taps, phase shifters and switched shunts. docs/controls.md describes them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Floats
from gridlane.network import columns as col
from gridlane.network.validation import BusLookup

_MOST_POSITIONS = 10**6


def _refuser(element: str) -> Callable[[Any, str], None]:
    def refuse(bad: Bools, cause: str) -> None:
        if bad.any():
            raise InputError(f"{element} {bad.argmax()}: {cause}")

    return refuse


def _is_count(values: Floats, most: float) -> Bools:
    return (values >= 0) & (values <= most) & (values == np.floor(values))


def check_impedance_tables(points: Floats) -> None:
    refuse, table = _refuser("impedance_tables, row"), points[:, col.TABLE_NUMBER]
    refuse(~_is_count(table, 2**31 - 1) | (table == 0), "a table's number must be a whole number from 1")
    refuse(np.diff(table, prepend=0) < 0, "the tables must be in the order of their numbers")
    rising = np.diff(points[:, col.TABLE_SETTING], prepend=-np.inf) > 0
    refuse((np.diff(table, prepend=0) == 0) & ~rising, "the settings of a table must rise")
    refuse(~points[:, [col.FACTOR_REAL, col.FACTOR_IMAGINARY]].any(axis=1), "the factor is zero")


def check_branch_controls(controls: Floats, lookup: BusLookup, points: Floats | None) -> None:
    kind = controls[:, col.CONTROL]

    def refuse(bad: Bools, cause: str) -> None:
        _refuser("the control of branch")(bad & (kind != 0), cause)

    refuse(~_is_count(kind, col.ON_MW), "its kind must be 0, 1 (voltage), 2 (Mvar) or 3 (MW)")
    refuse((kind == col.ON_VOLTAGE) & lookup.find(controls[:, col.HELD_BUS])[1], "its bus does not exist")
    refuse(controls[:, col.BAND_LOW] > controls[:, col.BAND_HIGH], "its band ends below its start")
    refuse(controls[:, col.SETTING_MIN] > controls[:, col.SETTING_MAX], "its range ends below its start")
    refuse((kind != col.ON_MW) & (controls[:, col.SETTING_MIN] <= 0), "its ratios must be positive")
    positions = controls[:, col.POSITIONS]
    refuse(~_is_count(positions, _MOST_POSITIONS) | (positions == 1), "it needs two or more positions, or 0")
    known = [0] if points is None else [0, *points[:, col.TABLE_NUMBER]]
    refuse(~np.isin(controls[:, col.TABLE], known), "its table is not in impedance_tables")


def check_switched_shunts(shunts: Floats, lookup: BusLookup) -> None:
    refuse, count = _refuser("switched shunt"), shunts[:, col.LEVEL_COUNT]
    refuse(lookup.find(shunts[:, col.SHUNT_BUS])[1], "its bus does not exist")
    refuse(lookup.find(shunts[:, col.HELD_BUS])[1], "the bus that it holds does not exist")
    refuse(shunts[:, col.BAND_LOW] > shunts[:, col.BAND_HIGH], "its band ends below its start")
    levels = shunts[:, col.LEVELS :]
    refuse(~_is_count(count, levels.shape[1]) | (count < 2), "it needs two or more levels, each in a column")
    counted = np.arange(1, levels.shape[1]) < count[:, None]
    refuse((counted & (np.diff(levels) <= 0)).any(axis=1), "its levels must rise")
