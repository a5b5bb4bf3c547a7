"""A network's tables as the core reads them: with rows in place of bus numbers."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from gridlane import _core
from gridlane._types import Floats
from gridlane.network import columns as col
from gridlane.network.validation import BusLookup

_AS_THEY_ARE = "base_mva", "bus", "gen", "branch", "load_shares", "branch_shunts", "reactive_shares"
_AS_COLUMNS = "slack_weights", "gen_roles", "current_ratings"


def make_engine(net: Any, lookup: BusLookup, *, shunts_as_sources: bool) -> _core.Engine:
    """`net` is a `NetworkData`."""

    def with_rows(table: Floats | None, columns: list[int]) -> Floats | None:
        if table is None:
            return None
        table = table.copy()
        for column in columns:
            rows, unknown = lookup.find(table[:, column])
            table[:, column] = np.where(unknown, 0, rows)  # as in the row of a branch without a control
        return table

    regulation = with_rows(net.regulation, [col.REGULATED_BUS])
    if regulation is not None:
        local = net.regulation[:, col.REGULATED_BUS] == 0
        regulation[local, col.REGULATED_BUS] = net.gen_bus_rows[local]
    vectors = {name: getattr(net, name) for name in _AS_COLUMNS}
    tables = SimpleNamespace(
        **{name: getattr(net, name) for name in _AS_THEY_ARE},
        **{name: None if values is None else values[:, None] for name, values in vectors.items()},
        gen_bus=net.gen_bus_rows,
        from_bus=net.from_bus_rows,
        to_bus=net.to_bus_rows,
        regulation=regulation,
        branch_controls=with_rows(net.branch_controls, [col.HELD_BUS]),
        impedance_tables=net.impedance_tables,
        switched_shunts=with_rows(net.switched_shunts, [col.SHUNT_BUS, col.HELD_BUS]),
        shunts_as_sources=shunts_as_sources,
    )
    return _core.Engine(tables)
