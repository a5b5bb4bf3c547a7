"""What does a project change? The network with it, against the network without."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._study.criteria import WORSE_LOADING, WORSE_PU
from gridlane._study.plotting import BLUE, canvas
from gridlane._study.result import Result
from gridlane.network.equipment import element_label
from gridlane.outages import Contingencies
from gridlane.report.base_case import BaseCase
from gridlane.report.outages import KINDS, LIMITS_SHOWN, MOST_ROWS, figure, first_of, outage_name, outcomes_of
from gridlane.report.section import (
    TABLE_ROWS,
    Section,
    State,
    Table,
    amount,
    counted,
    location,
    percent,
    series,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CHANGES = "new", "worse", "better", "cured"
_SAME_LOAD_MW = 1e-3
_NAMES_AND_FIRST_CIRCUITS = re.compile(r""" '[^']*'| "[^"]*"| ckt 1\b|^(?:unit 1|generator) """)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    before: Contingencies
    """The outages of the network without the project."""
    limits: pd.DataFrame
    """What `compare` gives, less the slightest changes, and with the limits of the intact network."""
    outages: pd.DataFrame
    """Those that cut off more or less load, or lose or gain a solution: outage, change, before, after."""

    def summary(self) -> dict[str, Any]:
        limits = {change: int((self.limits["change"] == change).sum()) for change in _CHANGES}
        outages = {
            f"outages_{key}": int((self.outages["change"] == key).sum()) for key in ("worse", "better")
        }
        return {"against": self.before.network.name, **limits, **outages}

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"limits": self.limits, "outages": self.outages}

    def plot(self, ax: Axes | None = None) -> Figure:
        drawn, ax = canvas(ax, title=f"Against {self.before.network.name}", xlabel="Change", ylabel="Limits")
        ax.bar(_CHANGES, [self.summary()[change] for change in _CHANGES], color=BLUE)
        return drawn

    def __str__(self) -> str:
        counts = self.summary()
        deeds = [f"breaks {counted(counts['new'], 'new limit') if counts['new'] else 'no new limit'}"]
        verbs = {"worse": "worsens", "better": "eases", "cured": "cures"}
        deeds += [f"{verb} {counts[key]:,}" for key, verb in verbs.items() if counts[key]]
        deeds += [
            f"{verb} {counted(counts[key], 'outage')} with lost load or no solution"
            for key, verb in (("outages_worse", "adds or worsens"), ("outages_better", "helps"))
            if counts[key]
        ]
        return f"Against {counts['against']}, the project {series(deeds)}"


def comparison_section(
    bases: tuple[BaseCase, BaseCase], after: Contingencies, before: Contingencies
) -> Section:
    """`bases` holds the intact networks, with the project and without."""
    least_pu = max(WORSE_PU, after.criteria.min_change_pu)
    least_share = max(WORSE_LOADING, after.criteria.min_change_loading)
    limits = _with_intact_limits(_clear_changes(after.compare(before), least_pu, least_share), *bases)
    found = Comparison(before, limits, _changed_outages(after, before))
    secure = [f"{n1.secure.sum():,} of {len(n1):,}" for n1 in (after, before)]
    finding = f"{found}. With it, {secure[0]} outages are secure; without it, {secure[1]}."
    rows = [
        {
            "Change": each.change,
            "Element": each.label,
            "Limit broken": KINDS[each.kind].name,
            "Worst outage": outage_name(
                *((before, each.row_before) if each.change == "cured" else (after, each.row))
            ),
            **location(each.base_kv, each.area),
            "Without": figure(each.kind, each.value_before, each.limit_before),
            "With": figure(each.kind, each.value, each.limit),
            "Limit": figure(each.kind, each.limit if np.isfinite(each.limit) else each.limit_before),
        }
        for each in limits.head(MOST_ROWS).itertuples()
    ]
    outages = (
        found.outages.head(MOST_ROWS)
        .set_axis(["Outage", "Change", "Without", "With"], axis=1)
        .to_dict("records")
    )
    tables = [
        Table(first_of("Limits that the project changes", len(rows), len(limits)), rows, 4, LIMITS_SHOWN),
        Table(first_of("Outages that it changes", len(outages), len(found.outages)), outages, 4, TABLE_ROWS),
    ]
    note = (
        "Each value is the element's worst. A limit that is broken in both cases counts only if it "
        f"moves by {least_pu:g} p.u., or by {percent(least_share)} of its rating."
    )
    harmful = any(found.summary()[key] for key in ("new", "worse", "outages_worse"))
    state: State = "trouble" if harmful else "good"
    return Section(state, finding, found, [note], tables, opening=f"{found}; with it, ", leads=True)


def _clear_changes(limits: pd.DataFrame, least_pu: float, least_share: float) -> pd.DataFrame:
    """In a mesh, any project moves every flow a little."""
    unit = limits["kind"].map({kind: words.unit for kind, words in KINDS.items()})
    least = np.select(
        [unit == "p.u.", unit == "%"], [least_pu, least_share], least_share * limits["limit"].abs()
    )
    moved = ((limits["value"] - limits["limit"]) - (limits["value_before"] - limits["limit_before"])).abs()
    return limits[limits["change"].isin(["new", "cured"]) | (moved >= least)]


def _with_intact_limits(limits: pd.DataFrame, after: BaseCase, before: BaseCase) -> pd.DataFrame:
    """`compare` judges by the limits after an outage, and those of the intact network may be tighter."""
    import pandas as pd

    now, then = _broken(after), _broken(before)
    known = {(each.change, each.kind, _key(each.label)) for each in limits.itertuples()}
    more = [
        {"kind": key[0], "label": label, "change": change, f"value{when}": value, f"limit{when}": limit}
        for change, when, own, other in (("new", "", now, then), ("cured", "_before", then, now))
        for key, (label, value, limit) in own.items()
        if key not in other and (change, *key) not in known
    ]
    if more:
        limits = pd.concat([limits, pd.DataFrame(more).assign(row=-1, row_before=-1)])
    return limits.sort_values(
        "change", key=lambda column: column.map(_CHANGES.index), kind="stable", ignore_index=True
    )


def _broken(base: BaseCase) -> dict[tuple[str, str], tuple[str, float, float]]:
    found = {}
    for kind, breach in base.broken.kinds.items():
        for row, value, limit in zip(*(column.tolist() for column in breach), strict=True):
            label = element_label(base.network, KINDS[kind].element, row)
            found[kind, _key(label)] = label, value, limit
    return found


def _key(label: str) -> str:
    """What a label has in both networks. A line is circuit 1 only once a second one stands beside it."""
    return _NAMES_AND_FIRST_CIRCUITS.sub("", label)


def _changed_outages(after: Contingencies, before: Contingencies) -> pd.DataFrame:
    """An outage that only one of the networks has counts as harmless in the other."""
    import pandas as pd

    now, then, rows = _lost_mw(after), _lost_mw(before), []
    for key, (name, _) in (then | now).items():
        old, new = (own[key][1] if key in own else 0.0 for own in (then, now))
        if new != old and abs(new - old) > _SAME_LOAD_MW:
            words = (_loss_words(own[key][1]) if key in own else "no such outage" for own in (then, now))
            rows.append((name, "worse" if new > old else "better", *words))
    rows.sort(key=lambda row: row[1] == "better")
    return pd.DataFrame(rows, columns=["outage", "change", "before", "after"])


def _lost_mw(n1: Contingencies) -> dict[str, tuple[str, float]]:
    """Each applied outage's name, and the load that it cuts off: infinite if it has no solution."""
    found = outcomes_of(n1)
    lost = np.where(found.unsolved, np.inf, np.nan_to_num(n1.lost_load_mw)).tolist()
    names = {row: outage_name(n1, row) for row in np.flatnonzero(~found.not_applied).tolist()}
    return {n1.outages[row].name or _key(name): (name, lost[row]) for row, name in names.items()}


def _loss_words(lost_mw: float) -> str:
    if lost_mw == np.inf:
        return "no solution"
    return f"{amount(lost_mw)} MW cut off" if lost_mw else "no load cut off"
