"""The four methods, and how "auto" joins two of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridlane._arguments import reporter
from gridlane._types import Progress
from gridlane.errors import InputError, listed, warn
from gridlane.opf.dc import solve_dc
from gridlane.opf.formulation import beyond_the_cone
from gridlane.opf.grid import Grid
from gridlane.opf.interior import interior_point
from gridlane.opf.objective import Objective
from gridlane.opf.operation import Operation
from gridlane.opf.outcome import Outcome
from gridlane.opf.search import ConeSearch
from gridlane.opf.state import operation
from gridlane.opf.status import OpfStatus

METHODS = ("auto", "ac", "cone", "dc")
MOST_BOUNDED_LOOPS = 1000
"""With more, "auto" leaves out the bound, which would take many seconds."""
_MOST_RECOVERED_LOOPS = 100  # with more, recovery steps are too slow to be a second opinion on infeasibility


@dataclass(frozen=True)
class Settings:
    max_iterations: int
    loop_constraints: bool
    max_recovery_steps: int
    progress: Progress | None

    def report(self, total: int) -> Callable[[int], object]:
        return reporter(self.progress, total) or (lambda _: None)


def _ac(grid: Grid, objective: Objective, settings: Settings, start: Operation | None = None) -> Outcome:
    limit = settings.max_iterations
    return interior_point(
        grid, objective, max_iterations=limit, start=start, report=reporter(settings.progress, limit)
    )


def _cone(grid: Grid, objective: Objective, settings: Settings) -> Outcome:
    if objective.fault:
        raise InputError(
            f'{objective.fault}, and a cone program needs convex quadratic costs; use method="ac"'
        )
    for rows in grid.constraints:
        if (beyond := beyond_the_cone(grid, rows)).any():
            warn(
                f"{grid.net.name}: the cone program has no angles or magnitudes, so {rows.element} "
                f"{listed(np.unique(rows.indices[beyond]))} is checked but not optimised against; "
                'use method="ac"'
            )
    search = ConeSearch(grid, objective, loop_constraints=settings.loop_constraints)
    return search.finish(settings.max_recovery_steps, settings.report(settings.max_recovery_steps))


def _auto(grid: Grid, objective: Objective, settings: Settings) -> Outcome:
    if settings.max_recovery_steps == 0:  # the caller wants the relaxation, and nothing beyond it
        return _cone(grid, objective, settings)
    if objective.fault or (grid.loops > MOST_BOUNDED_LOOPS and not settings.loop_constraints):
        return _ac(grid, objective, settings)
    search = ConeSearch(grid, objective, loop_constraints=settings.loop_constraints)
    if search.outcome.status is OpfStatus.OPTIMAL:
        return search.outcome

    # The relaxed point may lead to another local optimum than the usual start does.
    relaxed = search.outcome.relaxed
    tried = [_ac(grid, objective, settings)]
    if relaxed is not None:
        tried.append(_ac(grid, objective, settings, operation(relaxed)))
    for found in reversed(tried):
        if found.dispatch is not None:
            search.offer(found.dispatch, "ac")

    outcome, local = search.outcome, tried[0]
    if all(found.dispatch is None for found in tried):
        proved = outcome.status is OpfStatus.INFEASIBLE
        if not local.violations or (not proved and grid.loops <= _MOST_RECOVERED_LOOPS):
            outcome = search.finish(settings.max_recovery_steps, settings.report(settings.max_recovery_steps))
        if outcome.dispatch is None and local.violations:
            status = local.status if outcome.status is OpfStatus.NUMERICAL_FAILURE else outcome.status
            outcome = replace(outcome, status=status, violations=local.violations)
    return replace(outcome, iterations=sum(found.iterations for found in tried))


def solve(method: str, grid: Grid, objective: Objective, settings: Settings) -> Outcome:
    if method == "dc":
        return solve_dc(grid, objective, settings.max_iterations)
    return {"auto": _auto, "ac": _ac, "cone": _cone}[method](grid, objective, settings)


def solve_again(grid: Grid, objective: Objective, start: Operation, *, max_iterations: int) -> Outcome:
    """A problem that differs a little from the one that `start` solves."""
    if grid.dc:
        return solve_dc(grid, objective, max_iterations)
    return interior_point(grid, objective, max_iterations=max_iterations, start=start)
