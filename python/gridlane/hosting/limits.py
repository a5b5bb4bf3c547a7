"""The limits that the scenarios break without new generation."""

from __future__ import annotations

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.capacities import HIGH_VOLTAGE, LOW_VOLTAGE, RATING
from gridlane._study.criteria import WORSE_LOADING, WORSE_PU, Limits, breaks
from gridlane.flow import Batch
from gridlane.network import Network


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

    def worst_broken(self, limits: Limits, among: Bools) -> tuple[int, int, int] | None:
        """The kind, row and scenario of the limit that is broken most at or between these buses."""
        net, buses = self.network, len(self.network.bus)
        highest = np.r_[limits.vm_max_pu, -limits.vm_min_pu, np.full(len(net.branch), limits.max_loading)]
        excess = self.worst - highest
        broken: Ints = np.flatnonzero(
            breaks(self.worst, high=highest) & np.r_[among, among, among[net.from_bus_rows]]
        )
        if not len(broken):
            return None
        worst = int(broken[(excess[broken] / np.where(broken < 2 * buses, WORSE_PU, WORSE_LOADING)).argmax()])
        part = min(worst // buses, 2)
        return (HIGH_VOLTAGE, LOW_VOLTAGE, RATING)[part], worst - part * buses, int(self.scenario[worst])
