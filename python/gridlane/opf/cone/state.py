"""The variables of the branch flow model, and the quantities that are linear in them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from gridlane._base.types import Floats
from gridlane.opf.cone.program import Affine
from gridlane.opf.problem.grid import Grid
from gridlane.opf.problem.operation import Operation

V = TypeVar("V", Affine, Floats)


@dataclass(frozen=True)
class State(Generic[V]):
    """The paper's symbols, as the unknowns of a program or as numbers.

    A branch from bus i to bus j is an ideal transformer followed by a series impedance r + jx, with a
    shunt at each end of that impedance.
    """

    grid: Grid
    u: V
    """|V|^2 at each bus."""
    p: V
    q: V
    """The power that enters each series impedance."""
    ell: V
    """|I|^2 in it."""
    gen_p: V
    gen_q: V
    own_unknowns: V

    @property
    def u_i(self) -> V:
        """|V|^2 behind the tap."""
        return self.u[self.grid.branches.i] / self.grid.branches.tap**2

    @property
    def u_j(self) -> V:
        return self.u[self.grid.branches.j]

    @property
    def voltage_product(self) -> tuple[V, V]:
        """The real and imaginary parts of V_i V_j*, with V_i behind the tap. The second is equation (19)."""
        r, x = self.grid.branches.r, self.grid.branches.x
        return self.u_i - self.p * r - self.q * x, self.p * x - self.q * r

    @property
    def bus_voltage_product(self) -> tuple[V, V]:
        """The same with V_i at its bus."""
        b, (real, imaginary) = self.grid.branches, self.voltage_product
        cos, sin = b.tap * np.cos(b.shift), b.tap * np.sin(b.shift)
        return real * cos - imaginary * sin, real * sin + imaginary * cos

    @property
    def power_from(self) -> tuple[V, V]:
        """P and Q into each branch at bus i."""
        y, u = self.grid.branches.shunt_i, self.u_i
        return self.p + u * y.real, self.q - u * y.imag

    @property
    def power_to(self) -> tuple[V, V]:
        """P and Q into each branch at bus j."""
        b, u = self.grid.branches, self.u_j
        return self.ell * b.r - self.p + u * b.shunt_j.real, self.ell * b.x - self.q - u * b.shunt_j.imag

    @property
    def squared_currents(self) -> tuple[V, V]:
        """|I + yV|^2 = l + |y|^2 u + 2 Re(yS), at bus i, and at bus j scaled to bus i's rating."""
        b = self.grid.branches

        def at_end(y: np.ndarray, u: V, p: V, q: V) -> V:
            return self.ell + u * np.abs(y) ** 2 + p * (2 * y.real) - q * (2 * y.imag)

        return (
            at_end(b.shunt_i, self.u_i, self.p, self.q) / b.tap**2,
            at_end(b.shunt_j, self.u_j, self.ell * b.r - self.p, self.ell * b.x - self.q)
            / b.to_rating_ratio**2,
        )

    @property
    def losses(self) -> V:
        b = self.grid.branches
        return self.ell * b.r + self.u_i * b.shunt_i.real + self.u_j * b.shunt_j.real


Point: TypeAlias = State[Floats]


def angle_differences(point: Point) -> Floats:
    """The angle of bus i less that of bus j, exactly."""
    real, imaginary = point.voltage_product
    return np.arctan2(imaginary, real) + point.grid.branches.shift


def linear_angle_differences(state: State[V]) -> V:
    """The same by equation (19), which takes |V| = 1 and sin(angle) = angle."""
    return state.voltage_product[1] + state.grid.branches.shift


def bus_angles(grid: Grid, differences: Floats) -> Floats:
    return grid.forest.potentials(differences, grid.buses.reference_angle)


def operation(point: Point) -> Operation:
    """The same point in the terms that all methods share. Its angles follow the spanning forest."""
    (p_from, q_from), (p_to, q_to), across = point.power_from, point.power_to, angle_differences(point)
    rated = np.maximum(np.hypot(p_from, q_from), np.hypot(p_to, q_to))
    if (current := point.grid.branches.rates_current).any():
        rated[current] = np.sqrt(np.maximum(*point.squared_currents).clip(min=0))[current]
    return Operation(
        point.grid,
        vm=np.sqrt(point.u.clip(min=0)),
        va=bus_angles(point.grid, across),
        across=across,
        gen_p=point.gen_p,
        gen_q=point.gen_q,
        into_from=p_from + 1j * q_from,
        into_to=p_to + 1j * q_to,
        rated_flow=rated,
        own_unknowns=point.own_unknowns,
    )


def linear_angles(operation: Operation) -> Floats:
    """The bus angles that (19) gives for an operating point. Its xP - rQ is |V_i V_j| sin(angle), exactly."""
    b, vm = operation.grid.branches, operation.vm
    return bus_angles(
        operation.grid, vm[b.i] / b.tap * vm[b.j] * np.sin(operation.across - b.shift) + b.shift
    )


def loop_gaps(point: Point) -> Floats:
    """The angle by which the loop of each branch outside the forest fails to close."""
    differences, b = angle_differences(point), point.grid.branches
    angle = bus_angles(point.grid, differences)
    return np.abs(np.angle(np.exp(1j * (angle[b.i] - angle[b.j] - differences))))


def cone_gaps(point: Point) -> Floats:
    """The apparent power that each branch absorbs beyond what its flow explains: |z| (l - |S|^2 / u)."""
    b, u = point.grid.branches, point.u_i.clip(min=1e-12)
    return np.hypot(b.r, b.x) * np.abs(point.ell - (point.p**2 + point.q**2) / u)
