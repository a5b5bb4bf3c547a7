"""Which record each branch becomes, and the records of lines and switching devices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Ints
from gridlane._base.unmodelled import unmodelled
from gridlane.io.psse.writing.draft import Draft, Fields, View
from gridlane.io.psse.writing.machines import of_devices
from gridlane.network import columns as col
from gridlane.network.identifiers import filled_identifiers

_LEAST_RESISTANCE = 1e-12


def _plain_stars(draft: Draft) -> Ints:
    """(transformers, 3): the windings of those that one record can hold."""
    net, legs = draft.net, draft.net.three_winding_rows
    branch, shunts = net.branch[legs], draft.now.field("branch_shunts", "branch", 4)[legs]
    stars, closed = net.to_bus_rows[legs[:, 0]], branch[..., col.BR_STATUS] > 0
    controls = draft.now.field("branch_controls", "branch", col.HELD_BUS + 1)
    held = controls[controls[:, col.CONTROL] == col.ON_VOLTAGE, col.HELD_BUS]
    plain = (net.to_bus_rows[legs] == stars[:, None]).all(axis=1) & ~branch[..., col.BR_B].any(axis=1)
    plain &= ~shunts[..., col.G_TO :].any(axis=(1, 2)) & ~net.bus[stars, col.PD : col.BS + 1].any(axis=1)
    plain &= ~np.isin(stars, net.gen_bus_rows) & ~np.isin(net.bus_ids[stars], held)
    return legs[plain & ~((closed.sum(axis=1) == 1) & (closed & shunts.any(axis=2)).any(axis=1))]


class Kinds(NamedTuple):
    """Each array of rows has -1 for a record whose branch is gone."""

    lines: Ints
    switches: Ints
    transformers: Ints
    """(records, 3): the row of each winding that has one."""
    stars: Ints
    """(transformers, 3): the rows of all that will have three windings."""
    star_buses: Ints
    is_transformer: Bools
    is_line: Bools

    @classmethod
    def of(cls, draft: Draft) -> Kinds:
        raw, net, present = draft.raw, draft.net, draft.present_rows("branch")
        has_three = raw["transformer"].numbers("K", 0) != 0
        counts = np.cumsum([len(raw["branch"]), len(raw["switching device"]), (1 + 2 * has_three).sum()])
        lines, switches, windings, others = np.split(present, counts)
        transformers = np.full((len(has_three), 3), -1)
        transformers[np.column_stack([has_three | True, has_three, has_three])] = windings

        stars = _plain_stars(draft)
        known = set(map(frozenset, stars.tolist()))
        for place in np.flatnonzero(has_three & (transformers >= 0).any(axis=1)).tolist():
            if frozenset(transformers[place].tolist()) not in known:
                name = "-".join(raw["transformer"].fields(end)[place] for end in "IJK")
                what = f"no record holds this edit of three-winding transformer {name} or its star point"
                unmodelled("windings", what, "its star point becomes a bus")
        was_star = draft.as_it_was("bus", draft.was.field("auxiliary_buses", "bus")) != 0
        unused = was_star & ~np.isin(np.arange(len(net.bus)), [net.from_bus_rows, net.to_bus_rows])
        star_buses = np.r_[net.to_bus_rows[stars[:, 0]], np.flatnonzero(unused)]

        # A ratio of 1 at one voltage is a line, if only a line's record has a field for its charging.
        branch, levels = net.branch, net.base_kv[[net.from_bus_rows, net.to_bus_rows]]
        is_charged = (branch[:, col.TAP] == 1) & (branch[:, col.BR_B] != 0) & (levels[0] == levels[1])
        is_transformer = ((branch[:, col.TAP] != 0) & ~is_charged) | (branch[:, col.SHIFT] != 0)
        is_transformer |= draft.now.field("branch_controls", "branch", 1)[:, col.CONTROL] != 0
        is_transformer[np.r_[stars.ravel(), windings[windings >= 0]]] = True
        unlisted = of_devices(draft, "branch")
        if raw["node"]:  # the switches between a substation's buses stay among its records
            unlisted[others[others >= 0]] = True
        return cls(
            lines,
            switches,
            transformers,
            stars,
            star_buses,
            is_transformer & ~unlisted,
            ~is_transformer & ~unlisted,
        )


def common_fields(view: View) -> Fields:
    """Of lines and transformers. The three windings of one go by its three buses."""
    net = view.net
    ends = view.numbers[[net.from_bus_rows, net.to_bus_rows]]
    places = list(map(tuple, np.sort(ends.T).tolist()))
    for legs in net.three_winding_rows[(ends[1, net.three_winding_rows] == 0).all(axis=1)].tolist():
        places[legs[0]], places[legs[1]], places[legs[2]] = (
            tuple(sorted(ends[0, legs])),
            (-1, legs[1]),
            (-1, legs[2]),
        )
    ratings = net.branch[:, [col.RATE_A, col.RATE_B, col.RATE_C]].T
    return {
        **{"I": ends[0], "J": ends[1], "ID": np.array(filled_identifiers(places, net.circuit_ids), object)},
        **{"NAME": np.array(net.branch_names, object), "STAT": (net.branch[:, col.BR_STATUS] > 0) * 1.0},
        **dict(zip(("RATE1", "RATE2", "RATE3"), np.nan_to_num(ratings, posinf=0), strict=True)),
    }


def _line_fields(view: View) -> Fields:
    """A line with no resistance is a closed switch up to THRSHZ. Each stays on its side of that rule."""
    r, x = view.net.branch[:, [col.BR_R, col.BR_X]].T
    is_tie = (r == 0) & (abs(x) <= view.field("tie_reactances", "branch"))
    is_small = abs(x) <= view.threshold
    return {
        **common_fields(view),
        "R": np.where((r == 0) & is_small & ~is_tie, _LEAST_RESISTANCE, r),
        "X": np.where(is_tie & (~is_small | (x == 0)), view.threshold, x),
        "B": view.net.branch[:, col.BR_B],
        **dict(zip(("GI", "BI", "GJ", "BJ"), view.field("branch_shunts", "branch", 4).T, strict=True)),
    }


def write_lines(draft: Draft, kinds: Kinds) -> None:
    now = _line_fields(draft.now)
    was = now if draft.old is draft.net else _line_fields(draft.was)
    draft.require_short("branch", now["ID"])
    is_switch = kinds.is_line & np.isin(np.arange(len(kinds.is_line)), kinds.switches)
    is_switch &= ~np.any([now[name] for name in ("B", "GI", "BI", "GJ", "BJ")], axis=0)
    is_switch &= draft.net.branch[:, col.BR_R] == 0
    gone = np.setdiff1d(np.flatnonzero(list(map(bool, draft.old.line_groups))), draft.former["branch"])
    if len(gone) and draft.raw["multi-section line"]:
        what = f"branch {gone[0]} is removed, but it is a section of line {draft.old.line_groups[gone[0]]}"
        unmodelled("sections", what, "the records of multi-section lines are left out")
        draft.keep("multi-section line", np.zeros(len(draft.raw["multi-section line"]), bool))
    for kind, before, wanted in (
        ("branch", kinds.lines, kinds.is_line & ~is_switch),
        ("switching device", kinds.switches, is_switch),
    ):
        rows = draft.settle(kind, "branch", before, wanted)
        places, former = np.arange(len(rows)), draft.former["branch"][rows]
        draft.put_changes(kind, places, rows, former, now, was)
        owners = draft.now.field("bus_owners", "bus")[draft.net.from_bus_rows[rows]].clip(min=1)
        draft.put(kind, places, {"O1": owners}, former < 0)
        if draft.source_version == 36:  # which has bypassed branches, and ratings in sets
            draft.put(kind, places, {name: now[name][rows] for name in ("R", "X", "RATE1", "RATE2", "RATE3")})
