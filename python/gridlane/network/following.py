"""What must follow when an edit adds, removes, reorders or renumbers the rows of a network's tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from gridlane._base.errors import InputError, listed
from gridlane._base.types import Floats, Ints
from gridlane._base.unmodelled import unmodelled
from gridlane.network import columns as col
from gridlane.network.constraints import BY_VARIABLE, with_moved_columns
from gridlane.network.fields import FIELDS, Element, Numbers, Texts
from gridlane.network.matching import Match
from gridlane.network.validation import BusLookup, matrix, row_text

# The cell arrays of a case that have an entry per row, with the entry of a new row.
_CELLS = {"gen": {"gentype": "unknown", "genfuel": "unknown", "gen_name": ""}, "branch": {"branch_name": ""}}
_Take = Callable[[Ints], Any]
"""From former rows, with -1 for a new one, to the entries of those rows."""


def _costs(costs: Floats, generators: int, rows: Ints) -> Floats:
    """A new generator has no cost yet: its row is NaN, or is left out at the end of the table."""
    unknown = np.r_[col.POLYNOMIAL, 0, 0, 1, np.full(costs.shape[1], np.nan)][: costs.shape[1]]
    blocks = [np.vstack([block, unknown])[rows] for block in np.split(costs, len(costs) // generators)]
    return (
        np.vstack(blocks) if len(blocks) > 1 else blocks[0][: np.flatnonzero(rows >= 0).max(initial=-1) + 1]
    )


def _cells(cells: Any, blank: str, rows: Ints) -> tuple[Any, ...]:
    new = (blank,) * len(cells[0]) if isinstance(cells[0], tuple) else blank
    return tuple(cells[row] if row >= 0 else new for row in rows.tolist())


def _followers(net: Any, element: Element) -> Iterator[tuple[str, _Take]]:
    """The fields and the extra fields that have an entry per row of this table."""
    count = len(getattr(net, element))
    for item in FIELDS:
        if item.element == element and isinstance(item, Numbers | Texts):
            yield item.name, partial(item.taken, getattr(net, item.name))
    if element == "gen" and net.gencost is not None and len(net.gencost) in (count, 2 * count):
        yield "gencost", partial(_costs, net.gencost, count)
    for key, blank in _CELLS.get(element, {}).items():
        if isinstance(cells := net.extra_fields.get(key), tuple | list) and len(cells) == count > 0:
            yield key, partial(_cells, cells, blank)


def _interfaces(interfaces: Any, branches: int, rows: Ints) -> Any:
    """`mpc.if.map` counts branches from 1, with the direction in the sign."""
    if not isinstance(interfaces, Mapping) or np.size(interfaces.get("map", ())) < 2:
        return interfaces
    members = matrix("if.map", interfaces["map"]).copy()
    now = np.zeros(branches + 1)
    now[rows + 1] = np.arange(1, len(rows) + 1)
    known = np.flatnonzero(np.isin(abs(members[:, -1]), np.arange(1, branches + 1)))
    signed = members[known, -1]
    members[known, -1] = np.sign(signed) * now[abs(signed).astype(int)]
    return {**interfaces, "map": members[members[:, -1] != 0]}


def _refuse_doubts(element: Element, old: Floats, match: Match, followers: dict[str, _Take]) -> None:
    def differs(take: _Take, rows: list[int]) -> bool:
        first, *others = (take(np.array([row])) for row in rows)
        return not all(np.array_equal(first, other) for other in others)

    for rows in match.doubts:
        if names := [name for name, take in followers.items() if differs(take, rows)]:
            which = " and ".join(row_text(element, old, row) for row in rows if row >= 0)
            raise InputError(
                f"the new {element} table does not show which row is which, of {which}, so "
                f"{listed(names, 9)} cannot follow. Give those too, or edit in steps: change rows in place, "
                "then add or remove others; `without` switches off one of several parallel rows"
            )


def _renumbered(fields: dict[str, Any], old: Floats, new: Floats, former: Ints) -> dict[str, Any]:
    """Those of `fields` that name buses by number, for the new bus table."""
    now, lookup = np.full(len(old), np.nan), BusLookup(old)
    now[former[former >= 0]] = new[former >= 0, col.BUS_I]

    def numbers(name: str, *columns: int) -> Floats | None:
        """With NaN for a bus that is gone."""
        if fields.get(name) is None or np.size(fields[name]) <= max(columns):
            return None
        table = np.array(fields[name], float, ndmin=2)
        rows, unknown = lookup.find(table[:, columns])
        table[:, columns] = np.where(unknown, table[:, columns], now[rows])
        return table

    changed: dict[str, Any] = {}
    locked = 0
    if (table := numbers("regulation", col.REGULATED_BUS)) is not None:
        before = fields["regulation"][:, col.REGULATED_BUS, None]
        changed["regulation"] = np.where(np.isnan(table) | (before == 0), fields["regulation"], table)
    if (table := numbers("branch_controls", col.HELD_BUS)) is not None:
        gone = np.isnan(table[:, col.HELD_BUS]) & (table[:, col.CONTROL] == col.ON_VOLTAGE)
        changed["branch_controls"], locked = np.nan_to_num(table) * ~gone[:, None], int(gone.sum())
    if (table := numbers("switched_shunts", col.SHUNT_BUS, col.HELD_BUS)) is not None:
        table = table[~np.isnan(table[:, col.SHUNT_BUS])]
        gone = np.isnan(table[:, col.HELD_BUS])
        changed["switched_shunts"], locked = table[~gone], locked + int(gone.sum())
    if (table := numbers("bus_devices", col.DEVICE_BUS)) is not None and "bus_device_ids" in fields:
        kept = np.flatnonzero(~np.isnan(table[:, col.DEVICE_BUS]))
        changed["bus_devices"] = table[kept]
        changed["bus_device_ids"] = tuple(fields["bus_device_ids"][row] for row in kept)
    if (table := numbers("dcline", col.DC_F_BUS, col.DC_T_BUS)) is not None:
        if np.isnan(table[:, : col.DC_T_BUS + 1]).any():
            raise InputError(
                "this edit removes a bus of a DC line: give extra_fields with another dcline too"
            )
        changed["dcline"] = table
    if locked:
        unmodelled("controls", f"this edit removes the bus that {locked} taps or shunts hold", "locked")
    return changed


def with_followers(net: Any, changes: dict[str, Any], moves: dict[Element, Match]) -> dict[str, Any]:
    """`changes`, and the new values of the fields that follow the moved rows and are not among them."""
    extras = dict(changes.get("extra_fields", net.extra_fields))
    kept_extras = {key: value for key, value in extras.items() if value is net.extra_fields.get(key)}
    fields = {name: value for name, value in net._arguments().items() if name not in changes}
    kept = kept_extras | fields
    by_row_number = {"bus": BY_VARIABLE, "gen": BY_VARIABLE, "branch": ("if",)}
    for element, match in moves.items():
        followers = {name: take for name, take in _followers(net, element) if name in kept}
        numbered: dict[str, _Take] = {key: np.asarray for key in by_row_number[element] if key in kept}
        _refuse_doubts(element, getattr(net, element), match, followers | numbered)
        kept |= {name: take(match.rows) for name, take in followers.items()}

    rows = {element: match.rows for element, match in moves.items()}
    for key in kept.keys() & BY_VARIABLE if rows.keys() - {"branch"} else ():
        kept[key] = with_moved_columns(key, kept[key], len(net.bus), len(net.gen), rows)
    if "if" in kept and "branch" in rows:
        kept["if"] = _interfaces(kept["if"], len(net.branch), rows["branch"])
    if "bus" in changes and not np.array_equal(changes["bus"][: len(net.bus), col.BUS_I], net.bus_ids):
        kept |= _renumbered(kept, net.bus, changes["bus"], rows.get("bus", np.arange(len(net.bus))))
    if "source_file" in kept and net.source_file is not None:
        kept["source_file"] = net.source_file.following(rows)
    extras |= {key: kept[key] for key in kept_extras.keys() - fields.keys()}
    return {name: kept[name] for name in fields} | changes | {"extra_fields": extras}
