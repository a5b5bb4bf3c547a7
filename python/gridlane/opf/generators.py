"""Distributed generators from a user's table."""

import numpy as np

from gridlane._base.types import Floats
from gridlane._base.unmodelled import Ignore, ignoring, unmodelled
from gridlane.io.tables import Table, TableSource, read_table
from gridlane.network.model import Network, require_network

_BUS = "bus", "node", "bus_id"
_COST = "cost_per_mwh", "cost"
_LABELS = "name", "id", "type", "note", "notes", "comment"
_POWERS = ("p_mw", "p_min_mw", "p_max_mw"), ("q_mvar", "q_min_mvar", "q_max_mvar")


def _output_and_limits(table: Table, names: tuple[str, str, str]) -> list[Floats]:
    output, low, high = (
        table.quantity(name, missing=True) if table.find_quantity(name) else np.full(len(table), np.nan)
        for name in names
    )
    if (low > high).any():
        raise table.error(int((low > high).argmax()), names[1], "is above the unit's maximum")
    output = np.fmin(np.fmax(np.nan_to_num(output), low), high)
    return [output, np.fmin(low, output), np.fmax(high, output)]


def add_generators(net: Network, source: TableSource, *, ignore: Ignore = ()) -> Network:
    """A network with one more generator per row of a CSV file, a workbook or a DataFrame.

    The columns are `bus` and any of the keywords of `Network.with_generators`, with the same meaning.
    Other units are converted, as in `p_max_kw` or "Cost (ct/kWh)".
    """
    require_network(net)
    with ignoring(ignore):
        return _with_table(net, source)


def _with_table(net: Network, source: TableSource) -> Network:
    table = read_table(source, expect=(*_BUS, *_COST, *_LABELS, *_POWERS[0], *_POWERS[1]))
    buses = table.integers(*_BUS)
    if (unknown := ~np.isin(buses, net.bus_ids)).any():
        raise table.error(int(unknown.argmax()), table.column(*_BUS), f"is not a bus of {net.name}")
    powers = {table.find_quantity(name) for names in _POWERS for name in names}
    if not any(powers):
        table.column("p_max_mw", "p_mw")
    cost = table.quantity(*_COST) if table.find_quantity(*_COST) else np.zeros(len(table))
    if net.gencost is None and cost.any():
        unmodelled(
            "gencost",
            f"{table.source} has costs, but {net.name} has none (see --substation-cost)",
            otherwise="its own generators cost nothing",
        )
    (p, p_min, p_max), (q, q_min, q_max) = (_output_and_limits(table, names) for names in _POWERS)
    table.refuse_unread(*_LABELS)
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
