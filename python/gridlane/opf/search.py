"""Relax, check, and recover if need be."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from gridlane.opf.certificate import Check, check
from gridlane.opf.conic import Solution
from gridlane.opf.formulation import BranchFlowModel, Soft
from gridlane.opf.grid import Grid
from gridlane.opf.limits import violations
from gridlane.opf.objective import Objective
from gridlane.opf.operation import Dispatch, Prices
from gridlane.opf.outcome import Outcome
from gridlane.opf.recovery import Step, convex_steps
from gridlane.opf.scaling import Sizes, estimated_sizes, measured_sizes
from gridlane.opf.state import Point, operation
from gridlane.opf.status import OpfStatus

_EXACT = 1e-6  # the largest gap that counts as none, as a share of the objective
_MOST_REFUSALS = 4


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


class ConeSearch:
    """The relaxation's bound, and the best dispatch so far or else the limits that the last one broke."""

    def __init__(self, grid: Grid, objective: Objective, *, loop_constraints: bool) -> None:
        self._grid, self._objective, self._value = grid, objective, np.inf
        model, solution = _relaxation(grid, objective, estimated_sizes(grid))
        self._sizes, self._negligible = model.sizes, _EXACT * 1e-2 * model.objective_size
        if not solution.solved:
            proved = OpfStatus.UNBOUNDED if solution.unbounded else OpfStatus.INFEASIBLE
            settled = solution.unbounded or solution.infeasible
            self.outcome = Outcome(proved if settled else OpfStatus.NUMERICAL_FAILURE, "cone")
            return
        bound = solution.bound * model.objective_unit
        self._negligible = max(self._negligible, _EXACT * abs(bound))

        if loop_constraints and grid.meshed:
            # (19) is an approximation, so this program proposes a dispatch but bounds nothing.
            closed = _relaxation(grid, objective, self._sizes, loops=True)
            if closed[1].solved:
                model, solution = closed
        point = model.point(solution)
        value = objective.value(operation(point))
        self.outcome = Outcome(
            OpfStatus.BOUND_ONLY, "cone", lower_bound=bound, relaxed=point, relaxed_objective=value
        )
        checked = self._try(point, model.prices(solution), hold_voltages=grid.meshed)
        self.outcome = replace(self.outcome, voltage_error=checked.voltage_error if checked else np.nan)

    def offer(self, dispatch: Dispatch, method: str = "cone") -> None:
        """Keep it unless it is clearly worse than the best so far."""
        if not (value := self._objective.value(dispatch.operation)) < self._value + self._negligible:
            return
        status, bound = OpfStatus.FEASIBLE, self.outcome.lower_bound
        if abs(value - bound) <= self._negligible:
            status, bound = OpfStatus.OPTIMAL, min(bound, value)
        elif value < bound:  # the solver lost its accuracy, so its bound proves nothing
            bound = np.nan
        self._value = value
        self.outcome = replace(
            self.outcome, status=status, method=method, dispatch=dispatch, violations=(), lower_bound=bound
        )

    def _try(self, point: Point, prices: Prices, *, hold_voltages: bool = False) -> Check | None:
        checked = check(point, self._sizes.total, hold_voltages=hold_voltages)
        if checked and not checked.violations:
            self.offer(Dispatch(checked.operation, prices, checked.mismatch))
        elif checked and self.outcome.dispatch is None:
            self.outcome = replace(self.outcome, violations=checked.violations)
        return checked

    def _explain(self) -> None:
        """Break the limits as little as possible, and the generators' only if nothing else will do."""
        for soft in Soft.NETWORK, Soft.NETWORK | Soft.GENERATORS:
            model, nearest = _relaxation(self._grid, self._objective, self._sizes, soft)
            broken = violations(operation(model.point(nearest)), self._sizes.total) if nearest.solved else ()
            if broken or nearest.infeasible:
                self.outcome = replace(self.outcome, status=OpfStatus.INFEASIBLE, violations=broken)
            if nearest.solved:
                return

    def finish(self, max_steps: int, report: Callable[[int], object]) -> Outcome:
        """Go on from the relaxation to a dispatch, or to the reason why there is none."""
        start = self.outcome.relaxed
        if self.outcome.status in (OpfStatus.INFEASIBLE, OpfStatus.NUMERICAL_FAILURE):
            self._explain()
        if self.outcome.status is OpfStatus.NUMERICAL_FAILURE:
            # Rewarding invented losses can stall the solver. Start from least loss, with no bound.
            least_loss = replace(self._objective, weights={"loss": 1})
            model, solution = _relaxation(self._grid, least_loss, estimated_sizes(self._grid))
            start, self._sizes = model.point(solution) if solution.solved else None, model.sizes
        if start is not None and self.outcome.status is not OpfStatus.OPTIMAL:
            self._recover(islice(convex_steps(start, self._objective, self._sizes), max_steps), report)
        return self.outcome

    def _recover(self, steps: Iterable[Step], report: Callable[[int], object]) -> None:
        """Take steps until one settles on an operating point or on a violation."""
        taken, refused, step = 0, 0, None
        for taken, step in enumerate(steps, 1):
            report(taken)
            if step.settled:
                checked = self._try(step.point, step.prices)
                refused += checked is None or bool(checked.violations)
                if (
                    (checked and not checked.violations)
                    or not step.within_limits
                    or refused == _MOST_REFUSALS
                ):
                    break
        if step is not None and not step.settled:
            self._try(step.point, step.prices)
        self.outcome = replace(self.outcome, steps=taken)
