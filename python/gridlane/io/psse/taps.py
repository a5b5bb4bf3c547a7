"""The controls of transformers as `branch_controls`, and their correction tables as `impedance_tables`."""

from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Complexes, Floats
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions, Points, RawFile
from gridlane.io.psse.records import Records
from gridlane.network import columns as col

COLUMNS = col.SHUNTS_INSIDE + 1
_ANGLE_AND_RATIO = 5
_MOST_POSITIONS = 10**6


def is_voltage_band(low: Floats, high: Floats) -> Bools:
    return (low <= high) & (low < 2) & (high > 0.5)


def shifts_phase(windings: Records) -> Bools:
    code = abs(windings.numbers_or_nan("COD", 0))
    return (code == col.ON_MW) | (code == _ANGLE_AND_RATIO)


class Corrections:
    """A file's impedance correction tables. Those that controls use are kept as `impedance_tables`."""

    def __init__(self, raw: RawFile) -> None:
        self._tables: dict[float, Points] = {
            table: sorted(dict(points).items()) for table, points in raw.corrections.items() if points
        }
        self._used: dict[tuple[float, float], int] = {}

    def _is_by_angle(self, table: float) -> bool:
        return self._tables[table][0][0] < 0 or self._tables[table][-1][0] > 2

    def factors(self, records: Records, shifts: Bools, ratio: Floats, angle: Floats) -> Complexes:
        """On the impedance: at the angle of a phase shifter, or else at the ratio."""
        tables, factors = records.numbers("TAB", 0), np.ones(len(records), complex)
        for row in np.flatnonzero(tables):
            if points := self._tables.get(tables[row]):
                by_angle = shifts[row] or self._is_by_angle(tables[row])
                settings, values = zip(*points, strict=True)
                factors[row] = np.interp((angle if by_angle else ratio)[row], settings, values)
        return factors

    def numbers(self, records: Records, shifts: Bools, tap_per_ratio: Floats) -> Floats:
        """In `impedance_tables`, whose settings are the branch's TAP and not the winding's ratio."""
        tables, numbers = records.numbers("TAB", 0), np.zeros(len(records))
        for row in np.flatnonzero(tables):
            if tables[row] in self._tables and (shifts[row] or not self._is_by_angle(tables[row])):
                key = tables[row], 1.0 if shifts[row] else tap_per_ratio[row]
                numbers[row] = self._used.setdefault(key, len(self._used) + 1)
        return numbers

    def points(self) -> Floats:
        return np.array(
            [
                (number, setting, factor.real, factor.imag)
                for (table, scale), number in self._used.items()
                for setting, factor in {at * scale: factor for at, factor in self._tables[table]}.items()
            ]
        )


class Settings(NamedTuple):
    """What moves, and how far, with ratios as the branch's TAP."""

    kind: Floats
    least: Floats
    most: Floats
    positions: Floats
    table: Floats


class Controls(NamedTuple):
    """Reads controls. One with odd data is locked, so that the file still loads."""

    buses: Buses
    corrections: Corrections
    omissions: Omissions
    settings: dict[str, float]

    def kind_if(self, *switches: str) -> str:
        """A control that is not modelled changes the answer if the SOLVER line has one of these on."""
        return "controls" if any(self.settings.get(name, 0) > 0 for name in switches) else ""

    def of_windings(
        self, windings: Records, branch: Floats, ends: Floats, unit: Floats, tap_per_ratio: Floats
    ) -> Floats:
        """`ends` has the transformer's buses in each row, and `unit` is 1 p.u. in the unit of WINDV."""
        controls, code = np.zeros((len(windings), COLUMNS)), windings.numbers_or_nan("COD", 0)
        if not (moving := ~(code <= 0)).any():
            return controls
        windings, branch, code = windings.where(moving), branch[moving], code[moving]
        shifts, unit, tap_per_ratio = shifts_phase(windings), unit[moving], tap_per_ratio[moving]
        least, most = (
            windings.numbers_or_nan(name, default * np.where(shifts, 1, unit))
            * np.where(shifts, 1, tap_per_ratio / unit)
            for name, default in (("RMI", 0.9), ("RMA", 1.1))
        )
        positions = windings.numbers_or_nan("NTP", 33).round()
        positions = np.where(shifts, 0, np.where(positions < 2, np.nan, positions))
        table = self.corrections.numbers(windings, shifts, tap_per_ratio)
        settings = Settings(np.where(shifts, col.ON_MW, code), least, most, positions, table)
        controls[moving] = self._checked(windings, branch, ends[moving], settings)
        asymmetric = (code == _ANGLE_AND_RATIO) & (
            controls[moving, col.CONTROL] * branch[:, col.BR_STATUS] > 0
        )
        what, outcome = "asymmetric phase shifters", "only the angle moves"
        self.omissions.add(what, outcome, windings, asymmetric, kind=self.kind_if("PHSHFT"))
        return controls

    def of_adjustments(self, records: Records, branch: Floats) -> Floats:
        """The old versions have no code: the range tells what moves, and the band what is held."""
        least, most = records.numbers_or_nan("RMI", 0.51), records.numbers_or_nan("RMA", 1.5)
        shifts, tap = adjusts_phase(records), np.where(branch[:, col.TAP] > 0, branch[:, col.TAP], 1)
        band = records.numbers_or_nan("VMI", 0.51), records.numbers_or_nan("VMA", 1.5)
        on_voltage = (np.fmin(*band) > 0) & (np.fmax(*band) < 2)
        kind = np.select([shifts, on_voltage], [col.ON_MW, col.ON_VOLTAGE], col.ON_MVAR)

        # Where the range is no whole number of steps, they are counted from the stored ratio.
        step = np.where(shifts, 0, abs(records.numbers_or_nan("STEP", 0.00625)))
        uneven = (step > 0) & (abs((most - least) / step - ((most - least) / step).round()) > 0.05)
        least = np.where(uneven, tap + step * np.ceil((least - tap) / step - 1e-6), least)
        most = np.where(uneven, tap + step * np.floor((most - tap) / step + 1e-6), most)
        positions = np.where(step == 0, 0, ((most - least) / step).round().clip(min=1) + 1)

        unused = (kind == col.ON_VOLTAGE) & (records.numbers_or_nan("CONT", 0) == 0)
        moving = (records.numbers_or_nan("STAT", 1) != 0) & ~unused
        records, branch = records.where(moving), branch[moving]
        table = self.corrections.numbers(records, shifts[moving], np.ones(len(records)))
        settings = Settings(kind[moving], least[moving], most[moving], positions[moving], table)
        controls = np.zeros((len(moving), COLUMNS))
        controls[moving] = self._checked(records, branch, branch[:, [col.F_BUS, col.T_BUS]], settings)
        return controls

    def _checked(self, records: Records, branch: Floats, ends: Floats, settings: Settings) -> Floats:
        kind, least, most, positions, table = settings
        target, on_voltage = records.numbers_or_nan("CONT", 0), kind == col.ON_VOLTAGE
        held, tap = abs(target), np.where(branch[:, col.TAP] > 0, branch[:, col.TAP], 1)
        low, high = records.numbers_or_nan("VMI", 0.9), records.numbers_or_nan("VMA", 1.1)
        drop = records.numbers_or_nan("CR", 0), records.numbers_or_nan("CX", 0)
        own_side = np.where((ends == held[:, None]).any(1), held == branch[:, col.F_BUS], target < 0)

        controls = np.zeros((len(records), COLUMNS))
        controls.T[[col.CONTROL, col.BAND_LOW, col.BAND_HIGH, col.TABLE]] = kind, low, high, table
        controls.T[[col.SETTING_MIN, col.SETTING_MAX, col.POSITIONS]] = least, most, positions
        for column, value in zip(
            (col.HELD_BUS, col.DIRECTION, col.DROP_R, col.DROP_X),
            (held, np.where(own_side, 1, -1), *drop),
            strict=True,
        ):
            controls[on_voltage, column] = value[on_voltage]

        # A range far from the stored ratio is in another unit than the ratio.
        is_ratio = (least > 0) & (least < 2 * tap) & (most > tap / 2)
        usable_range = (least < most) & (positions <= _MOST_POSITIONS) & (is_ratio | (kind == col.ON_MW))
        usable_band = np.where(on_voltage, is_voltage_band(low, high) & np.isfinite(sum(drop)), low <= high)
        counted = (branch[:, col.BR_STATUS] > 0) & self.buses.usable(branch[:, col.F_BUS])
        known = on_voltage | (kind == col.ON_MVAR) | (kind == col.ON_MW)
        what = "transformer controls that serve a DC converter or have an unknown mode"
        self.omissions.add(what, "locked", records, ~known & counted, kind=self.kind_if("ACTAPS", "DCTAPS"))
        controls[~known], counted = 0, counted & known
        idle = on_voltage & ~self.buses.usable(held)
        what = "transformer controls whose bus to hold is missing or isolated"
        self.omissions.add(what, "locked", records, idle & counted)
        controls[idle], counted = 0, counted & ~idle
        for fault, usable in {"band": usable_band, "range or number of positions": usable_range}.items():
            what, found = f"transformer controls with an unusable {fault}", counted & ~usable
            for switch, its in (("ACTAPS", kind != col.ON_MW), ("PHSHFT", kind == col.ON_MW)):
                self.omissions.add(what, "locked", records, found & its, kind=self.kind_if(switch))
            controls[~usable], counted = 0, counted & usable
        return controls


def adjusts_phase(adjustments: Records) -> Bools:
    """Whether the range is one of angles, as no ratio is that far from 1."""
    return (adjustments.numbers_or_nan("RMI", 1) <= 0) | (adjustments.numbers_or_nan("RMA", 1) > 2)
