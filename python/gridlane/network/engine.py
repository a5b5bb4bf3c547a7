"""A network's tables as the core reads them: with rows in place of bus numbers."""

from collections import Counter
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from gridlane import _core
from gridlane._base.types import Floats, Ints
from gridlane.network import columns as col
from gridlane.network.fields import Element
from gridlane.network.validation import frozen


def _column(values: Floats | None) -> Floats | None:
    return None if values is None else values[:, None]


@lru_cache(maxsize=8)
def numbered_devices(origins: tuple[str, ...], kinds: tuple[str, ...]) -> Ints:
    """Per generator: 0, or a number from 1 that the rows of one device of these kinds share."""
    devices = [origin for origin, rows in Counter(origins).items() if rows > 1 and origin.startswith(kinds)]
    numbers = {origin: number for number, origin in enumerate(devices, 1)}
    return frozen(np.array([numbers.get(origin, 0) for origin in origins], np.int64))


def switched_on(net: Any, spares: tuple[Ints, Ints]) -> dict[Element, Floats]:
    """`branch` and `gen` with these rows in service."""
    branch, gen = net.branch.copy(), net.gen.copy()
    branch[spares[0], col.BR_STATUS] = gen[spares[1], col.GEN_STATUS] = 1
    return {"branch": branch, "gen": gen}


def make_engine(net: Any, *, shunts_as_sources: bool, like: _core.Engine | None = None) -> _core.Engine:
    """`net` is a `NetworkData`. The ordering of `like` serves again if the branches join the same buses."""

    def with_rows(table: Floats | None, columns: list[int]) -> Floats | None:
        if table is None:
            return None
        table = table.copy()
        for column in columns:
            rows, unknown = net._lookup.find(table[:, column])
            table[:, column] = np.where(unknown, 0, rows)  # as in the row of a branch without a control
        return table

    regulation = with_rows(net.regulation, [col.REGULATED_BUS])
    if regulation is not None:
        local = net.regulation[:, col.REGULATED_BUS] == 0
        regulation[local, col.REGULATED_BUS] = net.gen_bus_rows[local]
    branch, gen = (net.branch, net.gen) if net._spares is None else switched_on(net, net._spares).values()
    spare_branches, spare_units = net._spares or (None, None)
    if net.tie_reactances is not None:
        branch = branch.copy()
        branch[(branch[:, col.BR_R] == 0) & (abs(branch[:, col.BR_X]) <= net.tie_reactances), col.BR_X] = 0
    devices = None
    if any(net.gen_origins):  # a series FACTS device also takes MW at one bus and gives them at another
        devices = numbered_devices(net.gen_origins, (*col.DC_LINES, "facts")).astype(float)
    tables = SimpleNamespace(
        base_mva=net.base_mva,
        bus=net.bus,
        load_shares=net.load_shares,
        branch_shunts=net.branch_shunts,
        reactive_shares=net.reactive_shares,
        slack_weights=_column(net.slack_weights),
        gen_roles=_column(net.gen_roles),
        current_ratings=_column(net.current_ratings),
        dc_lines=_column(devices),
        branch=branch,
        gen=gen,
        spare_branches=spare_branches,
        spare_units=spare_units,
        q_by_mw=net.source_tool == "psse",
        gen_bus=net.gen_bus_rows,
        from_bus=net.from_bus_rows,
        to_bus=net.to_bus_rows,
        regulation=regulation,
        branch_controls=with_rows(net.branch_controls, [col.HELD_BUS]),
        impedance_tables=net.impedance_tables,
        switched_shunts=with_rows(net.switched_shunts, [col.SHUNT_BUS, col.HELD_BUS]),
        shunts_as_sources=shunts_as_sources,
    )
    return _core.Engine(tables, like)
