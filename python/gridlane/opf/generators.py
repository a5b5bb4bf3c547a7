"""Distributed generators from a user's table."""

import numpy as np

from gridlane._arguments import listed
from gridlane._types import Floats
from gridlane.errors import InputError, warn
from gridlane.io.tables import Table, TableSource, read_table
from gridlane.network.model import Network, require_network

_BUS = "bus", "node", "bus_id"
_COST = "cost_per_mwh", "cost"
_LABELS = "name", "id", "type", "note", "notes", "comment"
_UNITS = {"p": {"mw": 1, "kw": 1e-3}, "q": {"mvar": 1, "kvar": 1e-3}}
_ENDINGS = "", "_min", "_max"
_KNOWN = (
    *(*_BUS, *_COST, *_LABELS),
    *(
        f"{letter}{ending}_{unit}"
        for letter, units in _UNITS.items()
        for ending in _ENDINGS
        for unit in units
    ),
)


def _power(table: Table, letter: str, ending: str) -> tuple[str | None, Floats]:
    """A column's heading, and its values in MW or MVAr with NaN for what is not given."""
    found = {
        name: factor
        for unit, factor in _UNITS[letter].items()
        if (name := table.find(f"{letter}{ending}_{unit}"))
    }
    if len(found) > 1:
        raise InputError(f"{table.source} has both {' and '.join(map(repr, found))}; keep one")
    for name, factor in found.items():
        return name, table.numbers(name, missing=True) * factor
    return None, np.full(len(table), np.nan)


def _output_and_limits(table: Table, letter: str) -> list[Floats]:
    (_, output), (low_name, low), (_, high) = (_power(table, letter, ending) for ending in _ENDINGS)
    if low_name and (low > high).any():
        raise table.error(int((low > high).argmax()), low_name, "is above the unit's maximum")
    output = np.fmin(np.fmax(np.nan_to_num(output), low), high)
    return [output, np.fmin(low, output), np.fmax(high, output)]


def add_generators(net: Network, source: TableSource) -> Network:
    """A network with one more generator per row of a CSV file, a workbook or a DataFrame.

    The columns are `bus` and any of the keywords of `Network.with_generators`, with the same meaning.
    Powers may be in kW and kvar instead, as in `p_max_kw`.
    """
    require_network(net)
    table = read_table(source, expect=_KNOWN)
    buses = table.integers(*_BUS)
    if (unknown := ~np.isin(buses, net.bus_ids)).any():
        raise table.error(int(unknown.argmax()), table.column(*_BUS), f"is not a bus of {net.name}")
    if not any(_power(table, letter, ending)[0] for letter in _UNITS for ending in _ENDINGS):
        table.column("p_max_mw", "p_mw")
    used = set(map(table.find, _KNOWN))
    if ignored := [repr(heading) for heading in table.columns if heading not in used]:
        warn(
            f"{table.source}: column {listed(ignored)} is ignored; the columns that are read are bus, p_mw, "
            "p_min_mw, p_max_mw, q_mvar, q_min_mvar, q_max_mvar and cost_per_mwh"
        )
    cost = table.numbers(*_COST) if table.find(*_COST) else np.zeros(len(table))
    if net.gencost is None and cost.any():
        warn(f"{net.name} has no costs, so its own generators cost nothing beside those of {table.source}")
    (p, p_min, p_max), (q, q_min, q_max) = (_output_and_limits(table, letter) for letter in _UNITS)
    return net.with_generators(
        buses,
        p_mw=p,
        p_min_mw=p_min,
        p_max_mw=p_max,
        q_mvar=q,
        q_min_mvar=q_min,
        q_max_mvar=q_max,
        cost_per_mwh=cost,
    )
