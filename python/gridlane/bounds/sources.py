"""Half-widths by bus, from a table of sources or from a share of the network's own power."""

from __future__ import annotations

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Floats, Ints
from gridlane._study.access import engine_of
from gridlane.io.tables import Table, TableSource, read_table
from gridlane.network import Network

HalfWidths = dict[int, float]

_BUS = ("bus", "bus_id", "bus_i", "node")
# Beside a column that says it is an error, p_mw is the forecast.
_P = ("half_width_mw", "error_mw", "p_mw")
_Q = ("half_width_mvar", "error_mvar", "q_mvar")


def _by_bus(buses: Ints, widths: Floats) -> HalfWidths:
    """Independent errors at one bus add up."""
    distinct, which = np.unique(buses, return_inverse=True)
    return dict(zip(distinct.tolist(), np.bincount(which, widths).tolist(), strict=True))


def added(*parts: HalfWidths) -> HalfWidths:
    return {bus: sum(part.get(bus, 0) for part in parts) for bus in sorted(set().union(*parts))}


def read_sources(source: TableSource, net: Network) -> tuple[HalfWidths, HalfWidths]:
    """In MW and in MVAr, from the columns `bus` and `p_mw` or `q_mvar`, in any unit of power."""
    table = read_table(source, expect=_BUS + _P + _Q)
    buses = table.integers(*_BUS)
    headings = [table.find_quantity(*names) for names in (_P, _Q)]
    if not any(headings):
        table.column(*_P, *_Q)  # refuses, naming the columns that would do
    if (unknown := ~np.isin(buses, net.bus_ids)).any():
        raise table.error(int(unknown.argmax()), table.column(*_BUS), f"is not a bus of {net.name}")
    widths = _by_bus(buses, _half_widths(table, _P)), _by_bus(buses, _half_widths(table, _Q))
    table.refuse_unread(*_P, *_Q)
    return widths


def _half_widths(table: Table, names: tuple[str, ...]) -> Floats:
    """An empty cell is refused: to take it for zero would make the network look safer."""
    if (heading := table.find_quantity(*names)) is None:
        return np.zeros(len(table))
    widths = table.quantity(*names)
    if (widths < 0).any():
        raise table.error(int((widths < 0).argmax()), heading, "is a negative half-width")
    return widths


def share_of_generation(net: Network, share: float) -> HalfWidths:
    """Of each running generator's MW, except at a reference that balances the rest alone."""
    buses = net.bus_ids[net.gen_bus_rows]
    chosen = net.gen_in_service & (net.gen_p_mw != 0)
    if net.slack_weights is None:
        chosen &= ~np.isin(net.gen_bus_rows, engine_of(net).references())
    if not chosen.any():
        raise InputError(f"{net.name} has no generation except at its reference; list the sources in a file")
    return _by_bus(buses[chosen], share * np.abs(net.gen_p_mw[chosen]))


def share_of_load(net: Network, share: float) -> tuple[HalfWidths, HalfWidths]:
    return _by_bus(net.bus_ids, share * abs(net.load_p_mw)), _by_bus(
        net.bus_ids, share * abs(net.load_q_mvar)
    )
