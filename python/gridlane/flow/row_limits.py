"""The limits that the rows of a batch break."""

from __future__ import annotations

from copy import deepcopy
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._types import Bools, Complexes, Floats, Ints
from gridlane.limits import ALLOWANCE, breach_words
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.quantities import Summaries

if TYPE_CHECKING:
    from numpy.typing import NDArray

_CHUNK_VALUES = 1 << 20


class TightestBuses(NamedTuple):
    """Per scenario: the buses that are furthest below and above their own limits, if any is."""

    low_row: Ints
    low_vm_pu: Floats
    high_row: Ints
    high_vm_pu: Floats
    unknown: Bools
    """A bus other than these may break its limit, which only the voltages could tell."""


def _judged_limits(net: Network) -> tuple[Floats, Floats]:
    """VMIN and VMAX, except where a reference holds a voltage between them, as in many feeders."""
    low, high = net.bus[:, col.VMIN].copy(), net.bus[:, col.VMAX].copy()
    units = np.flatnonzero(net.gen_in_service & np.isin(net.gen_bus_rows, net._engine.references()))
    buses, held = net.gen_bus_rows[units], net.gen[units, col.VG]
    within = buses[(low[buses] - ALLOWANCE <= held) & (held <= high[buses] + ALLOWANCE)]
    low[within], high[within] = np.nan, np.nan
    return low, high


def extremes_suffice(net: Network) -> bool:
    """Whether all buses have the same limits, so that the lowest and the highest voltage tell everything."""
    return not any(np.fmax.reduce(limits) > np.fmin.reduce(limits) for limits in _judged_limits(net))


def tightest_buses(net: Network, summaries: Summaries, voltage: Complexes | None) -> TightestBuses:
    low, high = net.bus[:, col.VMIN], net.bus[:, col.VMAX]
    judged_low, judged_high = _judged_limits(net)
    may_be_low = summaries.min_vm_pu < np.fmax.reduce(judged_low) - ALLOWANCE
    may_be_high = summaries.max_vm_pu > np.fmin.reduce(judged_high) + ALLOWANCE
    extremes = summaries.min_vm_row, summaries.min_vm_pu, summaries.max_vm_row, summaries.max_vm_pu
    if voltage is None:
        is_low = summaries.min_vm_pu < low[summaries.min_vm_row] - ALLOWANCE
        is_high = summaries.max_vm_pu > high[summaries.max_vm_row] + ALLOWANCE
        return TightestBuses(*extremes, (may_be_low & ~is_low) | (may_be_high & ~is_high))
    low_row, low_vm, high_row, high_vm = deepcopy(extremes)
    doubtful, chunk = np.flatnonzero(may_be_low | may_be_high), max(_CHUNK_VALUES // len(net.bus), 1)
    for rows in (doubtful[first : first + chunk] for first in range(0, len(doubtful), chunk)):
        vm = np.abs(voltage[rows])
        for excess, bus, value in (low - vm, low_row, low_vm), (vm - high, high_row, high_vm):
            bus[rows] = np.nan_to_num(excess, nan=-np.inf).argmax(1)
            value[rows] = vm[np.arange(len(rows)), bus[rows]]
    return TightestBuses(low_row, low_vm, high_row, high_vm, np.zeros(len(low_row), bool))


class RowLimits:
    """The worst breach of each kind of limit in each scenario."""

    def __init__(self, net: Network, summaries: Summaries, buses: TightestBuses) -> None:
        self._net, self._unknown = net, buses.unknown
        low, high = net.bus[buses.low_row, col.VMIN], net.bus[buses.high_row, col.VMAX]
        self._kinds = {
            "overload": (summaries.worst_branch, summaries.max_loading, np.ones(len(low)), 1),
            "undervoltage": (buses.low_row, buses.low_vm_pu, low, -1),
            "overvoltage": (buses.high_row, buses.high_vm_pu, high, 1),
        }
        self._excess = {
            kind: side * (values - limits) for kind, (_, values, limits, side) in self._kinds.items()
        }

    def column(self) -> NDArray[np.object_]:
        """Per scenario, in words: 'overload, undervoltage'."""
        flags = {kind: excess > ALLOWANCE for kind, excess in self._excess.items()}
        flags["voltages not judged"] = self._unknown
        words = [
            ", ".join(k for bit, k in enumerate(flags) if code >> bit & 1) for code in range(2 ** len(flags))
        ]
        return np.array(words, object)[sum(flag << bit for bit, flag in enumerate(flags.values()))]

    def sentences(self) -> list[str]:
        sentences = []
        for kind, (elements, values, limits, _) in self._kinds.items():
            if count := np.count_nonzero(self._excess[kind] > ALLOWANCE):
                row = np.nanargmax(self._excess[kind])
                worst = breach_words(self._net, kind, elements[row], values[row], limits[row])
                sentences.append(f"{kind}: in {_scenarios(count)}; the worst is {worst}, in row {row}")
        if count := np.count_nonzero(self._unknown):
            sentences.append(
                f"voltage limits may be broken in {_scenarios(count)}: the buses' limits differ, "
                'and only the extremes were kept; keep="voltages" tells'
            )
        return sentences

    def summary(self) -> dict[str, Any]:
        return {"broken_limits": self.sentences()}


def _scenarios(count: int | np.intp) -> str:
    return "1 scenario" if count == 1 else f"{count:,} scenarios"
