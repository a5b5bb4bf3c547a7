"""The records of transformers. Ratios and impedances go back in each record's own CW and CZ.

They are compared with what the reader makes of the record, since they also depend on the buses' base
voltages, the other winding's ratio and the correction table.
"""

import numpy as np

from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions
from gridlane.io.psse.taps import COLUMNS, Controls, Corrections
from gridlane.io.psse.transformers import PAIRS, STATUS_WITH_WINDING_OPEN, Transformers
from gridlane.io.psse.writing.branches import Kinds, common_fields
from gridlane.io.psse.writing.draft import Draft, Fields, View
from gridlane.network import columns as col

_FINEST_STEPS = 9999
_MOST_POINTS_IN_33 = 11


def _differ(first: Floats | Complexes, second: Floats | Complexes) -> Bools:
    return ~np.isclose(first, second, rtol=1e-11, atol=1e-15)


def _controls(view: View) -> Floats:
    """Without those whose moving winding is at the to bus."""
    controls = view.field("branch_controls", "branch", COLUMNS)
    return controls * (controls[:, [col.AT_TO_END]] == 0)


def _winding_fields(view: View) -> Fields:
    """Those that do not depend on the unit of the ratio."""
    controls, branch = _controls(view), view.net.branch
    kind, held, direction, positions = controls[
        :, [col.CONTROL, col.HELD_BUS, col.DIRECTION, col.POSITIONS]
    ].T
    own_side = np.where(direction == 0, held == branch[:, col.F_BUS], direction > 0)
    of_control = {
        "COD": kind,
        "CONT": np.where(kind == col.ON_VOLTAGE, view.numbers_of(held) * np.where(own_side, -1, 1), np.nan),
        "NTP": np.where(positions > 0, positions, np.where(kind == col.ON_MW, np.nan, _FINEST_STEPS)),
        **{"VMI": controls[:, col.BAND_LOW], "VMA": controls[:, col.BAND_HIGH]},
        **{"CR": controls[:, col.DROP_R], "CX": controls[:, col.DROP_X]},
    }
    return {"ANG": branch[:, col.SHIFT]} | {
        name: np.where(kind != 0, v, np.nan) for name, v in of_control.items()
    }


def _points(view: View, number: float) -> list[tuple[float, complex]]:
    tables = np.empty((0, 4)) if view.net.impedance_tables is None else view.net.impedance_tables
    return [
        (setting, complex(real, imaginary)) for table, setting, real, imaginary in tables if table == number
    ]


class _Group:
    """The records with two windings, or those with three. `rows` has the branch of each moving winding."""

    def __init__(self, draft: Draft, buses: Buses, places: Ints, rows: Ints) -> None:
        self._draft, self._buses, self._places, self._rows = draft, buses, places, rows
        self._former, self._has_three = draft.former["branch"][rows], rows.shape[1] == 3

    def _put(self, kind: str, fields: Fields, where: Bools) -> None:
        self._draft.put(kind, self._places, fields, where)

    def _read(self) -> Transformers:
        raw = self._draft.raw
        controls = Controls(self._buses, Corrections(raw), Omissions(), {})
        return Transformers(raw, controls, self._places.tolist(), 2 + self._has_three)

    def _status(self, closed: Floats) -> Floats:
        if not self._has_three:
            return closed[:, 0]
        one_open = np.array(STATUS_WITH_WINDING_OPEN)[closed.argmin(axis=1)]
        return np.select([closed.sum(axis=1) == 3, closed.sum(axis=1) == 2], [1.0, one_open], 0)

    def write_plain_fields(self, now: Fields, was: Fields) -> None:
        draft, rows, former, every = self._draft, self._rows, self._former, np.arange(len(self._rows))

        def first_line(fields: Fields, legs: Ints) -> Fields:
            ends = fields["I"][legs].T if self._has_three else [fields[end][legs[:, 0]] for end in "IJ"]
            found = dict(zip("IJK", ends, strict=False)) | {"STAT": self._status(fields["STAT"][legs])}
            return found | {name: fields[name][legs[:, 0]] for name in ("ID", "NAME")}

        is_new = former[:, 0] < 0
        before = first_line(was, former) if not is_new.all() else first_line(now, rows)
        draft.put_changes(
            "transformer", self._places, every, np.where(is_new, -1, every), first_line(now, rows), before
        )
        of_winding = [name for name in now if name not in ("I", "J", "ID", "NAME", "STAT")]
        for k in range(rows.shape[1]):
            fields = {name: now[name] for name in of_winding}
            draft.put_changes(f"winding {k + 1}", self._places, rows[:, k], former[:, k], fields, was)
        owners = draft.now.field("bus_owners", "bus")[draft.net.from_bus_rows[rows[:, 0]]].clip(min=1)
        self._put("transformer", {"O1": owners}, is_new)
        self._put("impedances", {f"SBASE{pair}": draft.net.base_mva for pair in PAIRS}, is_new)
        for k in (1, 2, 3):
            self._put(f"winding {k}", {"WINDV": 1}, is_new)
        if self._has_three:
            stars = draft.net.to_bus_rows[rows[:, 0]]
            voltage, stored = (net.bus[:, [col.VM, col.VA]] for net in (draft.net, draft.old))
            moved = (voltage != draft.as_it_was("bus", stored))[stars].any(axis=1)
            self._put(
                "impedances", {"VMSTAR": voltage[stars, 0], "ANSTAR": voltage[stars, 1]}, moved | is_new
            )

    def _write_table(self, k: int, place: int, scale: float) -> None:
        """Gives a winding the correction table of its control, if that is not the one that it had."""
        draft, row, former = self._draft, self._rows[place, k], self._former[place, k]
        points = _points(draft.now, draft.now.field("branch_controls", "branch", COLUMNS)[row, col.TABLE])
        if former >= 0 and points == _points(
            draft.was, draft.was.field("branch_controls", "branch", COLUMNS)[former, col.TABLE]
        ):
            return
        if draft.version == 33 and (
            len(points) > _MOST_POINTS_IN_33 or any(factor.imag for _, factor in points)
        ):
            what = "a correction table that is complex or has over 11 points, as 35 can"
            controls = "phase_shifters" if _controls(draft.now)[row, col.CONTROL] == col.ON_MW else "taps"
            draft.refuse_if_on(controls, "branch", [row], what, "the impedance stays that of the stored tap")
            points = []
        tables, points = draft.raw.corrections, [(setting * scale, factor) for setting, factor in points]
        number = (
            next((key for key in tables if tables[key] == points), max(tables, default=0) + 1)
            if points
            else 0
        )
        tables.update({number: points} if points else {})
        draft.put(f"winding {k + 1}", self._places[[place]], {"TAB": number})

    def write_ratios(self) -> None:
        draft, read = self._draft, self._read()
        to_ratio = np.ones(len(self._rows)) if self._has_three else read.windings[1].ratio
        for k, (rows, winding) in enumerate(zip(self._rows.T, read.windings, strict=False)):
            kind, tap = f"winding {k + 1}", draft.net.branch[rows, col.TAP]
            ratio = np.where(tap == 0, 1, tap) * to_ratio
            self._put(kind, {"WINDV": ratio * winding.unit}, _differ(ratio, winding.ratio))

            now, was = _controls(draft.now)[rows], draft.as_it_was("branch", _controls(draft.was))[rows]
            shifts, moves, is_new = (
                now[:, col.CONTROL] == col.ON_MW,
                now[:, col.CONTROL] != 0,
                self._former[:, k] < 0,
            )
            for name, column, default in (("RMI", col.SETTING_MIN, 0.9), ("RMA", col.SETTING_MAX, 1.1)):
                limit = now[:, column] * np.where(shifts, 1, to_ratio * winding.unit)
                stored = winding.records.numbers_or_nan(name, default * np.where(shifts, 1, winding.unit))
                self._put(
                    kind, {name: np.where(moves, limit, default)}, is_new | (moves & _differ(limit, stored))
                )
            locked = ~moves & (was[:, col.CONTROL] != 0)
            self._put(kind, {"COD": -abs(winding.records.numbers_or_nan("COD", 0))}, locked)
            for place in np.flatnonzero(moves & (now[:, col.TABLE] + was[:, col.TABLE] != 0)).tolist():
                self._write_table(k, place, 1 if shifts[place] else to_ratio[place])

    def write_impedances(self) -> None:
        read, branch = self._read(), self._draft.net.branch[self._rows]
        wanted = (branch[..., col.BR_R] + 1j * branch[..., col.BR_X]).T
        factors = np.array([read.correction(winding) for winding in read.windings[: len(wanted)]])
        if self._has_three:
            between_buses = read.corrects_between_buses()
            star = wanted / np.where(between_buses, 1, factors)
            wanted = (star + np.roll(star, -1, 0)) / np.where(between_buses, factors, 1)
        else:
            wanted = wanted / factors / read.windings[1].ratio ** 2
        for pair, impedance in zip(PAIRS, wanted, strict=False):
            fields = zip(
                "RX",
                read.impedance_fields(pair, impedance),
                read.impedance_fields(pair, read.impedance(pair)),
                strict=True,
            )
            for letter, value, before in fields:
                changed = abs(value - before) > 1e-11 * abs(before) + 1e-12 * abs(impedance)
                self._put("impedances", {f"{letter}{pair}": value}, changed)
        g, b = self._draft.now.field("branch_shunts", "branch", 4)[self._rows[:, 0], : col.G_TO].T
        stored = read.magnetising()
        self._put(
            "transformer",
            {"CM": 1, "MAG1": g, "MAG2": b},
            _differ(g + 1j * b, stored[:, 0] + 1j * stored[:, 1]),
        )


def _bus_shunts(draft: Draft, kinds: Kinds, first_windings: Ints) -> Floats:
    """(buses, 2): MW and Mvar of what transformers have no field for, their charging above all."""
    net, totals = draft.net, np.zeros((len(draft.net.bus), 2))
    shunts, (charging, tap) = (
        draft.now.field("branch_shunts", "branch", 4).copy(),
        net.branch[:, [col.BR_B, col.TAP]].T,
    )
    shunts[first_windings, : col.G_TO] = 0
    shunts[:, [col.B_FROM, col.B_TO]] += (
        np.column_stack([charging / np.where(tap == 0, 1, tap) ** 2, charging]) / 2
    )
    shunts = np.where((kinds.is_transformer & net.branch_in_service)[:, None], shunts * net.base_mva, 0)
    np.add.at(totals, net.from_bus_rows, shunts[:, : col.G_TO])
    np.add.at(totals, net.to_bus_rows, shunts[:, col.G_TO :])
    if shunts.any():
        draft.lost.append("the charging of transformers, which becomes fixed shunts that an outage leaves in")
    return totals


def write_transformers(draft: Draft, kinds: Kinds) -> Floats:
    """Returns the fixed shunts that they need, by bus row."""
    single = np.setdiff1d(np.flatnonzero(kinds.is_transformer), kinds.stars)
    every = np.vstack([np.column_stack([single, np.full((len(single), 2), -1)]), kinds.stars])
    wanted = {frozenset(legs): legs for legs in sorted(every.tolist())}
    had_three = draft.raw["transformer"].numbers("K", 0) != 0
    kept = np.array(
        [
            (min(legs) >= 0) == three and wanted.pop(frozenset(legs), None) is not None
            for legs, three in zip(kinds.transformers.tolist(), had_three, strict=True)
        ],
        bool,
    )
    draft.keep("transformer", kept)
    draft.add("transformer", len(wanted))
    new = np.array(list(wanted.values()), np.int64).reshape(-1, 3)
    draft.former["branch"][new[new >= 0]] = -1
    rows = np.vstack([kinds.transformers[kept], new])

    at_to_end = draft.now.field("branch_controls", "branch", COLUMNS)[:, col.AT_TO_END] != 0
    draft.refuse_if_on("taps", "branch", at_to_end, "a tap changer at the to end of a branch", "it is locked")
    now, was = ({**common_fields(view), **_winding_fields(view)} for view in (draft.now, draft.was))
    buses = Buses(draft.raw["bus"])
    for windings in (1, 3):
        if len(places := np.flatnonzero((rows >= 0).sum(axis=1) == windings)):
            group = _Group(draft, buses, places, rows[places, :windings])
            group.write_plain_fields(now, was)
            group.write_ratios()
            group.write_impedances()
    return _bus_shunts(draft, kinds, rows[:, 0])
