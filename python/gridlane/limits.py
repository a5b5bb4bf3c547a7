"""Which limits a solution breaks, in the words that every summary uses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridlane._types import Floats, Ints
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.quantities import branch_name, bus_name, generator_name

ALLOWANCE = 1e-6
"""In p.u. A set-point that equals its limit breaks nothing; outage/violations.cpp has the same."""
_POWER_ALLOWANCE_PU = 1e-5  # an output carries the mismatch of every bus


class _Words(NamedTuple):
    one: str
    many: str
    figure: str


_WORDS = {
    "overload": _Words("branch is above its rating", "branches are above their ratings", "{:.1%}"),
    "undervoltage": _Words("bus is below its limit", "buses are below their limits", "{:.4f} p.u."),
    "overvoltage": _Words("bus is above its limit", "buses are above their limits", "{:.4f} p.u."),
    "active limit": _Words(
        "generator is outside its range", "generators are outside their ranges", "{:,.5g} MW"
    ),
    "reactive limit": _Words(
        "generator is outside its range", "generators are outside their ranges", "{:,.5g} MVAr"
    ),
}


class Breach(NamedTuple):
    """The elements that break one kind of limit, the worst first."""

    rows: Ints
    values: Floats
    limits: Floats


@dataclass(frozen=True, eq=False)
class BrokenLimits:
    """True if any limit is broken."""

    network: Network
    kinds: dict[str, Breach]
    """Those that occur, of "overload", "undervoltage", "overvoltage", "active limit" and "reactive limit"."""

    def __bool__(self) -> bool:
        return bool(self.kinds)

    def sentences(self) -> list[str]:
        """'overload: 2 branches are above their ratings; the worst is branch 3 (2-4), at 163.0%'."""
        return [self._sentence(kind, breach) for kind, breach in self.kinds.items()]

    def lines(self) -> list[str]:
        """For a result's `__str__`."""
        return [f"  {sentence}" for sentence in self.sentences()]

    def summary(self) -> dict[str, Any]:
        """For a result's `summary()`."""
        return {"broken_limits": self.sentences()}

    def _sentence(self, kind: str, breach: Breach) -> str:
        words, count = _WORDS[kind], len(breach.rows)
        worst = breach_words(self.network, kind, breach.rows[0], breach.values[0], breach.limits[0])
        return (
            f"{kind}: "
            + (f"1 {words.one}: " if count == 1 else f"{count:,} {words.many}; the worst is ")
            + worst
        )


def breach_words(net: Network, kind: str, row: int, value: float, limit: float) -> str:
    """'bus 8, at 1.0900 p.u. against 1.06'."""
    name = branch_name if kind == "overload" else bus_name if "voltage" in kind else generator_name
    words = f"{name(net, row)}, at {_WORDS[kind].figure.format(value)}"
    return words if kind == "overload" else f"{words} against {limit:,.5g}"


def broken_limits(
    net: Network,
    *,
    vm_pu: Floats | None = None,
    loading: Floats | None = None,
    gen_p_mw: Floats | None = None,
    gen_q_mvar: Floats | None = None,
    vm_min_pu: Floats | float | None = None,
    vm_max_pu: Floats | float | None = None,
) -> BrokenLimits:
    """Judge what is given against the network's limits, or against other voltage limits. NaN breaks none.

    `vm_pu` and `loading` may have a row per scenario, or the two rows of a band: the extremes count.
    """
    return BrokenLimits(
        net,
        {
            kind: breach
            for kind, breach in _breaches(net, vm_pu, loading, gen_p_mw, gen_q_mvar, vm_min_pu, vm_max_pu)
            if len(breach.rows)
        },
    )


def _breaches(
    net: Network, vm_pu: Any, loading: Any, gen_p_mw: Any, gen_q_mvar: Any, vm_min_pu: Any, vm_max_pu: Any
) -> Iterator[tuple[str, Breach]]:
    if loading is not None:
        yield "overload", _outside(_extreme(np.fmax, loading), -np.inf, 1.0, ALLOWANCE)
    if vm_pu is not None:
        low = net.bus[:, col.VMIN] if vm_min_pu is None else vm_min_pu
        high = net.bus[:, col.VMAX] if vm_max_pu is None else vm_max_pu
        yield "undervoltage", _outside(_extreme(np.fmin, vm_pu), low, np.inf, ALLOWANCE)
        yield "overvoltage", _outside(_extreme(np.fmax, vm_pu), -np.inf, high, ALLOWANCE)
    running = net.gen_in_service & (net._engine.islands()[net.gen_bus_rows] >= 0)
    for kind, output, columns in (
        ("active limit", gen_p_mw, [col.PMIN, col.PMAX]),
        ("reactive limit", gen_q_mvar, [col.QMIN, col.QMAX]),
    ):
        if output is not None:
            ends = net.gen[:, columns]
            allowance = _POWER_ALLOWANCE_PU * net.base_mva
            yield kind, _outside(np.where(running, output, np.nan), ends.min(1), ends.max(1), allowance)


def _extreme(pick: np.ufunc, values: Floats) -> Floats:
    return values if values.ndim == 1 else pick.reduce(values, axis=0, initial=np.nan)


def _outside(values: Floats, low: Any, high: Any, allowance: float) -> Breach:
    limits = np.where(values < low, low, high)
    rows = np.flatnonzero((values < low - allowance) | (values > high + allowance))
    rows = rows[np.argsort(-abs(values[rows] - limits[rows]), kind="stable")]
    return Breach(rows, values[rows], limits[rows])
