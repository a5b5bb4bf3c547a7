"""Outages seen from the limits that they break, and how that differs between two networks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane._study.criteria import ALLOWANCE
from gridlane.network.equipment import directory_of
from gridlane.network.identifiers import plain
from gridlane.outages.effects import OutageEffects
from gridlane.outages.limits import AFTER_OUTAGE, CHANGE, SCALE
from gridlane.outages.violations import (
    ACTIVE_LIMIT,
    DROP,
    ELEMENTS,
    INTERFACE,
    KINDS,
    OVERLOAD,
    OVERVOLTAGE,
    RISE,
    UNDERVOLTAGE,
    Judged,
)

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

_UNTRIED = -2
_SIDES = np.array([-1, 1])
_KIND_BY_SIDE = np.array(
    [[UNDERVOLTAGE, OVERVOLTAGE], *([kind] * 2 for kind in (OVERLOAD, ACTIVE_LIMIT, INTERFACE))]
)


class Extremes(NamedTuple):
    """A line per row of `CoreCriteria.limits`. All but the first have a low and a high column."""

    base: Floats
    value: Floats
    row: Ints
    """The outage that gives the value; -1 if none moves it that way."""
    past_limit: Ints
    past_change: Ints


def merged_extremes(parts: Sequence[Extremes], firsts: Sequence[int]) -> Extremes:
    """Of consecutive lists of outages, which begin at these rows."""
    values = np.array([part.value for part in parts])
    rows = np.array(
        [np.where(part.row < 0, -1, part.row + first) for part, first in zip(parts, firsts, strict=True)]
    )
    furthest = (values * _SIDES).argmax(axis=0)[None]
    return Extremes(
        parts[0].base,
        np.take_along_axis(values, furthest, 0)[0],
        np.take_along_axis(rows, furthest, 0)[0],
        np.sum([part.past_limit for part in parts], axis=0),
        np.sum([part.past_change for part in parts], axis=0),
    )


class Standings:
    """Where every limit stands after its worst outage, whether it is broken or not."""

    def __init__(
        self, judged: Judged, found: Extremes, records: NDArray[np.void], names: NDArray[np.object_]
    ) -> None:
        import pandas as pd

        self.judged, self.outage_names, self._records = judged, np.append(names, ""), records
        self.base_is_solved = bool(np.isfinite(found.base).any())
        limits, first_rows = judged.criteria.limits, judged.criteria.first_rows
        block = first_rows.searchsorted(np.arange(len(limits)), "right") - 1
        element, base = (np.arange(len(limits)) - first_rows[block])[:, None], found.base[:, None]
        value = np.where(found.row < 0, base, found.value)
        limit, scale, allowance = (
            limits[:, AFTER_OUTAGE : AFTER_OUTAGE + 2],
            limits[:, [SCALE]],
            limits[:, [SCALE + 1]],
        )
        # Of the generators, the base case lists those that take up the imbalance, and only they are judged.
        slack = records["element"][(records["scenario"] < 0) & (records["kind"] == ACTIVE_LIMIT)]
        is_judged = (_KIND_BY_SIDE[block] != ACTIVE_LIMIT) | np.isin(element, slack) | (found.past_limit > 0)
        is_old = is_judged & (_SIDES * (base - limit) > allowance)

        def frame(**columns: Any) -> pd.DataFrame:
            columns |= {"element": element, "side": _SIDES, "row": found.row}
            columns["severity"] = _SIDES * (columns["value"] - columns["limit"]) / scale
            has_limit = np.isfinite(columns["limit"])
            return pd.DataFrame(
                {name: np.broadcast_to(own, value.shape)[has_limit] for name, own in columns.items()}
            )

        self.all = pd.concat(
            [
                frame(
                    kind=_KIND_BY_SIDE[block],
                    base_value=base,
                    value=value,
                    limit=limit,
                    new=~is_old,
                    outages=found.past_limit,
                ),
                frame(
                    kind=np.array([DROP, RISE]),
                    base_value=0.0,
                    value=value - base,
                    limit=limits[:, CHANGE : CHANGE + 2],
                    new=True,
                    outages=found.past_change,
                ),
            ],
            ignore_index=True,
        )
        self.all["broken"] = ~self.all["new"] | (self.all["outages"] > 0)

    def table(self, lines: pd.DataFrame) -> pd.DataFrame:
        """These lines of `all`, as users see them."""
        import pandas as pd

        kinds, rows = lines["kind"].to_numpy(), lines["element"].to_numpy()
        columns = {
            "kind": KINDS[kinds],
            "element": self.judged.numbers(kinds, rows),
            "label": np.array(
                [self.judged.name(ELEMENTS[kind], row) for kind, row in zip(kinds, rows, strict=True)], object
            ),
            **{name: lines[name].to_numpy() for name in ("base_value", "value", "limit")},
            "outage": self.outage_names[lines["row"].to_numpy()],
            **{name: lines[name].to_numpy() for name in ("outages", "row", "new", "severity")},
            **self.judged.places(kinds, rows),
        }
        return pd.DataFrame(columns)

    def broken(self) -> pd.DataFrame:
        return self.table(
            self.all[self.all["broken"]].sort_values("severity", ascending=False, kind="stable")
        )

    def outages_breaking(self, line: int) -> Ints:
        """Of this line of `all`: the rows of its worst outage, and of the others that list it."""
        kind, element, worst = (self.all[name].iat[line] for name in ("kind", "element", "row"))
        records = self._records
        rows = np.append(
            records["scenario"][(records["kind"] == kind) & (records["element"] == element)], worst
        )
        return np.asarray(rows[rows >= 0])

    @cached_property
    def element_keys(self) -> dict[str, list[Hashable]]:
        """Per row of each table: what names it in any network."""
        names = {
            "bus": self.judged.net.bus_ids.tolist(),
            "branch": self._branch_keys(),
            "generator": self._unit_keys(),
            "interface": [plain(interface.name) for interface in self.judged.criteria.interfaces],
        }
        return {element: _numbered(keys) for element, keys in names.items()}

    def keys(self) -> list[Hashable]:
        """Per line of `all`: what names its limit in any network."""
        lines = self.all[["kind", "side", "element"]].to_numpy().tolist()
        return [(kind, side, self.element_keys[ELEMENTS[kind]][row]) for kind, side, row in lines]

    def _branch_keys(self) -> list[Any]:
        """A star point's number is the reader's choice, so a winding goes by its transformer and its bus."""
        net = self.judged.net
        keys: dict[int, Hashable] = {}
        added = set() if net.auxiliary_buses is None else set(net.bus_ids[net.auxiliary_buses != 0].tolist())
        for buses, circuit, rows in directory_of(net).circuits:
            whole = tuple(sorted(set(buses) - added)), plain(circuit)
            keys |= {row: (whole, len(rows) == 3 and bus) for row, bus in zip(rows, buses, strict=False)}
        return [keys[row] for row in range(len(net.branch))]

    def _unit_keys(self) -> list[Any]:
        net = self.judged.net
        machines = {unit.rows[0]: (unit.buses, plain(unit.identifier)) for unit in directory_of(net).units}
        return [machines.get(row, origin) for row, origin in enumerate(net.gen_origins)]


def _numbered(keys: list[Any]) -> list[Hashable]:
    """With how often each has come before, as a file may repeat a circuit."""
    seen: Counter[Hashable] = Counter()
    numbered: list[Hashable] = []
    for key in keys:
        numbered.append((key, seen[key]))
        seen[key] += 1
    return numbered


def outage_fates(after: OutageEffects, before: OutageEffects, now: Standings, then: Standings) -> Ints:
    """Per outage of `before`: whether its values in `after` can show a cure, as -1.

    If not, its row there, where it has lost its solution or begins to shed load; or else _UNTRIED, where it
    is not in the list although its equipment is still in service.
    """

    def identities(study: OutageEffects, standings: Standings) -> list[frozenset[Hashable]]:
        branches, units = standings.element_keys["branch"], standings.element_keys["generator"]
        return [
            frozenset(
                [
                    *(branches[k] for k in one.branches),
                    *(units[g] for g in one.generators),
                    *one.at_buses,
                    *one.changes,
                ]
            )
            for one in study.outages
        ]

    twins: dict[Hashable, int] = {name: row for row, name in enumerate(after.outages.names) if name}
    twins |= {identity: row for row, identity in enumerate(identities(after, now))}
    net, keys = after.network, now.element_keys
    kept = {
        *compress(keys["branch"], net.branch_in_service),
        *compress(keys["generator"], net.gen_in_service),
    }
    fates = np.full(len(before.outages), -1)
    for row, identity in enumerate(identities(before, then)):
        twin = twins.get(before.outages[row].name, twins.get(identity))
        if twin is None:
            fates[row] = _UNTRIED if identity <= kept else -1
        elif not after.converged[twin] or after.lost_load_mw[twin] > 0 >= before.lost_load_mw[row]:
            fates[row] = twin
    return fates


def compared(after: Standings, before: Standings, fates: Ints) -> pd.DataFrame:
    import pandas as pd

    keys = after.keys(), before.keys()
    pairs = zip(keys, (after, before), strict=True)
    broken = list(
        dict.fromkeys(own[line] for own, study in pairs for line in np.flatnonzero(study.all["broken"]))
    )

    def lines_of(study: Standings, own: list[Hashable]) -> pd.DataFrame:
        """A line for each of `broken`; NaN where the study has no such limit."""
        places = {key: place for place, key in enumerate(own)}
        known = {line: places[key] for line, key in enumerate(broken) if key in places}
        lines = study.all.iloc[list(known.values())]
        table = study.table(lines).assign(broken=lines["broken"].to_numpy(float))
        return table.set_axis(pd.Index(list(known), np.int64)).reindex(range(len(broken)))

    now, then = lines_of(after, keys[0]), lines_of(before, keys[1])
    places_before = {key: place for place, key in enumerate(keys[1])}
    growth = now["severity"] - then["severity"]
    changes = {
        "new": then["broken"] != 1,
        "cured": now["broken"] != 1,
        "worse": growth > ALLOWANCE,
        "better": growth < -ALLOWANCE,
    }
    change = np.select(list(changes.values()), list(changes), "")
    for line in np.flatnonzero(np.isin(change, ("cured", "better"))):
        own = fates[before.outages_breaking(places_before[broken[line]])]
        if (own >= 0).any() or not after.base_is_solved:
            change[line], row = "worse", own.max(initial=-1)
            now.loc[line, ["value", "row", "outage"]] = np.nan, row, after.outage_names[row]
        elif (own == _UNTRIED).any():
            change[line] = ""
    either = now.where(now["kind"].notna(), then, axis=0)
    table = pd.DataFrame(
        {
            "kind": either["kind"],
            "element": either["element"].astype(np.int64),
            "label": either["label"],
            "change": change.astype(object),
            **{
                f"{name}{when}": study[name]
                for name in ("value", "limit")
                for when, study in (("_before", then), ("", now))
            },
            "outage_before": then["outage"].fillna(""),
            "outage": now["outage"].fillna(""),
            "row_before": then["row"].fillna(-1).astype(np.int64),
            "row": now["row"].fillna(-1).astype(np.int64),
            **{name: either[name] for name in ("base_kv", "area")},
        }
    )
    rank = pd.Series(change).map({"new": 0, "worse": 1, "better": 2, "cured": 3}).to_numpy(float)
    order = np.lexsort([-np.fmax(now["severity"], then["severity"]).to_numpy(float), rank])
    return table.iloc[order[: np.count_nonzero(change != "")]].reset_index(drop=True)
