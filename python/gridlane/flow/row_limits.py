"""The limits that the rows of a batch break."""

from __future__ import annotations

from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gridlane._base.types import Complexes, Floats, Ints
from gridlane._study.access import engine_of
from gridlane._study.criteria import Breach, BrokenLimits, breach, breaks, element_name, network_limits
from gridlane._study.outcomes import RowOutcomes
from gridlane._study.quantities import Summaries
from gridlane.network import Network
from gridlane.network import columns as col

if TYPE_CHECKING:
    from numpy.typing import NDArray

_CHUNK_VALUES = 1 << 20
_SUFFICING: WeakKeyDictionary[Network, dict[bool, bool]] = WeakKeyDictionary()


class TightestBuses(NamedTuple):
    """Per scenario: the buses that are furthest below and above their own limits, if any is."""

    low_row: Ints
    low_vm_pu: Floats
    high_row: Ints
    high_vm_pu: Floats


def extremes_suffice(net: Network, references_fixed: bool) -> bool:
    """Whether all buses have the same limits, so that the lowest and the highest voltage tell everything.

    A reference may have its own, as in many feeders, if it holds a voltage that breaks nobody's.
    """
    known = _SUFFICING.setdefault(net, {})  # finding out would be a third of a small batch
    if references_fixed not in known:
        known[references_fixed] = _have_one_band(net, references_fixed)
    return known[references_fixed]


def _have_one_band(net: Network, references_fixed: bool) -> bool:
    limits = network_limits(net)
    low, high = limits.vm_min_pu, limits.vm_max_pu
    others = np.ones(len(net.bus), np.bool_)
    if references_fixed:
        references = engine_of(net).references()
        references = references[net.bus[references, col.BUS_TYPE] == col.REF]
        set_points = net.gen[net.gen_in_service & np.isin(net.gen_bus_rows, references), col.VG]
        others[references] = breaks(set_points, low.max(), high.min()).any()
    return all(len(np.unique(ends[others])) <= 1 for ends in (low, high))


def tightest_buses(net: Network, summaries: Summaries, voltage: Complexes | None) -> TightestBuses:
    """`voltage` may be None where the extremes suffice."""
    extremes = summaries.min_vm_row, summaries.min_vm_pu, summaries.max_vm_row, summaries.max_vm_pu
    if voltage is None:
        return TightestBuses(*extremes)
    limits = network_limits(net)
    low, high = limits.vm_min_pu, limits.vm_max_pu
    low_row, low_vm, high_row, high_vm = deepcopy(extremes)
    doubtful = np.flatnonzero(breaks(low_vm, low=low.max()) | breaks(high_vm, high=high.min()))
    chunk = max(_CHUNK_VALUES // len(net.bus), 1)
    for rows in (doubtful[first : first + chunk] for first in range(0, len(doubtful), chunk)):
        vm = np.abs(voltage[rows])
        for excess, bus, value in (low - vm, low_row, low_vm), (vm - high, high_row, high_vm):
            bus[rows] = np.nan_to_num(excess, nan=-np.inf).argmax(1)
            value[rows] = vm[np.arange(len(rows)), bus[rows]]
    return TightestBuses(low_row, low_vm, high_row, high_vm)


class RowLimits:
    """The scenarios that break each kind of limit, and those with load that has no supply."""

    def __init__(self, batch: RowOutcomes, buses: TightestBuses, lost_load_mw: Floats) -> None:
        net, limits, units = batch.network, network_limits(batch.network), batch.p_excess_generator
        self._net, self._lost_load_mw = net, lost_load_mw
        # The core has judged the units, and gives the excess over the limit.
        excess = np.where(units >= 0, batch.p_excess_mw, np.nan)
        p_limit = np.where(excess > 0, net.gen[units, col.PMAX], net.gen[units, col.PMIN])
        self._kinds: dict[str, tuple[NDArray[np.integer], Breach]] = {
            "overload": (batch.worst_branch, breach(batch.max_loading, high=limits.max_loading)),
            "undervoltage": (buses.low_row, breach(buses.low_vm_pu, low=limits.vm_min_pu[buses.low_row])),
            "overvoltage": (buses.high_row, breach(buses.high_vm_pu, high=limits.vm_max_pu[buses.high_row])),
            "active limit": (units, breach(p_limit + excess, p_limit, p_limit)),
        }

    def column(self) -> NDArray[np.object_]:
        """Per scenario, in words: 'overload, undervoltage'."""
        column = np.full(len(self._lost_load_mw), "", object)
        broken = {kind: found.rows for kind, (_, found) in self._kinds.items()}
        for kind, rows in (broken | {"lost load": np.flatnonzero(self._lost_load_mw > 0)}).items():
            earlier = column[rows]
            column[rows] = np.where(earlier == "", kind, earlier + f", {kind}")
        return column

    def sentences(self) -> list[str]:
        sentences = []
        for kind, (elements, (rows, values, limits)) in self._kinds.items():
            if len(rows):
                found = Breach(elements[rows].astype(np.int64), values, limits)
                worst = BrokenLimits({kind: found}, partial(element_name, self._net)).worst(kind)
                sentences.append(
                    f"{kind}: in {_scenarios(len(rows))}; the worst is {worst}, in row {rows[0]}"
                )
        if count := np.count_nonzero(self._lost_load_mw > 0):
            row = np.nanargmax(self._lost_load_mw)
            sentences.append(
                f"lost load: in {_scenarios(count)}; the most is {self._lost_load_mw[row]:,.5g} MW "
                f"without supply, in row {row}"
            )
        return sentences


def _scenarios(count: int | np.intp) -> str:
    return "1 scenario" if count == 1 else f"{count:,} scenarios"
