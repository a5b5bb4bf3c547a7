"""Solve the relaxation, check its dispatch with a power flow, and recover one that is feasible if need be."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from gridlane.opf.cone.certificate import Check, check
from gridlane.opf.cone.formulation import BranchFlowModel, Soft
from gridlane.opf.cone.program import Solution
from gridlane.opf.cone.recovery import Step, convex_steps
from gridlane.opf.cone.scaling import Sizes, estimated_sizes, measured_sizes
from gridlane.opf.cone.state import Point, cone_gaps, loop_gaps, operation
from gridlane.opf.problem.grid import Grid
from gridlane.opf.problem.limits import violations
from gridlane.opf.problem.objective import Objective
from gridlane.opf.problem.operation import Dispatch, Prices
from gridlane.opf.problem.outcome import OpfStatus, Outcome, Relaxation

_EXACT = 1e-6  # the largest gap that counts as none, as a share of the objective
_MOST_FAILED_CHECKS = 4  # of settled recovery steps, by the power flow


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
        self._grid, self._objective, self._value, self._bound = grid, objective, np.inf, np.nan
        self.relaxed: Point | None = None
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
        self.relaxed = point = model.point(solution)
        self.outcome = Outcome(OpfStatus.BOUND_ONLY, "cone", lower_bound=bound)
        self._bound = bound
        checked = self._try(point, model.prices(solution), hold_voltages=grid.meshed)
        figures = Relaxation(
            objective.value(operation(point)),
            float(cone_gaps(point).max(initial=0) * grid.net.base_mva),
            float(np.degrees(loop_gaps(point).max(initial=0))),
            checked.voltage_error if checked else np.nan,
        )
        self.outcome = replace(self.outcome, relaxation=figures)

    def judged(self, outcome: Outcome) -> Outcome:
        """An outcome that has a dispatch, with this relaxation's bound and the status that follows."""
        assert outcome.dispatch is not None
        value = self._objective.value(outcome.dispatch.operation)
        bounded = replace(outcome, relaxation=self.outcome.relaxation, bound_pending=False)
        return bounded.against_bound(value, self._bound, self._negligible)

    def offer(self, dispatch: Dispatch, method: str = "cone") -> None:
        """Keep this dispatch unless it is clearly worse than the best so far."""
        if (value := self._objective.value(dispatch.operation)) < self._value + self._negligible:
            self._value = value
            self.outcome = self.judged(replace(self.outcome, method=method, dispatch=dispatch, violations=()))

    def _try(self, point: Point, prices: Prices, *, hold_voltages: bool = False) -> Check | None:
        checked = check(point, self._sizes.total, hold_voltages=hold_voltages)
        if checked and not checked.violations:
            self.offer(Dispatch(checked.operation, prices, checked.mismatch))
        elif checked and self.outcome.dispatch is None:
            self.outcome = replace(self.outcome, violations=checked.violations)
        return checked

    def _explain(self) -> None:
        """Find the least violation of the network's limits, or failing that of the generators' too."""
        for soft in Soft.NETWORK, Soft.NETWORK | Soft.GENERATORS:
            model, nearest = _relaxation(self._grid, self._objective, self._sizes, soft)
            broken = violations(operation(model.point(nearest)), self._sizes.total) if nearest.solved else ()
            if broken or nearest.infeasible:
                self.outcome = replace(self.outcome, status=OpfStatus.INFEASIBLE, violations=broken)
            if nearest.solved:
                return

    def finish(self, max_steps: int, report: Callable[[int], object]) -> Outcome:
        """Go on from the relaxation to a dispatch, or to the reason why there is none."""
        start = self.relaxed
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
        taken, failed, step = 0, 0, None
        for taken, step in enumerate(steps, 1):
            report(taken)
            if step.settled:
                checked = self._try(step.point, step.prices)
                failed += checked is None or bool(checked.violations)
                if (
                    (checked and not checked.violations)
                    or not step.within_limits
                    or failed == _MOST_FAILED_CHECKS
                ):
                    break
        if step is not None and not step.settled:
            self._try(step.point, step.prices)
        self.outcome = replace(self.outcome, recovery_steps=taken)
