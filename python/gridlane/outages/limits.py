"""Criteria as the core takes them: one table, with a row for each value that it judges."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.criteria import (
    ALLOWANCE,
    POWER_ALLOWANCE_PU,
    WORSE_LOADING,
    WORSE_PU,
    Criteria,
    Interface,
)
from gridlane.network import Network

INTACT, AFTER_OUTAGE, CHANGE, SCALE = 0, 2, 4, 6
"""Columns of `CoreCriteria.limits`. Each of the first three is a lower limit, followed by the upper one."""

# Of a unit's size. Every change of the losses moves all units that share the slack by some kW, and many of
# those stand at their PMAX.
_LEAST_SHARED_MOVE = 0.001


class CoreCriteria(NamedTuple):
    limits: Floats
    """A row per bus, then per branch, generator and interface. After the limits stand the excess that has a
    severity of 1, the allowance, and the least change that counts."""
    first_rows: Ints
    """Where the buses, branches, generators and interfaces begin in `limits`."""
    buses: Bools
    intact_mva: Floats
    rating_mva: Floats
    interfaces: tuple[Interface, ...]
    clearly_worse: float = WORSE_LOADING


_BY_DEFAULT: WeakKeyDictionary[Network, CoreCriteria] = WeakKeyDictionary()


def core_criteria(net: Network, criteria: Criteria | None) -> CoreCriteria:
    if criteria is not None:
        return _tabulated(net, criteria)
    # Making the table would be a fifth of a small N-1.
    return _BY_DEFAULT.get(net) or _BY_DEFAULT.setdefault(net, _tabulated(net, Criteria()))


def _tabulated(net: Network, criteria: Criteria) -> CoreCriteria:
    intact, after = criteria.intact(net), criteria.after_outage(net)
    none, change, mw_allowance = (
        (-np.inf, np.inf),
        after.min_change_loading,
        POWER_ALLOWANCE_PU * net.base_mva,
    )

    def rows(count: int, *columns: Any) -> Floats:
        return np.column_stack([np.broadcast_to(column, count) for column in columns])

    def of_mw(before: Any, later: Any, least: Any = 0) -> Floats:
        """The size of a generator or an interface is its larger limit."""
        size = np.where(np.isfinite(later), np.abs(later), 0).max(axis=0)
        size = np.where(size > 0, size, net.base_mva)
        return rows(len(size), *before, *later, *none, size, mw_allowance, np.maximum(change, least) * size)

    shares_slack = net.slack_weights is not None and net.slack_weights > 0
    voltages = intact.vm_min_pu, intact.vm_max_pu, after.vm_min_pu, after.vm_max_pu
    deviations = -np.asarray(after.max_drop_pu), after.max_rise_pu
    blocks = [
        rows(len(net.bus), *voltages, *deviations, WORSE_PU / WORSE_LOADING, ALLOWANCE, after.min_change_pu),
        rows(len(net.branch), -np.inf, 1, -np.inf, after.max_loading, *none, 1, ALLOWANCE, change),
        of_mw(intact.gen_p_mw, after.gen_p_mw, _LEAST_SHARED_MOVE * shares_slack),
        of_mw(np.outer([-1, 1], intact.interface_mw), np.outer([-1, 1], after.interface_mw)),
    ]
    first_rows = np.cumsum([0, *map(len, blocks[:-1])])
    return CoreCriteria(
        np.vstack(blocks), first_rows, after.buses, intact.rating_mva, after.rating_mva, criteria.interfaces
    )
