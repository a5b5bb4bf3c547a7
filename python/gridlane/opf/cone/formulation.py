"""The branch flow model. Equation numbers are those of the paper that docs/opf-method.md cites."""

from __future__ import annotations

from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane.opf.cone.objective import add_objective, objective_size
from gridlane.opf.cone.program import Affine, Numbers, Program, Solution
from gridlane.opf.cone.scaling import Sizes
from gridlane.opf.cone.state import Point, State, linear_angle_differences
from gridlane.opf.problem.grid import Grid, Range
from gridlane.opf.problem.objective import Objective
from gridlane.opf.problem.operation import Prices

_VOLTAGE_PENALTY = 10.0  # per unit of V^2, so 1 % of voltage costs as much as 20 % of a rating or an output
_LEAST_DUAL = 1e-6  # limits that do not bind keep duals below this in an interior-point solver


class Soft(Flag):
    """The limits that a model may break. It then minimises their violation instead of the objective."""

    NONE = 0
    NETWORK = auto()
    """Voltages other than the substation's, ratings and angle differences."""
    GENERATORS = auto()


class _Priced(NamedTuple):
    """Rows whose duals, times `factor`, are the shadow prices of `places` among `total` limits of a kind."""

    kind: str
    total: int
    places: Ints
    rows: Ints
    factor: Numbers


class BranchFlowModel:
    """Everything that is convex as it stands. `relax` or a linearisation then ties l to the flows."""

    def __init__(self, grid: Grid, objective: Objective, sizes: Sizes, soft: Soft = Soft.NONE) -> None:
        self.grid, self.sizes, self._soft = grid, sizes, soft
        self.program = Program(bounded=grid.bounded)
        self._priced: list[_Priced] = []
        new = self.program.variables
        self.state = State(
            grid,
            u=1 + new(np.ones(len(grid.buses.rows))),
            p=new(sizes.branch),
            q=new(sizes.branch),
            ell=new(sizes.branch**2),
            gen_p=new(sizes.generator),
            gen_q=new(sizes.generator),
            own_unknowns=new(np.full(len(grid.own_unknowns.low), sizes.total)),
        )
        self.current_load_buses = np.flatnonzero(grid.buses.current_load)
        self.magnitude = new(np.ones(len(self.current_load_buses)))
        """|V| at those buses."""
        self._balance_rows = self._power_balance()
        self._voltage_drop()
        self._generator_limits()
        self._voltage_limits()
        self._flow_limits()
        self._angle_limits()
        self._linear_constraints()
        self.objective_size = objective_size(objective, grid, sizes)
        self.objective_unit = self.objective_size / len(grid.buses.rows)
        if not soft:
            add_objective(self.program, objective, 1 / self.objective_unit, self.state, sizes)

    def _power_balance(self) -> list[Ints]:
        """(14) and (15)."""
        s, buses, b, count = self.state, self.grid.buses, self.grid.branches, len(self.state.u)
        rows = []
        for part, generated, into_i, into_j in zip(
            (np.real, np.imag), (s.gen_p, s.gen_q), s.power_from, s.power_to, strict=True
        ):
            at = self.current_load_buses
            demand = (
                part(buses.load)
                + (part(buses.current_load[at]) * self.magnitude).summed_at(at, count)
                + part(buses.shunt_load) * s.u
            )
            sent = into_i.summed_at(b.i, count) + into_j.summed_at(b.j, count)
            surplus = generated.summed_at(self.grid.generators.bus, count) - demand - sent
            rows.append(self.program.zero(surplus / self.sizes.bus))
        return rows

    def _voltage_drop(self) -> None:
        """(16)."""
        s, r, x = self.state, self.grid.branches.r, self.grid.branches.x
        self.program.zero(s.u_i - 2 * (r * s.p + x * s.q) + (r**2 + x**2) * s.ell - s.u_j)

    def relax(self) -> None:
        """(17): l u >= P^2 + Q^2 in place of the equality (8)."""
        s, size = self.state, self.sizes.branch
        u, ell = s.u_i, s.ell / size**2
        self.program.norm_at_most(u + ell, u - ell, 2 * s.p / size, 2 * s.q / size)
        if self.grid.meshed:
            self._tie_parallel_branches()
        if not self._soft:
            self._angle_cuts()
        if (at := self.current_load_buses).size:
            # |V| = sqrt(u) lies below the curve and above its chord between the voltage limits.
            low, high = (limit[at] for limit in self.grid.buses.voltage)
            self.program.norm_at_most(s.u[at] + 1, s.u[at] - 1, 2 * self.magnitude)
            chord = low + (s.u[at] - low**2) / (low + high)
            self.program.nonnegative(self.magnitude - (0.0 if self._soft else chord))

    def _angle_cuts(self) -> None:
        """The "lifted nonlinear cuts", with which this is the relaxation whose gaps PGLib-OPF publishes.

        For an angle within d of its range's middle m, Re(V_i V_j* exp(-jm)) >= |V_i| |V_j| cos d. The product
        |V_i| |V_j| lies above each of its two McCormick planes, and |V| above its chord in u = |V|^2.
        """
        b, (low, high) = self.grid.branches, self.grid.buses.voltage
        at = np.flatnonzero((b.angle.high - b.angle.low < np.pi) & np.isfinite(high[b.i] + high[b.j]))
        i, j, first, last = b.i[at], b.j[at], b.angle.low[at], b.angle.high[at]
        real, imaginary = (part[at] for part in self.state.bus_voltage_product)
        along = real * np.cos((first + last) / 2) + imaginary * np.sin((first + last) / 2)
        v_i, v_j = ((self.state.u[k] + low[k] * high[k]) / (low[k] + high[k]) for k in (i, j))
        for corner in low, high:
            product = v_i * corner[j] + v_j * corner[i] - corner[i] * corner[j]
            self.program.nonnegative(along - product * np.cos((last - first) / 2))

    def _tie_parallel_branches(self) -> None:
        """Branches between the same two buses have the same V_i V_j*, which closes their loop exactly."""
        b = self.grid.branches
        pair = np.minimum(b.i, b.j) * len(self.state.u) + np.maximum(b.i, b.j)
        _, first, group = np.unique(pair, return_index=True, return_inverse=True)
        later = np.flatnonzero(first[group] != np.arange(len(pair)))
        real, imaginary = self.state.bus_voltage_product
        for part in real, np.sign(b.j - b.i) * imaginary:
            self.program.zero(part[later] - part[first[group[later]]])

    def close_loops(self, differences: Affine | None = None) -> Ints:
        """Ask that these angle differences, by default those of (19), come from bus angles."""
        buses, b = self.grid.buses, self.grid.branches
        if differences is None:
            differences = linear_angle_differences(self.state)
        angle = self.program.variables(np.full(len(buses.rows), 0.1))
        self.program.zero((angle - buses.reference_angle)[buses.references])
        return self.program.zero(differences - angle[b.i] + angle[b.j])

    def _violation(self, soft: Bools, penalty: float = 1.0) -> Affine | float:
        """By how much each of these limits is broken."""
        if not soft.any():
            return 0.0
        broken = self.program.variables(np.ones(soft.sum()))
        self.program.nonnegative(broken)
        self.program.minimise(penalty * broken)
        return broken.summed_at(np.flatnonzero(soft), len(soft))

    def _within(
        self, kind: str, value: Affine, limits: Range, size: Numbers, soft: bool | Bools, penalty: float = 1.0
    ) -> None:
        soft, size = np.broadcast_to(soft, len(value)), np.broadcast_to(size, len(value))
        fixed = (limits.low == limits.high) & ~soft
        rows = self.program.zero((value[fixed] - limits.low[fixed]) / size[fixed])
        self._priced.append(_Priced(kind, len(value), np.flatnonzero(fixed), rows, -1 / size[fixed]))
        for sign, limit in (-1, limits.low), (1, limits.high):
            if (at := np.flatnonzero(np.isfinite(limit) & ~fixed)).size:
                margin = sign * (limit[at] - value[at]) / size[at] + self._violation(soft[at], penalty)
                # A limit such as 9999 would otherwise set the scale of the solver's tolerances.
                reach = np.abs(limit[at] / size[at]).clip(min=1)
                rows = self.program.nonnegative(margin / reach)
                self._priced.append(_Priced(kind, len(value), at, rows, sign / (size[at] * reach)))

    def _generator_limits(self) -> None:
        """(13), with flexible loads and capability curves."""
        s, gens, size = self.state, self.grid.generators, self.sizes.generator
        soft = Soft.GENERATORS in self._soft
        self._within("p", s.gen_p, gens.p, size, soft)
        self._within("q", s.gen_q, gens.q_alone, size, soft)
        if (flexible := ~np.isnan(gens.q_per_p)).any():
            self.program.zero(((s.gen_q - gens.q_per_p * s.gen_p) / size)[flexible])
        at = gens.curved
        for kind, slope, side in gens.curve_sides():
            self._within(kind, s.gen_q[at] - slope * s.gen_p[at], side, size[at], soft)

    def _voltage_limits(self) -> None:
        buses = self.grid.buses
        soft = np.full(len(buses.rows), Soft.NETWORK in self._soft)
        soft[buses.references] = False
        self._within("voltage", self.state.u, Range(*np.square(buses.voltage)), 1.0, soft, _VOLTAGE_PENALTY)

    def _flow_limits(self) -> None:
        b = self.grid.branches
        for current in False, True:
            if (rated := np.flatnonzero(np.isfinite(b.rating) & (b.rates_current == current))).size:
                self._ratings(rated, current)

    def _ratings(self, rated: Ints, current: bool) -> None:
        s, rating = self.state, self.grid.branches.rating[rated]
        allowed = Affine(np.ones(len(rated))) + self._violation(
            np.full(len(rated), Soft.NETWORK in self._soft)
        )
        if current:
            for squared in s.squared_currents:
                rows = self.program.nonnegative(allowed - squared[rated] / rating**2)
                self._priced.append(_Priced("rating", len(s.p), rated, rows, 2 / rating))
        else:
            for p, q in s.power_from, s.power_to:
                rows = self.program.norm_at_most(allowed, p[rated] / rating, q[rated] / rating)[0]
                self._priced.append(_Priced("rating", len(s.p), rated, rows, 1 / rating))

    def _angle_limits(self) -> None:
        """An angle limit is a half-plane for V_i V_j*, so it needs no approximation."""
        b = self.grid.branches
        for sign, limit in (-1, b.angle.low - b.shift), (1, b.angle.high - b.shift):
            if (at := np.flatnonzero(sign * limit < np.pi / 2)).size:
                real, imaginary = (part[at] for part in self.state.voltage_product)
                edge = limit[at].clip(-np.pi / 2, np.pi / 2)
                violation = self._violation(np.full(len(at), Soft.NETWORK in self._soft), _VOLTAGE_PENALTY)
                margin = sign * (np.sin(edge) * real - np.cos(edge) * imaginary) + violation
                self._priced.append(_Priced("angle", len(b.rows), at, self.program.nonnegative(margin), sign))

    def _linear_constraints(self) -> None:
        s, soft, size = self.state, Soft.NETWORK in self._soft, self.sizes.total
        self._within("own", s.own_unknowns, self.grid.own_unknowns, size, soft)
        unknowns = s.gen_p, s.gen_q, s.own_unknowns
        starts = np.cumsum([2 * len(s.u), *map(len, unknowns)])
        for constraints in self.grid.constraints:
            # There are no unknowns for angles or magnitudes. Only the power flow checks such constraints.
            left_out = constraints.holding(np.arange(starts[0]))
            total = Affine(constraints.constant)
            for part, start in zip(unknowns, starts, strict=False):
                total += part.mapped(constraints.matrix[:, start : start + len(part)])
            value = self.program.variables(np.full(len(total), size))
            self.program.zero((total - value) / size)
            limits = Range(*np.where(left_out, [[-np.inf], [np.inf]], constraints.limits))
            self._within(constraints.element, value, limits, size, soft and not constraints.physical)

    def point(self, solution: Solution) -> Point:
        s = self.state
        values: list[Floats] = [
            v.at(solution.x) for v in (s.u, s.p, s.q, s.ell, s.gen_p, s.gen_q, s.own_unknowns)
        ]
        return State(self.grid, *values)

    def prices(self, solution: Solution) -> Prices:
        limits: dict[str, Floats] = {}
        for kind, total, places, rows, factor in self._priced:
            prices = limits.setdefault(kind, np.zeros(total))
            duals = solution.duals[rows]
            prices[places] += self.objective_unit * factor * duals * (np.abs(duals) > _LEAST_DUAL)
        point = self.point(solution)
        limits["voltage"] *= 2 * np.sqrt(point.u.clip(min=0))  # the rows limit V^2
        if "angle" in limits:
            limits["angle"] *= np.hypot(*point.voltage_product)
        p, q = (solution.duals[rows] for rows in self._balance_rows)
        return Prices(np.asarray((p + 1j * q) * self.objective_unit / self.sizes.bus, complex), limits)
