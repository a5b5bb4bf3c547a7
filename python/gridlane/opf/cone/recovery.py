"""From a relaxed point to an operating point, by successive convex steps.

Two equations of the model are not convex: l = (P^2 + Q^2) / u, and, around loops, the angle
atan2(xP - rQ, u - rP - xQ). Each step replaces both by their tangents at the last point, and adds the
convex part of their curvature to the objective: sequential quadratic programming.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridlane._base.types import Floats
from gridlane.opf.cone.formulation import BranchFlowModel, Soft
from gridlane.opf.cone.program import Affine
from gridlane.opf.cone.scaling import Sizes
from gridlane.opf.cone.state import Point, angle_differences, cone_gaps, loop_gaps, operation
from gridlane.opf.problem.objective import Objective
from gridlane.opf.problem.operation import Prices

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-6, 1e4
_SETTLED = 1e-8  # the error of the tangents, and the change of the objective, as shares
_STALLED = 1e-4  # the same, for steps that only lessen a violation


@dataclass(frozen=True)
class Step:
    point: Point
    prices: Prices
    within_limits: bool
    """False if the tangents left no way to meet the limits, so that the step minimised their violation."""
    settled: bool


def _coordinates(point: Point, sizes: Sizes) -> Floats:
    """(branches, 3): the scaled P, Q and u on which both equations depend."""
    return np.column_stack([point.p / sizes.branch, point.q / sizes.branch, point.u_i])


def _outer(a: np.ndarray) -> np.ndarray:
    return a[:, :, None] * a[:, None, :]


def _dot(rows: Floats, vector: list[Affine]) -> Affine:
    return rows[:, 0] * vector[0] + rows[:, 1] * vector[1] + rows[:, 2] * vector[2]


class _Linearisation:
    """Gradients and Hessians of the two equations at a point, in the coordinates above."""

    def __init__(self, point: Point, sizes: Sizes) -> None:
        self.point, self.at = point, _coordinates(point, sizes)
        p, q, u = self.at.T
        u = u.clip(min=1e-2)
        zero, one = np.zeros_like(u), np.ones_like(u)
        self.current_gradient = np.column_stack([2 * p / u, 2 * q / u, -(p**2 + q**2) / u**2])
        across = np.column_stack([one, zero, -p / u]), np.column_stack([zero, one, -q / u])
        self.current_hessian = (2 / u)[:, None, None] * (_outer(across[0]) + _outer(across[1]))
        # The angle is Im log W, with W = u - z* (P + jQ).
        z = (point.grid.branches.r - 1j * point.grid.branches.x) * sizes.branch
        log_gradient = np.column_stack([-z, -1j * z, one]) / (u - z * (p + 1j * q))[:, None]
        self.angle_gradient, self.angle_hessian = log_gradient.imag, -_outer(log_gradient).imag

    def impose(self, model: BranchFlowModel, multipliers: Floats, damping: float) -> list[np.ndarray]:
        """Add the tangents and the curvature to a model. Returns the rows of the tangents."""
        s, size, program = model.state, model.sizes.branch, model.program
        now = [s.p / size, s.q / size, s.u_i]
        move = [value - start for value, start in zip(now, self.at.T, strict=True)]
        # (P^2 + Q^2) / u is homogeneous, so its tangent plane passes through the origin.
        rows = [program.zero(s.ell / size**2 - _dot(self.current_gradient, now))]
        hessian = multipliers[0, :, None, None] * self.current_hessian
        if model.grid.meshed:
            rows.append(model.close_loops(angle_differences(self.point) + _dot(self.angle_gradient, move)))
            hessian -= multipliers[1, :, None, None] * self.angle_hessian
        if (at := model.current_load_buses).size:
            magnitude = np.sqrt(self.point.u[at].clip(min=1e-2))
            program.zero(model.magnitude - (s.u[at] + magnitude**2) / (2 * magnitude))
        curvature, axes = np.linalg.eigh(hessian)
        for k in range(3):
            program.minimise_squares((curvature[:, k].clip(min=0) + damping) / 2, _dot(axes[:, :, k], move))
        return rows


def _error(point: Point, sizes: Sizes) -> float:
    """How far the point is from the equations that were linearised."""
    return max((cone_gaps(point) / sizes.branch).max(initial=0), loop_gaps(point).max(initial=0))


def convex_steps(point: Point, objective: Objective, sizes: Sizes) -> Iterator[Step]:
    """Steps from `point`, for as long as the caller wants them and they can be solved."""
    multipliers = np.zeros((2, len(sizes.branch)))
    damping, last_move = _FIRST_DAMPING, np.zeros((len(sizes.branch), 3))
    violation = np.inf
    while True:
        tangents = _Linearisation(point, sizes)
        for soft in Soft.NONE, Soft.NETWORK, Soft.NETWORK | Soft.GENERATORS:
            model = BranchFlowModel(point.grid, objective, sizes, soft)
            rows = tangents.impose(model, multipliers, damping)
            solution = model.program.solve()
            if solution.solved:
                break
        else:
            return
        previous, point = point, model.point(solution)
        multipliers[: len(rows)] = solution.duals[np.array(rows)]
        move = _coordinates(point, sizes) - tangents.at
        turned_back = np.vdot(move, last_move) < -0.3 * np.vdot(last_move, last_move)
        damping = np.clip(damping * (10 if turned_back else 0.4), _LEAST_DAMPING, _MOST_DAMPING)
        last_move = move
        if soft:
            stalled = abs(solution.bound - violation) < _STALLED * violation
            settled, violation = stalled and _error(point, sizes) < _STALLED, solution.bound
        else:
            before, after = (objective.value(operation(at)) for at in (previous, point))
            change = abs(after - before) / model.objective_size
            settled, violation = max(_error(point, sizes), change) < _SETTLED, np.inf
        yield Step(point, model.prices(solution), not soft, settled)
