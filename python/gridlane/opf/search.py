"""Relax, check, and recover if need be."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from gridlane._types import Complexes
from gridlane.opf.certificate import Check, check
from gridlane.opf.conic import Solution
from gridlane.opf.formulation import BranchFlowModel, Soft
from gridlane.opf.grid import Grid
from gridlane.opf.limits import Violation, violations
from gridlane.opf.objective import Objective
from gridlane.opf.recovery import Step, convex_steps
from gridlane.opf.scaling import Sizes, estimated_sizes, measured_sizes
from gridlane.opf.state import Point
from gridlane.opf.status import OpfStatus

_EXACT = 1e-6  # the largest gap that counts as none, as a share of the objective
_MOST_REFUSALS = 4


@dataclass(frozen=True)
class Outcome:
    status: OpfStatus
    lower_bound: float = np.nan
    relaxed: Point | None = None
    relaxed_objective: float = np.nan
    voltage_error: float = np.nan
    operating: Check | None = None
    violations: tuple[Violation, ...] = ()
    steps: int = 0


def _relaxation(
    grid: Grid, objective: Objective, sizes: Sizes, soft: Soft = Soft.NONE, *, loops: bool = False
) -> tuple[BranchFlowModel, Solution]:
    """Solve the cone program, and again at the scale of its own flows if the solver had trouble."""

    def solve(sizes: Sizes) -> tuple[BranchFlowModel, Solution]:
        model = BranchFlowModel(grid, objective, sizes, soft)
        model.relax()
        if loops:
            model.close_loops()
        return model, model.program.solve()

    model, solution = solve(sizes)
    if solution.solved or solution.infeasible or solution.unbounded or not np.isfinite(solution.x).all():
        return model, solution
    return solve(measured_sizes(model.point(solution), sizes))


def _why_unsolved(grid: Grid, objective: Objective, sizes: Sizes, solution: Solution) -> Outcome:
    """Break the limits as little as possible, and the generators' only if nothing else will do."""
    if solution.unbounded:
        return Outcome(OpfStatus.UNBOUNDED)
    proved = solution.infeasible
    broken: tuple[Violation, ...] = ()
    for soft in Soft.NETWORK, Soft.NETWORK | Soft.GENERATORS:
        model, nearest = _relaxation(grid, objective, sizes, soft)
        if nearest.solved:
            broken = violations(model.point(nearest), sizes.total)
            break
        proved |= nearest.infeasible
    return Outcome(
        OpfStatus.INFEASIBLE if proved or broken else OpfStatus.NUMERICAL_FAILURE, violations=broken
    )


class _Best:
    """The best operating point so far, or failing that the limits that the last dispatch broke."""

    def __init__(self, objective: Objective, sizes: Sizes, outcome: Outcome, objective_size: float) -> None:
        self._objective, self._sizes, self.outcome = objective, sizes, outcome
        self._negligible = _EXACT * np.fmax(abs(outcome.lower_bound), 1e-2 * objective_size)
        self._value = np.inf

    def offer(self, point: Point, prices: Complexes, *, hold_voltages: bool = False) -> Check | None:
        checked = check(point, prices, self._sizes.total, hold_voltages=hold_voltages)
        if checked is None:
            return None
        if checked.violations:
            if self.outcome.operating is None:
                self.outcome = replace(self.outcome, violations=checked.violations)
        elif (value := self._objective.value(checked.point)) < self._value + self._negligible:
            bound = self.outcome.lower_bound
            self.outcome = replace(self.outcome, status=OpfStatus.FEASIBLE, operating=checked, violations=())
            if abs(value - bound) <= self._negligible:
                self.outcome = replace(self.outcome, status=OpfStatus.OPTIMAL, lower_bound=min(bound, value))
            elif value < bound:  # the solver lost its accuracy, so its bound proves nothing
                self.outcome = replace(self.outcome, lower_bound=np.nan)
            self._value = value
        return checked


def _recover(best: _Best, steps: Iterable[Step], report: Callable[[int], object]) -> Outcome:
    """Take steps until one settles on an operating point or on a violation."""
    taken, refused, step = 0, 0, None
    for taken, step in enumerate(steps, 1):
        report(taken)
        if step.settled:
            checked = best.offer(step.point, step.prices)
            refused += checked is None or bool(checked.violations)
            if (checked and not checked.violations) or not step.within_limits or refused == _MOST_REFUSALS:
                break
    if step is not None and not step.settled:
        best.offer(step.point, step.prices)
    return replace(best.outcome, steps=taken)


def search(
    grid: Grid,
    objective: Objective,
    *,
    loop_constraints: bool,
    max_steps: int,
    report: Callable[[int], object],
) -> Outcome:
    model, solution = _relaxation(grid, objective, estimated_sizes(grid))
    sizes = model.sizes
    if not solution.solved:
        unsolved = _why_unsolved(grid, objective, sizes, solution)
        if unsolved.status is not OpfStatus.NUMERICAL_FAILURE:
            return unsolved
        # An objective that rewards invented losses can stall the solver. Go without a bound, from least loss.
        start, solution = _relaxation(grid, replace(objective, weights={"loss": 1}), estimated_sizes(grid))
        if not solution.solved:
            return unsolved
        best = _Best(objective, start.sizes, unsolved, model.objective_size)
        return _recover(
            best, islice(convex_steps(start.point(solution), objective, start.sizes), max_steps), report
        )
    bound = solution.bound * model.objective_unit

    if loop_constraints and grid.meshed:
        # (19) is an approximation, so this program proposes a dispatch but bounds nothing.
        closed = _relaxation(grid, objective, sizes, loops=True)
        if closed[1].solved:
            model, solution = closed
    point = model.point(solution)
    relaxed = Outcome(OpfStatus.BOUND_ONLY, bound, point, objective.value(point))
    best = _Best(objective, sizes, relaxed, model.objective_size)
    checked = best.offer(point, model.prices(solution), hold_voltages=grid.meshed)
    best.outcome = replace(best.outcome, voltage_error=checked.voltage_error if checked else np.nan)
    if best.outcome.status is OpfStatus.OPTIMAL:
        return best.outcome

    return _recover(best, islice(convex_steps(point, objective, sizes), max_steps), report)
