"""The chosen feeders as one radial network.

Feeders that share nodes form more loops, or fewer, than they have open points. With all substations taken as
one root, the network is radial exactly when its closed lines are a spanning tree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from gridlane._base.types import Bools, Ints
from gridlane.flow import power_flow
from gridlane.network import Network
from gridlane.planning.area import Area
from gridlane.planning.building import Built, Terms
from gridlane.planning.candidates import Candidate
from gridlane.planning.operation import Demand, line_network, operate, peak_demand

_LEAST_GAIN = 1e-6


def combine(area: Area, feeders: list[Candidate], open_corridors: list[int], terms: Terms) -> Built:
    """Join the feeders, which come best first. A shared corridor gets the larger conductor."""
    limits = terms.limits
    conductor_in = np.full(len(area.length_km), -1)
    for feeder in sorted(feeders, key=lambda feeder: area.ampacity_a[feeder.conductor]):
        conductor_in[feeder.route.corridors] = feeder.conductor
    corridors = np.flatnonzero(conductor_in >= 0)
    conductors, ends = conductor_in[corridors], area.corridor_ends[corridors]

    nodes = np.unique(ends)
    rooted = np.r_[feeders[0].route.nodes[0], nodes[~area.is_substation[nodes]]]
    bus_of = np.zeros(len(area.nodes), np.int64)
    bus_of[rooted] = np.arange(len(rooted))
    mesh = _Mesh(line_network(area, rooted, bus_of[ends], corridors, conductors, limits))
    demand = Demand(*map(np.vstack, zip(terms.demand, peak_demand(area), strict=True)))

    def excess_of(closed: Bools) -> float:
        return operate(mesh.switched(closed), rooted, demand, terms.threads).excess(limits, voltage_weight=1)

    closed = mesh.make_radial(corridors.searchsorted(open_corridors))
    # Branch exchange, for as long as a limit is broken and moving one open point helps.
    excess = excess_of(closed)
    while excess > 0:
        trials = mesh.exchanges(closed)
        excesses = [excess_of(trial) for trial in trials]
        if not min(excesses) < excess - min(_LEAST_GAIN, excess / 2):
            break
        closed, excess = trials[np.argmin(excesses)], min(excesses)

    return Built(area, terms, corridors, conductors, closed, np.ones(len(corridors), np.bool_), nodes)


class _Mesh(NamedTuple):
    """Every line closed, with the root at bus 0."""

    net: Network

    def switched(self, closed: Bools) -> Network:
        return self.net.without(branches=np.flatnonzero(~closed))

    def parents(self, closed: Bools) -> Ints:
        """Each bus's neighbour towards the root; negative for the root and for buses that are cut off."""
        ends = self.net.from_bus_rows[closed].astype(np.int32), self.net.to_bus_rows[closed].astype(np.int32)
        lines = sparse.csr_array((np.ones(closed.sum()), ends), shape=(len(self.net.bus),) * 2)
        return breadth_first_order(lines, 0, directed=False)[1]

    def try_to_open(self, closed: Bools, line: int) -> bool:
        """Open a closed line, unless that cuts off a bus."""
        if not closed[line]:
            return False
        closed[line] = False
        closed[line] = (self.parents(closed)[1:] < 0).any()
        return not closed[line]

    def make_radial(self, preferred: Ints) -> Bools:
        """Open the preferred lines, then one by one those that carry least at peak demand."""
        closed = np.ones(len(self.net.branch), bool)
        for line in preferred:
            self.try_to_open(closed, line)
        while closed.sum() >= len(self.net.bus):
            flow = power_flow(self.switched(closed))
            for line in np.hypot(flow.p_from_mw, flow.q_from_mvar).argsort(kind="stable"):
                if self.try_to_open(closed, line):
                    break
        return closed

    def exchanges(self, closed: Bools) -> list[Bools]:
        """Every tree that moves one open point along its loop."""
        parent, first, second = self.parents(closed), self.net.from_bus_rows, self.net.to_bus_rows
        child = np.where(parent[first] == second, first, second)
        feeding = {int(child[line]): int(line) for line in np.flatnonzero(closed)}

        def to_root(bus: int) -> set[int]:
            lines = set()
            while bus:
                lines.add(feeding[bus])
                bus = parent[bus]
            return lines

        trees = []
        for tie in np.flatnonzero(~closed):
            for line in sorted(to_root(first[tie]) ^ to_root(second[tie])):
                trees.append(closed.copy())
                trees[-1][tie], trees[-1][line] = True, False
        return trees
