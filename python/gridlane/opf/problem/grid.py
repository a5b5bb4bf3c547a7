"""The numbers that every method needs: the energised part of a network, in per unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridlane import _core
from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.access import engine_of
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.problem.forest import Forest

_CAPABILITY_COLUMNS = slice(10, 16)  # PC1, PC2, QC1MIN, QC1MAX, QC2MIN, QC2MAX


class Range(NamedTuple):
    low: Floats
    high: Floats


class DcLines(NamedTuple):
    rows: Ints
    """In the `dcline` table."""
    terminals: Ints
    """(2, lines): the rows of the generators that stand for their from ends and their to ends."""


NO_UNKNOWNS = Range(np.empty(0), np.empty(0))
NO_DC_LINES = DcLines(np.empty(0, np.int64), np.empty((2, 0), np.int64))


@dataclass(frozen=True)
class Buses:
    rows: Ints
    """Their rows in the network, as for branches and generators."""
    references: Ints
    reference_angle: Floats
    """In radians, and 0 at other buses."""
    load: Complexes
    current_load: Complexes
    """Power drawn per unit of |V|."""
    shunt_load: Complexes
    """Power drawn per unit of |V|^2."""
    voltage: Range


@dataclass(frozen=True)
class Branches:
    rows: Ints
    i: Ints
    j: Ints
    r: Floats
    x: Floats
    tap: Floats
    shift: Floats
    shunt_i: Complexes
    """Admittance to ground at the from end, referred to the series impedance's side of the tap."""
    shunt_j: Complexes
    rating: Floats
    rates_current: Bools
    """Whether the rating limits the current rather than the apparent power."""
    to_rating_ratio: Floats
    """The to end's rating over the from end's."""
    angle: Range

    @property
    def dc_reactance(self) -> Floats:
        """The angle across each, less its shift, per unit of flow in the DC model."""
        return np.where(self.x == 0, _core.SWITCH_REACTANCE, self.x) * self.tap

    def across_matrix(self, columns: int) -> sparse.csr_array:
        """The angle across each, from unknowns that begin with the angles of the buses."""
        ends = np.tile(np.arange(len(self.i)), 2), np.r_[self.i, self.j]
        return sparse.csr_array((np.repeat([1.0, -1.0], len(self.i)), ends), shape=(len(self.i), columns))


@dataclass(frozen=True)
class Generators:
    rows: Ints
    bus: Ints
    p: Range
    q: Range
    q_per_p: Floats
    """The fixed ratio of a flexible load; NaN for other units."""
    q_slope: Range
    q_intercept: Range
    """The sloping sides of the capability curve: Q is within intercept + slope * P."""

    @property
    def curved(self) -> Ints:
        """The generators that have such a curve."""
        return np.flatnonzero(np.isfinite(self.q_intercept.low))

    def curve_sides(self) -> list[tuple[str, Floats, Range]]:
        """For those generators: each side's name, its slope, and the limits of Q - slope * P."""
        if not (at := self.curved).size:
            return []
        none = np.full(len(at), np.inf)
        return [
            ("curve_low", self.q_slope.low[at], Range(self.q_intercept.low[at], none)),
            ("curve_high", self.q_slope.high[at], Range(-none, self.q_intercept.high[at])),
        ]

    @property
    def q_alone(self) -> Range:
        """`q`, widened for flexible loads: their Q limits repeat those of P, and would split its price."""
        ease = np.where(np.isnan(self.q_per_p), 0, self.q.high - self.q.low)
        return Range(self.q.low - ease, self.q.high + ease)


@dataclass(frozen=True)
class Constraints:
    """Linear constraints of one kind: `matrix @ unknowns + constant` lies within `limits`.

    The unknowns are in MATPOWER's order: angles, magnitudes, P, Q, and then the case's own.
    """

    element: str
    indices: Ints
    names: tuple[str, str]
    matrix: sparse.csr_array
    constant: Floats
    limits: Range
    unit: str
    scale: Floats
    """From each row to that unit."""
    physical: bool = False
    """Whether these are equations of the model: never relaxed, and without a shadow price."""

    def holding(self, unknowns: Ints) -> Bools:
        """The constraints that depend on any of these unknowns."""
        return abs(self.matrix[:, unknowns]).sum(axis=1) > 0

    def only(self, kept: Bools) -> Constraints:
        return replace(
            self,
            indices=self.indices[kept],
            matrix=self.matrix[np.flatnonzero(kept)],
            constant=self.constant[kept],
            limits=Range(self.limits.low[kept], self.limits.high[kept]),
            scale=self.scale[kept],
        )


@dataclass(frozen=True)
class Grid:
    net: Network
    buses: Buses
    branches: Branches
    generators: Generators
    dc_lines: DcLines
    constraints: tuple[Constraints, ...] = ()
    dc: bool = False
    """Whether the branches follow the DC model."""
    own_unknowns: Range = NO_UNKNOWNS
    """The bounds of the unknowns that appear only in constraints and generalised costs: MATPOWER's z."""
    own_costs: Floats | None = None
    """(own unknowns, 3): the factors of 1, z and z^2 in the cost."""

    @property
    def unknowns(self) -> int:
        """How many columns its constraints have."""
        return 2 * (len(self.buses.rows) + len(self.generators.rows)) + len(self.own_unknowns.low)

    @property
    def bounded(self) -> bool:
        """Whether every output and voltage has finite limits, so that the objective has a least value."""
        limits = *self.generators.p, *self.generators.q, *self.own_unknowns, self.buses.voltage.high
        return bool(np.isfinite(np.concatenate(limits)).all())

    @property
    def dc_load(self) -> Floats:
        """The active power that each bus draws at 1 p.u."""
        return (self.buses.load + self.buses.current_load + self.buses.shunt_load).real

    @cached_property
    def regulated_buses(self) -> Ints:
        """For each generator of the network, the row of the bus whose voltage its VG is."""
        net, own = self.net, self.net.gen_bus_rows
        if net.regulation is None:
            return own
        numbers = net.regulation[:, col.REGULATED_BUS]
        held = net.bus_rows(np.where(numbers != 0, numbers, net.bus_ids[own]))
        island = engine_of(net).islands()
        return np.where(island[held] == island[own], held, own)

    @cached_property
    def set_point_buses(self) -> Ints:
        """The same in the dispatched network. Where plants hold one bus together, the dispatch decides each
        one's Mvar, so each gets a set-point at its own bus."""
        held, own, running = self.regulated_buses, self.net.gen_bus_rows, self.generators.rows
        if held is own:
            return own
        plant, bus = np.unique([own[running], held[running]], axis=1)
        count = len(self.net.bus)
        # A plant's bus counts as held too, in case that plant comes to hold it.
        claims = np.bincount(np.r_[bus, plant[plant != bus]], minlength=count)
        alone = (claims[held] == 1) & (np.bincount(plant, minlength=count)[own] == 1)
        return np.where(alone, held, own)

    def with_constraints(self, added: Constraints) -> Grid:
        return replace(self, constraints=(*self.constraints, added))

    @cached_property
    def forest(self) -> Forest:
        return Forest(len(self.buses.rows), self.branches.i, self.branches.j, self.buses.references)

    @property
    def loops(self) -> int:
        """A path between two references counts as one."""
        return len(self.branches.rows) - len(self.buses.rows) + len(self.buses.references)

    @property
    def meshed(self) -> bool:
        return self.loops > 0


def checked_range(element: str, labels: Ints, names: tuple[str, str], low: Floats, high: Floats) -> Range:
    bad = ~((low <= high) & (low < np.inf) & (high > -np.inf))
    if bad.any():
        k = bad.argmax()
        raise InputError(
            f"{element} {labels[k]}: no value lies between "
            f"{names[0]} = {low[k]:g} and {names[1]} = {high[k]:g}"
        )
    return Range(low, high)


def _buses(net: Network, rows: Ints, reference: Bools) -> Buses:
    bus = net.bus[rows]
    p, q, g, b = bus.T[[col.PD, col.QD, col.GS, col.BS]] / net.base_mva
    shares = np.zeros((len(rows), 4)) if net.load_shares is None else net.load_shares[rows]
    current = p * shares[:, col.CURRENT_P] + 1j * q * shares[:, col.CURRENT_Q]
    admittance = p * shares[:, col.ADMITTANCE_P] + 1j * q * shares[:, col.ADMITTANCE_Q]
    limits = bus[:, [col.VMIN, col.VMAX]]
    if net.opf_vm_limits is not None:
        limits = np.where(net.opf_vm_limits[rows] != 0, net.opf_vm_limits[rows], limits)
    low, high = limits[:, 0].clip(min=0), limits[:, 1]
    if (high <= 0).any():
        raise InputError(f"bus {net.bus_ids[rows][(high <= 0).argmax()]}: VMAX must be positive")
    return Buses(
        rows=rows,
        references=np.flatnonzero(reference[rows]),
        reference_angle=np.where(
            reference[rows] & np.isfinite(bus[:, col.VA]), np.radians(bus[:, col.VA]), 0
        ),
        load=p + 1j * q - current - admittance,
        current_load=current,
        shunt_load=g - 1j * b + admittance,
        voltage=checked_range("bus", net.bus_ids[rows], ("VMIN", "VMAX"), low, high),
    )


def _branches(net: Network, rows: Ints, position: Ints, flow_limit: str) -> Branches:
    branch = net.branch[rows]
    model = engine_of(net).branch_model()
    tap, charging = model.tap[rows], 0.5j * model.charging[rows]
    # As in MATPOWER, a pair of zeros or a full turn means that there is no angle limit.
    low, high = branch[:, col.ANGMIN], branch[:, col.ANGMAX]
    free = (low == 0) & (high == 0)
    low, high = np.where(free | (low <= -360), -np.inf, low), np.where(free | (high >= 360), np.inf, high)
    r, x, rating = branch.T[[col.BR_R, col.BR_X, col.RATE_A]]
    if net.opf_ratings is not None:
        rating = np.where(net.opf_ratings[rows] != 0, net.opf_ratings[rows], rating)
    if net.tie_reactances is not None:
        x[(r == 0) & (np.abs(x) <= net.tie_reactances[rows])] = 0
    currents = np.zeros(len(rows)) if net.current_ratings is None else net.current_ratings[rows]
    return Branches(
        rows=rows,
        i=position[net.from_bus_rows[rows]],
        j=position[net.to_bus_rows[rows]],
        r=r,
        x=x,
        tap=tap,
        shift=model.shift[rows],
        shunt_i=charging + model.from_shunt[rows] * tap**2,
        shunt_j=charging + model.to_shunt[rows],
        rating=np.where((rating > 0) & (flow_limit != "none"), rating / net.base_mva, np.inf),
        rates_current=currents != 0,
        to_rating_ratio=np.where(currents != 0, currents, 1),
        angle=Range(*np.radians(checked_range("branch", rows, ("ANGMIN", "ANGMAX"), low, high))),
    )


def _capability(gen: Floats, base_mva: float) -> tuple[Range, Range]:
    """Slopes and intercepts of the lines through (PC1, QC1MIN), (PC2, QC2MIN) and the same for MAX."""
    slope, intercept = np.zeros((2, len(gen))), np.tile([[-np.inf], [np.inf]], len(gen))
    if gen.shape[1] >= _CAPABILITY_COLUMNS.stop:
        curves = gen[:, _CAPABILITY_COLUMNS] / base_mva
        given = np.isfinite(curves).all(axis=1) & (curves[:, 0] != curves[:, 1])
        p1, p2, q1, q2 = np.split(curves[given].T, [1, 2, 4])
        slope[:, given] = (q2 - q1) / (p2 - p1)
        intercept[:, given] = q1 - slope[:, given] * p1
    return Range(*slope), Range(*intercept)


def _generators(net: Network, rows: Ints, position: Ints, terminals: Ints) -> Generators:
    gen = net.gen[rows]
    p = checked_range("generator", rows, ("PMIN", "PMAX"), gen[:, col.PMIN], gen[:, col.PMAX])
    q = checked_range("generator", rows, ("QMIN", "QMAX"), *np.sort(gen.T[[col.QMIN, col.QMAX]], axis=0))
    # MATPOWER's flexible load: PMIN < 0 = PMAX, at the power factor that its one non-zero Q limit gives.
    flexible = (p.low < 0) & (p.high == 0) & ((q.low == 0) != (q.high == 0))
    flexible &= np.isfinite([p.low, *q]).all(axis=0)
    flexible[np.searchsorted(rows, terminals)] = False
    q_per_p = np.full(len(rows), np.nan)
    q_per_p[flexible] = (q.low[flexible] + q.high[flexible]) / p.low[flexible]
    return Generators(
        rows,
        position[net.gen_bus_rows[rows]],
        Range(*np.divide(p, net.base_mva)),
        Range(*np.divide(q, net.base_mva)),
        q_per_p,
        *_capability(gen, net.base_mva),
    )


def energised_grid(net: Network, flow_limit: str, dc_lines: DcLines = NO_DC_LINES) -> Grid | None:
    """None if no bus has a source."""
    live = engine_of(net).islands() >= 0
    if not live.any():
        return None
    position = live.cumsum() - 1
    reference = np.zeros_like(live)
    reference[engine_of(net).references()] = True
    buses = _buses(net, np.flatnonzero(live), reference)
    closed = np.flatnonzero(net.branch_in_service & live[net.from_bus_rows])
    branches = _branches(net, closed, position, flow_limit)
    running = np.flatnonzero(net.gen_in_service & live[net.gen_bus_rows])
    generators = _generators(net, running, position, dc_lines.terminals)
    return Grid(net, buses, branches, generators, dc_lines)
