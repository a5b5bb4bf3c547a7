"""Quantities after outages, as linear functions of the dispatch before them.

An outage leaves as they were the units' scheduled P, the voltage set-points, and the Q of the units that hold
no voltage. Those are the controls, and every limit after an outage is linearised in them.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridlane import _core
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.access import settings_of
from gridlane.network import columns as col
from gridlane.opf.problem.grid import Grid
from gridlane.outages import Contingencies


class Quantity(IntEnum):
    """As in the core."""

    HEAVIER_END = 0
    LIGHTER_END = 1
    MAGNITUDE = 2
    UNIT_OUTPUT = 3
    FROM_POWER = 4
    TO_POWER = 5


class Terms(NamedTuple):
    """Each is Re(conj(weight) quantity) after an outage, in p.u."""

    outage: Ints
    """Its row in the analysis at which they are linearised."""
    quantity: Ints
    element: Ints
    weight: Complexes
    total: Ints
    """The sum that it is a part of."""


class Linearised(NamedTuple):
    """Per sum of terms. NaN where the outage has no solution."""

    values: Floats
    slopes: Floats
    """(sums, controls)."""
    at_to_end: Bools


@dataclass(frozen=True)
class Controls:
    """Rows in the network, and all their columns among the unknowns of the problem."""

    set_points: Ints
    active: Ints
    reactive: Ints
    columns: Ints

    @classmethod
    def of(cls, grid: Grid, other_buses: Bools) -> Controls:
        """The magnitudes at `other_buses` count too. Outputs that cannot move do not."""
        net, gens, buses = grid.net, grid.generators, grid.buses.rows
        fixed_q = net.bus[net.gen_bus_rows, col.BUS_TYPE] == col.PQ
        if net.gen_roles is not None:
            fixed_q |= net.gen_roles == col.FIXED_INJECTION
        held = other_buses.copy()
        held[grid.set_point_buses[gens.rows[~fixed_q[gens.rows]]]] = True
        magnitudes = np.flatnonzero(held[buses] & (not grid.dc))
        active = np.flatnonzero(gens.p.low < gens.p.high)
        reactive = np.flatnonzero((gens.q.low < gens.q.high) & fixed_q[gens.rows])
        first_p = 2 * len(buses)
        columns = np.r_[len(buses) + magnitudes, first_p + active, first_p + len(gens.rows) + reactive]
        return cls(buses[magnitudes], gens.rows[active], gens.rows[reactive], columns)

    def _gradients(self, after: Contingencies, terms: Terms, threads: int, *, by_injection: bool) -> Any:
        assert after.voltage is not None
        options = after.options
        return _core.opf.outage_gradients(
            options.engine(after.outages.ready(after.network)),
            after.outages,
            after.voltage,
            settings_of(after),
            *terms[:4],
            self.set_points,
            self.active,
            self.reactive,
            dc=after.model == "dc",
            p_limits=options.p_limits,
            by_injection=by_injection,
            threads=threads,
        )

    def linearise(self, after: Contingencies, terms: Terms, sums: int, threads: int) -> Linearised:
        """`after` must have kept its voltages, and the terms must be in the order of its outages."""
        found, count = self._gradients(after, terms, threads, by_injection=False), len(terms.total)
        adding = sparse.csc_array((np.ones(count), terms.total, np.arange(count + 1)), shape=(sums, count))
        values = (found.values * terms.weight.conj()).real
        return Linearised(adding @ values, adding @ found.by_control, adding @ found.at_to_end > 0)

    def by_load(self, after: Contingencies, terms: Terms, threads: int) -> Complexes:
        """The gradient of the sum of all the terms by each bus's active (real part) and reactive load."""
        return np.asarray(-self._gradients(after, terms, threads, by_injection=True).by_injection.sum(axis=0))
