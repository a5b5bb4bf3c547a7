"""Limits after outages, as linear constraints on the dispatch before them.

A rating |S| <= r is held by cuts Re(conj(d) S) <= r along unit directions d, each of which is valid anywhere.
S itself is linearised anew at every dispatch, in what an outage leaves as it was: the generators' P, the Q of
those that hold no voltage, and the set-points of those that do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridlane import _core
from gridlane._types import Bools, Complexes, Floats, Ints
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.grid import Constraints, Range
from gridlane.opf.operation import Operation
from gridlane.outages import Contingencies

ELEMENT = "limit after an outage"
_NEGLIGIBLE = 1e-7  # a gradient below this is rounding


class Limit(NamedTuple):
    outage: int
    """Its row in the list."""
    kind: str
    """As in a contingency analysis: "overload", "undervoltage" or "overvoltage"."""
    element: int
    """The row of the branch or of the bus."""


class Cut(NamedTuple):
    limit: Limit
    bus: int
    """The row of the limit's bus, or of an end of its branch."""
    direction: complex
    """0 for that of the power itself."""


@dataclass(frozen=True)
class Linearised:
    """Cuts at a dispatch. They must be in the order of their outages."""

    cuts: list[Cut]
    after: Contingencies
    """With the voltages after those outages and no others."""
    outage_rows: Ints
    """For each cut, its outage's row in `after`."""
    threads: int

    def only(self, kept: Bools) -> Linearised:
        return replace(self, cuts=list(compress(self.cuts, kept)), outage_rows=self.outage_rows[kept])

    def _differentiated(self, at: Ints, buses: Ints) -> _core.opf.OutageGradients:
        cuts, after = [self.cuts[k] for k in at], self.after
        assert after.voltage is not None
        return _core.opf.outage_gradients(
            after._options.engine(after.network),
            outages=after.outages,
            voltages=after.voltage,
            settings=after._settings if after._options.moves_devices else None,
            outage=self.outage_rows[at],
            branch=np.array(
                [cut.limit.element if cut.limit.kind == "overload" else -1 for cut in cuts], np.int64
            ),
            bus=np.array([cut.bus for cut in cuts], np.int64),
            direction=np.array([cut.direction for cut in cuts], complex),
            buses=buses,
            dc=after.model == "dc",
            threads=self.threads,
        )

    @property
    def _sign(self) -> Floats:
        return np.array([-1.0 if cut.limit.kind == "undervoltage" else 1.0 for cut in self.cuts])

    def constraints(
        self, operation: Operation, allowed: Floats, prices: Floats
    ) -> tuple[Constraints, Complexes]:
        """Each cut's row, and its S or |V| now. A cut that cannot be linearised has an empty row and NaN."""
        grid, count = operation.grid, len(self.cuts)
        gens, buses = grid.generators, len(grid.buses.rows)
        sites, site = np.unique(gens.bus, return_inverse=True)
        found = self._differentiated(np.arange(count), grid.buses.rows[sites])
        by_p, by_q, by_v = np.nan_to_num(found.gradients).transpose(1, 0, 2) * self._sign[:, None]
        running = np.ones((len(self.after), len(grid.net.gen)), bool)
        for row, outage in enumerate(self.after.outages):
            running[row, list(outage.generators)] = False
        running = running[:, gens.rows][self.outage_rows]
        holds_q = grid.net.bus[grid.buses.rows[gens.bus], col.BUS_TYPE] == col.PQ
        dense = np.hstack(
            [by_v * (not grid.dc), by_p[:, site] * running, by_q[:, site] * (running & holds_q)]
        )
        rows, places = np.nonzero(np.abs(dense) > _NEGLIGIBLE)
        columns = np.r_[buses + sites, 2 * buses + np.arange(2 * len(site))][places]
        matrix = sparse.csr_array((dense[rows, places], (rows, columns)), shape=(count, grid.unknowns))

        direction = np.array([cut.direction for cut in self.cuts])
        now = self._sign * np.where(
            direction == 0, np.abs(found.values), (found.values * direction.conj()).real
        )
        high = self._sign * allowed
        constant = np.where(np.isnan(now), high - 1, now) - matrix @ operation.unknowns
        limits = Range(np.full(count, -np.inf), high)
        return Constraints(
            ELEMENT, np.arange(count), ("", ""), matrix, constant, limits, "", np.ones(count), prices
        ), found.values

    def load_prices(self, shadow_prices: Floats, buses: Ints) -> Complexes:
        """Load enters each cut too, as a negative injection; the balance equations' prices lack that part."""
        total, binding = np.zeros(len(buses), complex), np.flatnonzero(shadow_prices)
        for at in np.array_split(binding, 1 + len(binding) * len(buses) // 1_000_000):
            weights = (shadow_prices * self._sign)[at]
            by_p, by_q, _ = np.tensordot(weights, np.nan_to_num(self._differentiated(at, buses).gradients), 1)
            total -= by_p + 1j * by_q
        return total


def broken_limits(found: Contingencies) -> list[Limit]:
    """One for each row of its table of violations."""
    table = found.violations
    elements, at_bus = table["element"].to_numpy().copy(), (table["kind"] != "overload").to_numpy()
    elements[at_bus] = found.network.bus_rows(elements[at_bus])
    return list(map(Limit, table["row"].tolist(), table["kind"].tolist(), elements.tolist()))


def ends(net: Network, limit: Limit) -> tuple[int, ...]:
    """The rows of the buses at which it holds."""
    if limit.kind == "overload":
        return int(net.from_bus_rows[limit.element]), int(net.to_bus_rows[limit.element])
    return (limit.element,)
