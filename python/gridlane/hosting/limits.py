"""The limits that added generation must keep, and those that a scenario breaks without it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gridlane._types import Bools, Floats, Ints
from gridlane.flow import Batch
from gridlane.injection import WORSE_LOADING, WORSE_PU, upper_edge
from gridlane.limits import ALLOWANCE, broken_limits
from gridlane.network import Network
from gridlane.quantities import branch_name, ratings_mva

KINDS = ("none", "high voltage", "low voltage", "rating", "collapse", "not solved")
"""The first five are in the order of the core's CapacityLimit."""
NONE, HIGH_VOLTAGE, LOW_VOLTAGE, RATING, COLLAPSE, NOT_SOLVED = range(len(KINDS))


class Limits(NamedTuple):
    vm_pu: Floats
    """(2, buses)"""
    loading: float


class Edges(NamedTuple):
    """Limits that the scenarios keep without added generation. Each has a row per scenario."""

    vm_min_pu: Floats
    vm_max_pu: Floats
    rating_pu: Floats


def edges(limits: Limits, base: Batch) -> Edges:
    loading = upper_edge(base.loading, limits.loading, WORSE_LOADING)
    return Edges(
        -upper_edge(-base.vm_pu, -limits.vm_pu[0], WORSE_PU),
        upper_edge(base.vm_pu, limits.vm_pu[1], WORSE_PU),
        loading * ratings_mva(base.network) / base.network.base_mva,
    )


class Extremes:
    """Of every bus and branch over the scenarios, without added generation."""

    def __init__(self, net: Network) -> None:
        self.network = net
        # One array: the highest voltages, the lowest negated, and the loadings.
        self.worst = np.full(2 * len(net.bus) + len(net.branch), np.nan)
        self.scenario = np.zeros(len(self.worst), np.int64)

    def include(self, base: Batch, first_scenario: int) -> None:
        values = np.hstack([base.vm_pu, -base.vm_pu, base.loading])
        worst = np.fmax.reduce(values, axis=0)
        new = (worst > self.worst) | np.isnan(self.worst)
        self.worst[new], self.scenario[new] = (
            worst[new],
            first_scenario + (values == worst).argmax(axis=0)[new],
        )

    @property
    def vm_pu(self) -> Floats:
        """(2, buses)"""
        buses = len(self.network.bus)
        return np.array([-self.worst[buses : 2 * buses], self.worst[:buses]])

    @property
    def loading(self) -> Floats:
        return self.worst[2 * len(self.network.bus) :]

    def broken(self, limits: Limits) -> list[str]:
        """In words."""
        net, (low, high) = self.network, limits.vm_pu
        sentences = broken_limits(net, vm_pu=self.vm_pu, vm_min_pu=low, vm_max_pu=high).sentences()
        over = self.loading > limits.loading + ALLOWANCE
        if limits.loading == 1:
            sentences += broken_limits(net, loading=self.loading).sentences()
        elif over.any():
            worst = np.nanargmax(self.loading)
            sentences.append(
                f"overload: {over.sum():,} of the branches carry over {limits.loading:.0%} of their rating; "
                f"the worst is {branch_name(net, worst)}, at {self.loading[worst]:.1%}"
            )
        return sentences

    def worst_broken(self, limits: Limits, among: Bools) -> tuple[int, int, int] | None:
        """The kind, row and scenario of the limit that is broken most at or between these buses."""
        net, buses = self.network, len(self.network.bus)
        excess = (
            self.worst - np.r_[limits.vm_pu[1], -limits.vm_pu[0], np.full(len(net.branch), limits.loading)]
        )
        broken: Ints = np.flatnonzero((excess > ALLOWANCE) & np.r_[among, among, among[net.from_bus_rows]])
        if not len(broken):
            return None
        worst = int(broken[(excess[broken] / np.where(broken < 2 * buses, WORSE_PU, WORSE_LOADING)).argmax()])
        part = min(worst // buses, 2)
        return (HIGH_VOLTAGE, LOW_VOLTAGE, RATING)[part], worst - part * buses, int(self.scenario[worst])
