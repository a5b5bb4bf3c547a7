"""Is the network secure against single outages, and which limits do they break?"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridlane._base.status import Status
from gridlane._base.types import Bools, Ints
from gridlane._study.plotting import ORANGE, canvas
from gridlane.network.outages import every_branch, every_unit
from gridlane.outages import Contingencies, Outage
from gridlane.report.base_case import BaseCase
from gridlane.report.section import (
    TABLE_ROWS,
    Plot,
    Section,
    State,
    Table,
    amount,
    counted,
    location,
    per_unit,
    percent,
    series,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_ROWS, LIMITS_SHOWN = 1000, 15
_ALL_TRIED_BUSES = 12_000
_MOST_OUTAGE_VALUES = 2e8  # outages times buses, in a larger network
_MOST_BARS = 40
_SECURE = (
    "An outage is secure if it solves in AC, cuts off no load, breaks no limit, and makes no broken limit "
    "clearly worse."
)


class Kind(NamedTuple):
    """The words for one kind of limit."""

    name: str
    element: str
    verb: str
    unit: str


KINDS = {
    "overload": Kind("overload", "branch", "is loaded to", "%"),
    "undervoltage": Kind("undervoltage", "bus", "falls to", "p.u."),
    "overvoltage": Kind("overvoltage", "bus", "rises to", "p.u."),
    "drop": Kind("voltage drop", "bus", "falls by", "p.u."),
    "rise": Kind("voltage rise", "bus", "rises by", "p.u."),
    "active limit": Kind("MW range", "generator", "must give", "MW"),
    "reactive limit": Kind("Mvar range", "generator", "must give", "Mvar"),
    "interface": Kind("interface flow", "interface", "carries", "MW"),
}


class Selection(NamedTuple):
    """The outages to try."""

    outages: Sequence[Outage]
    description: str
    untried: int = 0


def given_outages(outages: Sequence[Outage]) -> Selection:
    return Selection(outages, "The outages are those of the given list.")


def single_outages(base: BaseCase, *, every: bool) -> Selection:
    """Each branch, three-winding transformer and unit; in a very large network, those that carry the most."""
    net, flow = base.network, base.flow
    outages = [*map(Outage, every_branch(net)), *(Outage((), rows) for rows in every_unit(net))]
    description = "Each branch, three-winding transformer and generator is taken out alone."
    most = int(_MOST_OUTAGE_VALUES / len(net.bus))
    if every or len(net.bus) <= _ALL_TRIED_BUSES or len(outages) <= most:
        return Selection(outages, description)
    carried, given = np.hypot(flow.p_from_mw, flow.q_from_mvar), np.hypot(flow.gen_p_mw, flow.gen_q_mvar)
    mva = np.array([max([*carried[list(each.branches)], *given[list(each.generators)]]) for each in outages])
    description = (
        f"Only the {most:,} branches and generators that carry the most power were taken out, each alone. "
        "--all-outages tries every one."
    )
    chosen = np.sort(np.argsort(-mva, kind="stable")[:most])
    return Selection([outages[k] for k in chosen], description, len(outages) - most)


class Outcomes(NamedTuple):
    """Why outages are not secure. Each is counted once, under the first of these that holds."""

    not_applied: Bools
    unsolved: Bools
    violating: Bools
    cutting: Bools


_OUTCOME_WORDS = (
    ("could not be applied", "could not be applied"),
    ("has no solution", "have no solution"),
    ("breaks or worsens a limit", "break or worsen a limit"),
    ("cuts off load", "cut off load"),
)


def outcomes_of(n1: Contingencies) -> Outcomes:
    not_applied = np.array([bool(outage.fault) for outage in n1.outages], np.bool_)
    # With its last source out, a network has lost all its load: that is a plain outcome, not a failure.
    unsolved = ~n1.converged & ~not_applied & (n1.status != Status.NO_SOURCE)
    violating = n1.converged & n1.violating
    return Outcomes(not_applied, unsolved, violating, ~n1.secure & ~(not_applied | unsolved | violating))


def outage_section(base: BaseCase, selection: Selection, n1: Contingencies) -> Section:
    found, limits, tried = outcomes_of(n1), n1.by_element, counted(len(n1), "outage")
    untried = counted(selection.untried, "lighter outage was", "lighter outages were")
    gap, said_gap = (f"{untried} not tried", f" {untried} not tried.") if selection.untried else ("", "")
    notes = [f"{selection.description} {_SECURE}"]
    if base.network.slack_weights is None and (limits["outages"][limits["kind"] == "active limit"] > 0).any():
        notes.append(
            "The reference bus alone makes up for lost generation. With --distributed-slack --p-limits, all "
            "generators share it within their limits."
        )
    tables = [
        _limit_table(n1, limits),
        _cause_table(n1, found.not_applied, "Outages that could not be applied", rows=None),
        _cause_table(n1, found.unsolved, "Outages with no solution", rows=MOST_ROWS),
        _lost_load_table(n1),
    ]
    if n1.secure.all():
        holds = f"all {tried}{' tried' * bool(gap)} are secure" if len(n1) > 1 else "the one outage is secure"
        finding = f"Of {tried}, every one is secure.{said_gap}"
        state: State = "caution" if gap else "good"
        tables.append(_heaviest_table(n1))
        return Section(state, finding, n1, notes, tables, [Plot(n1.plot)], gap=gap, assurance=holds)

    only_cuts = bool((n1.secure | found.cutting).all())
    counts, worry = _tally(n1, found)
    usual = ", as is usual in a radial network" if only_cuts and not base.loops else ""
    finding = f"Of {tried}, {counts}{usual}. {_worst(n1, limits)}".strip() + said_gap
    plot = Plot(partial(_plot_lost_load, n1)) if only_cuts else Plot(n1.plot)
    return Section(
        "caution" if only_cuts else "trouble",
        finding,
        n1,
        notes,
        tables,
        [plot],
        worry,
        gap,
        leads=not only_cuts,
    )


def _tally(n1: Contingencies, found: Outcomes) -> tuple[str, str]:
    """How many outages have each outcome; and the shorter clause for the report's first sentence."""
    kinds = [
        counted(mask.sum(), *words) for mask, words in zip(found, _OUTCOME_WORDS, strict=True) if mask.any()
    ]
    counts = series(kinds)
    if both := np.count_nonzero(found.violating & (n1.lost_load_mw > 0)):
        counts += (
            f"; {counted(both, 'that breaks a limit also cuts', 'that break a limit also cut')} off load"
        )
    insecure, tried = np.count_nonzero(~n1.secure), counted(len(n1), "outage")
    if len(kinds) == 1 and not found.violating.any():
        share = f"all {tried}" if insecure == len(n1) > 1 else f"{insecure:,} of {tried}"
        return counts, f"{share} {kinds[0].partition(' ')[2]}"
    not_applied = f" ({kinds[0]})" if found.not_applied.any() else ""
    return counts, f"{insecure:,} of {tried} {'is' if insecure == 1 else 'are'} not secure{not_applied}"


def _worst(n1: Contingencies, limits: pd.DataFrame) -> str:
    """The worst limit of the network, and of a generator; or else the most load that is cut off."""
    caused = limits[limits["outages"] > 0]
    sentences, named = [], None
    for of_units in (False, True):
        for each in caused[(caused["kind"] == "active limit") == of_units].head(1).itertuples():
            cause = (
                "the same outage" if each.row == named else f"the loss of {_the(outage_name(n1, each.row))}"
            )
            value, limit = figure(each.kind, each.value, each.limit), figure(each.kind, each.limit)
            effect = f"{_the(each.label)} {KINDS[each.kind].verb} {value} (limit {limit})"
            sentences.append(f"After {cause}, {effect}.")
            named = each.row
    if sentences:
        return " ".join(sentences)
    if not len(rows := _by_lost_load(n1)):
        return ""
    lost = amount(n1.lost_load_mw[rows[0]])
    return f"The loss of {_the(outage_name(n1, rows[0]))} cuts off the most, {lost} MW."


def _the(label: str) -> str:
    return f"the {label}" if label.startswith("generator at") else label


def figure(kind: str, value: float, limit: float = np.inf) -> str:
    """A value of this kind of limit, with its unit."""
    if not np.isfinite(value):
        return "-"
    if (unit := KINDS[kind].unit) == "%":
        return percent(value, limit)
    return f"{per_unit(abs(value), abs(limit)) if unit == 'p.u.' else amount(round(value, 3))}\u00a0{unit}"


def outage_name(n1: Contingencies, row: int) -> str:
    return n1.outages[row].label(n1.network) if row >= 0 else "none: broken when intact"


def _limit_table(n1: Contingencies, limits: pd.DataFrame) -> Table:
    rows = [
        {
            "Element": each.label,
            "Limit broken": KINDS[each.kind].name,
            "Worst outage": outage_name(n1, each.row if each.outages else -1),
            **location(each.base_kv, each.area),
            "Intact": "" if each.kind in ("drop", "rise") else figure(each.kind, each.base_value, each.limit),
            "Worst": figure(each.kind, each.value, each.limit),
            "Limit": figure(each.kind, each.limit),
            "Outages": f"{each.outages:,}",
        }
        for each in limits.head(MOST_ROWS).itertuples()
    ]
    return Table(first_of("Broken limits, the worst first", len(rows), len(limits)), rows, 3, LIMITS_SHOWN)


def first_of(caption: str, listed: int, total: int) -> str:
    return f"{caption} ({total:,})" if listed == total else f"{caption} (the first {listed:,} of {total:,})"


def _cause_table(n1: Contingencies, which: Bools, caption: str, rows: int | None) -> Table:
    cells = [
        {"Outage": outage_name(n1, row), "Cause": n1.consequence(row)}
        for row in np.flatnonzero(which)[:rows].tolist()
    ]
    return Table(first_of(caption, len(cells), int(which.sum())), cells, 2, TABLE_ROWS)


def _by_lost_load(n1: Contingencies) -> Ints:
    return np.argsort(-n1.lost_load_mw, kind="stable")[: np.count_nonzero(n1.lost_load_mw > 0)]


def _lost_load_table(n1: Contingencies) -> Table:
    order = _by_lost_load(n1)
    rows = [
        {"Outage": outage_name(n1, row), "Load lost, MW": amount(n1.lost_load_mw[row])}
        for row in order[:MOST_ROWS].tolist()
    ]
    return Table(first_of("Outages that cut off load", len(rows), len(order)), rows, 1, TABLE_ROWS)


def _heaviest_table(n1: Contingencies) -> Table:
    rows = [
        {
            "Outage": outage_name(n1, row),
            "Lowest voltage, p.u.": per_unit(n1.min_vm_pu[row]),
            "Heaviest loading": percent(n1.max_loading[row]).strip("-"),
        }
        for row in n1.ranking[:TABLE_ROWS].tolist()
    ]
    return Table("The outages that load the network most", rows)


def _plot_lost_load(n1: Contingencies, ax: Axes) -> None:
    canvas(ax, title="", xlabel="Outage", ylabel="Load cut off (MW)")
    rows = _by_lost_load(n1)[:_MOST_BARS].tolist()
    ax.bar(range(len(rows)), n1.lost_load_mw[rows], color=ORANGE)
    labels = [outage_name(n1, row).removeprefix("branch ")[:24] for row in rows]
    ax.set_xticks(range(len(rows)), labels, rotation=60, ha="right", fontsize=8, parse_math=False)
